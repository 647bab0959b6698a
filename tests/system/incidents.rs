//! Incidents and acknowledgements, as a user and the channels see them.

use serde_json::Value;

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Target, Webhook, send},
    services::Service,
};

const PUSH_TOKEN: &str = "0123456789abcdef0123";

fn add_alert(node: &Node, kind: &'static str, name: &str, flags: &str) -> Service {
    let service = Service::new(kind);
    node.qu(&format!("alert add {kind} {name} --default {} {flags}", service.flags));
    service
}

fn field(messages: &[Value], pointer: &str) -> Vec<String> {
    messages.iter().map(|message| message.pointer(pointer).and_then(Value::as_str).unwrap().to_owned()).collect()
}

#[track_caller]
fn await_timeline(node: &Node, incident: &str, part: &str) {
    eventually(part, || node.try_qu(&format!("incident show {incident}")).is_ok_and(|shown| shown.contains(part)));
}

#[test]
fn an_acknowledgement_is_announced_outlives_the_master_and_ends_with_the_incident() {
    let mut cluster = Cluster::started(3);
    let hook = add_alert(&cluster[0], "webhook", "hook", "");
    let pager = add_alert(&cluster[0], "pagerduty", "pager", "--delay 0s --recovery-delay 0s");
    let boss = add_alert(&cluster[0], "webhook", "boss", "--delay 1h");
    let target = Target::new();
    target.fail();
    cluster[0].qu(&format!("check add http shop {} --interval 300ms --label team=web", target.url));
    let id = field(&hook.await_messages(1), "/data/incident_id").remove(0);

    let master = cluster.master();
    let other = (master + 1) % 3;
    await_timeline(&cluster[other], &id, "DOWN to boss: waiting for its delay");
    let acknowledged = cluster[other].command("ack shop --note 'rolling back'").env("USER", "alice").output().unwrap();
    assert_eq!(String::from_utf8_lossy(&acknowledged.stdout), format!("acknowledged incident {id} of shop\n"));
    assert_contains(cluster[other].qu("check list"), "(acknowledged by alice) status 503");
    hook.await_events(&["shop down", "shop acknowledged"]);
    assert_eq!(hook.messages()[1]["data"]["acknowledgement"]["note"], "rolling back");
    pager.await_messages(2);

    // The delay is now over, so only the acknowledgement keeps the new master from escalating.
    cluster[master].qu(&format!("alert edit boss --delay 1s {}", boss.flags));
    cluster[master].await_empty_outbox();
    cluster[master].kill();
    let node = &cluster[other];
    eventually("a note is committed", || node.try_qu("incident note shop 'it is the cache'").is_ok());
    target.await_more_probes(12);
    assert_eq!(node.check("shop")["acknowledgement"]["by"]["node"], node.id.as_str());
    let page = node.page("/?check=shop");
    for part in [&id, "rolling back", "it is the cache", "DOWN to boss: suppressed by the acknowledgement of alice"] {
        assert_contains(&page, part);
    }
    assert_eq!(boss.events(), [""; 0]);

    // A second acknowledgement replaces the first, and its expiry resumes the escalation.
    node.qu("ack --selector team=web --for 1s");
    boss.await_events(&["shop down"]);
    await_timeline(node, "shop", "acknowledgement expired");
    target.recover();
    boss.await_events(&["shop down", "shop recovered"]);
    let actions = field(&pager.await_messages(5), "/event_action");
    assert_eq!(actions, ["trigger", "acknowledge", "acknowledge", "trigger", "resolve"]);
    assert_eq!(field(&hook.await_messages(5), "/data/incident_id"), [id.as_str(); 5]);

    node.await_state("shop", "up");
    let listed = node.json("incident list");
    assert_eq!([&listed[0]["id"], &listed[0]["check"], &listed[0]["state"]], [id.as_str(), "shop", "down"]);
    assert!(listed[0]["ended"].is_string() && listed[0]["acknowledged"] == false && listed[1].is_null());
    assert_contains(node.qu_error("ack shop"), "check shop has no open incident; it is up");
}

#[test]
fn the_timeline_of_a_job_shows_a_failing_channel_and_stays_after_the_check_is_removed() {
    let node = Node::started("a");
    let chat = Webhook::new();
    chat.respond_with([(500, ""), (500, "")]);
    node.qu(&format!("alert add discord chat --default --webhook {} --body {{{{.Verb}}}}", chat.url));
    node.qu(&format!("check add push backup --interval 1h --token {PUSH_TOKEN} --label team=db"));
    assert_eq!(send(&node.http_address(), "POST", &format!("/push/{PUSH_TOKEN}/fail"), "disk full").unwrap().0, 200);
    await_timeline(&node, "backup", "DOWN to chat: sent");
    assert_eq!(node.qu("incident show backup").matches("DOWN to chat: failing, and will be retried").count(), 1);

    // The template knows nothing of acknowledgements, so the default text announces this one.
    node.qu("ack backup --note 'freeing space'");
    node.qu("unack backup");
    node.qu("check remove backup");
    await_timeline(&node, "backup", "CLOSED to chat: sent");
    let messages = chat.messages();
    assert_eq!([&messages[0], &messages[2], &messages[3]], ["DOWN", "DOWN", "CLOSED"]);
    assert_contains(&messages[1], "Job ACKNOWLEDGED — backup");
    assert_contains(&messages[1], ": freeing space");

    assert_contains(node.qu("incident list --selector team=db"), "disk full");
    assert_eq!(node.qu("incident list --open -o json"), "[]\n");
    assert_contains(node.qu_error("incident show nothing"), "no incident or check \"nothing\"");
    assert_contains(node.qu_error("ack --selector team=db"), "no check that matches team=db has an open incident");
    assert_contains(node.qu_error("ack backup"), "has ended");
}

#[test]
fn a_node_without_quorum_warns_that_its_incidents_may_be_out_of_date() {
    let mut cluster = Cluster::started(2);
    cluster[1].kill();
    eventually("the list comes with a warning", || {
        let output = cluster[0].command("incident list --open").output().unwrap();
        String::from_utf8_lossy(&output.stderr).contains("may be out of date")
    });
}
