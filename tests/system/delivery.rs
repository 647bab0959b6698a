//! Delivery to a Discord webhook that is down, failing, rate-limited or deleted.

use std::{net::TcpListener, time::Duration};

use crate::support::{
    Node, assert_contains, eventually, fresh_ip,
    http::{Target, Webhook},
};

#[test]
fn thirty_outages_survive_a_dead_then_failing_then_throttling_webhook_without_delaying_another_channel() {
    let node = Node::started("a");
    let target = Target::new();
    let healthy = Webhook::new();
    let ip = fresh_ip();
    node.qu(&format!("alert add discord healthy --default --digest-above 0 --webhook {}", healthy.url));
    let body = "--digest-above 0 --body '{{.Check.Name}} {{.Verb}}'";
    node.qu(&format!(
        "alert add discord flaky --default {body} --webhook http://{ip}:8080/api/webhooks/1/hunter2?thread_id=5"
    ));
    for number in 0..30 {
        node.qu(&format!("check add http c{number} {} --interval 500ms", target.url));
    }
    target.fail();
    healthy.await_verbs(&["DOWN"; 30]);
    node.await_warning("alert flaky has 30 waiting: the webhook did not answer");

    // Pause the daemon, so that the webhook's responses are set before the next attempt.
    node.process.as_ref().unwrap().signal(rustix::process::Signal::STOP);
    let flaky = Webhook::on(TcpListener::bind((ip, 8080)).unwrap());
    flaky.respond_with([(429, r#"{"retry_after":1.5}"#), (500, "")]);
    target.recover();
    node.process.as_ref().unwrap().signal(rustix::process::Signal::CONT);
    eventually("everything is delivered", || flaky.messages().len() == 60 && healthy.messages().len() == 60);
    node.await_empty_outbox();

    let attempts = flaky.attempts();
    let messages = flaky.messages();
    assert!(attempts[1] - attempts[0] >= Duration::from_millis(1500));
    for number in 0..30 {
        let about: Vec<&str> =
            messages.iter().filter_map(|message| message.strip_prefix(&format!("c{number} "))).collect();
        assert_eq!(about, ["DOWN", "RECOVERED"]);
    }
    assert!(!(node.log() + &node.qu("status -o json") + &node.qu("alert list -o json")).contains("hunter2"));
}

#[test]
fn a_deleted_webhook_is_not_retried_and_its_replacement_gets_the_alert() {
    let node = Node::started("a");
    let target = Target::new();
    let deleted = Webhook::new();
    let replacement = Webhook::new();
    deleted.respond_with([(404, r#"{"code":10015}"#)]);
    target.fail();
    node.qu(&format!("alert add discord chat --default --webhook {}", deleted.url));
    node.qu(&format!("check add http shop {} --interval 200ms", target.url));
    node.await_warning("it was deleted");
    target.await_more_probes(12);
    assert_eq!(deleted.attempts().len(), 1);
    node.qu(&format!("alert edit chat --webhook {}", replacement.url));
    replacement.await_verbs(&["DOWN"]);
}

#[test]
fn test_messages_are_sent_and_a_long_one_is_truncated() {
    let node = Node::started("a");
    let webhook = Webhook::new();
    node.qu(&format!("alert add discord chat --webhook {}", webhook.url));
    node.qu(&format!("check add http shop {} --alerts chat", Target::new().url));
    assert_eq!(node.qu("alert test chat"), "test alert sent via chat\n");
    assert_eq!(node.qu("check test shop --state recovered"), "test recovered transition fired for check shop\n");
    node.qu(&format!("alert edit chat --body '{{{{.Check.Name}}}} {}'", "🔥 @everyone ".repeat(500)));
    node.qu("check test shop");

    let messages = webhook.messages();
    assert!(messages[0].starts_with("[quptime] test alert\n```\n"));
    assert!(messages[1].starts_with("[quptime] HTTP RECOVERED — shop (http://"));
    assert!(messages[2].starts_with("shop 🔥") && messages[2].ends_with('…'));
    node.qu("alert edit chat --body '{{index .Votes 9}}'");
    assert_contains(node.qu_error("alert test chat"), "the body template failed");
}
