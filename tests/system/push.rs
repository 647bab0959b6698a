//! Push checks, `qu check explain`, and the degraded state.

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Target, Webhook, get, send},
};

#[test]
fn a_job_reports_to_any_node_through_a_failover_and_goes_down_when_it_stops() {
    let mut cluster = Cluster::unstarted(3);
    let webhook = Webhook::new();
    let public = format!("{}:9903", cluster[2].ip);
    let private = format!("{}:9902", cluster[1].ip);
    cluster[2].set("PUBLIC_ADDR", &public);
    cluster.start();
    let url = "/push/hunter2-hunter2-hunter2";
    cluster[0].qu(&format!("alert add discord chat --default --webhook {}", webhook.url));
    cluster[0].qu("check add push backup --interval 1h --token hunter2-hunter2-hunter2");
    eventually("the token is known", || get(&public, url).unwrap().0 == 200);
    assert_eq!([get(&public, "/push/other").unwrap().0, get(&public, &format!("{url}/x")).unwrap().0], [404, 404]);
    cluster[1].await_state("backup", "up");

    assert_eq!(send(&private, "POST", &format!("{url}/2"), "disk full\n").unwrap().0, 200);
    webhook.await_verbs(&["DOWN"]);
    cluster[0].await_empty_outbox();
    assert_contains(&webhook.messages()[0], "the job exited with 2: disk full");
    cluster[0].kill();
    assert_eq!(get(&public, &format!("{url}/0")).unwrap().0, 200);
    webhook.await_verbs(&["DOWN", "RECOVERED"]);

    cluster[1].qu("check add push backup --interval 1s --grace 0s");
    webhook.await_verbs(&["DOWN", "RECOVERED", "DOWN"]);
    cluster[2].await_state("backup", "down");
    assert_contains(cluster[2].qu("check explain backup"), "no beat since");
    let shown = [
        cluster[1].log(),
        cluster[1].qu("status -o json"),
        cluster[1].qu("check explain backup"),
        webhook.messages().concat(),
    ];
    assert!(!shown.concat().contains("hunter2"));
    cluster[1].await_in_file("push_token: hunter2-");
}

#[test]
fn a_failure_in_any_spelling_is_recorded_and_a_long_log_is_read_to_its_end() {
    let node = Node::started("a");
    let webhook = Webhook::new();
    let url = "/push/hunter2-hunter2-hunter2";
    node.qu(&format!("alert add discord chat --default --webhook {}", webhook.url));
    node.qu("check add push backup --interval 1h --token hunter2-hunter2-hunter2");
    let log = "disk full\n".repeat(2_000_000);
    let mut verbs = Vec::new();
    for (ending, body, detail) in [
        ("?status=down&msg=no+space", "", "the job reported status=down: no space"),
        ("/?success=false", "", "the job reported success=false"),
        ("?status=dwon", "", "the job reported status=dwon"),
        ("/-1", "", "the job exited with -1"),
        ("/256", &log, "the job exited with 256: disk full"),
    ] {
        assert_eq!(send(&node.http_address(), "POST", &format!("{url}{ending}"), body).unwrap().0, 200);
        verbs.push("DOWN");
        webhook.await_verbs(&verbs);
        assert_contains(webhook.messages().last().unwrap(), detail);
        assert_eq!(send(&node.http_address(), "POST", &format!("{url}?status=up&msg=OK"), body).unwrap().0, 200);
        verbs.push("RECOVERED");
        webhook.await_verbs(&verbs);
    }
    assert_eq!(send(&node.http_address(), "POST", "/push/other", &log).unwrap().0, 404);
}

#[test]
fn explain_shows_each_nodes_result_and_no_credential() {
    let mut cluster = Cluster::started(3);
    let target = Target::new();
    let unlucky = cluster[2].process.as_ref().unwrap().pid();
    target.fail_when(move |request| request.is_from_process(unlucky));
    let url = target.url.replace("//", "//me:hunter2@") + "?token=hunter2";
    cluster[0].qu(&format!("check add http shop {url} --interval 500ms --header 'X-Key: hunter2'"));
    cluster[1].await_state("shop", "up");
    eventually("all have reported", || {
        cluster[1].qu("check explain shop").contains("Latest results: 1 down, 2 up. Majority vote: up.")
    });
    let text = cluster[1].qu("check explain shop");
    let json = cluster[1].json("check explain shop");
    assert_contains(&text, "status 503 Service Unavailable");
    assert_eq!([&json["results"][2]["node"], &json["results"][2]["reason"]], ["c", "status"]);
    assert!(json["results"][0]["first_byte_us"].is_u64() && !(text + &json.to_string()).contains("hunter2"));
    cluster.truncate(1);
    eventually("it says that it is alone", || cluster[0].qu("check explain shop").contains("No master responds"));
}

#[test]
fn degraded_is_voted_like_any_other_state() {
    let node = Node::started("a");
    let target = Target::new();
    target.fail_when(|_| {
        std::thread::sleep(std::time::Duration::from_millis(300));
        false
    });
    node.qu(&format!("check add http shop {} --interval 500ms --degraded-latency 200ms", target.url));
    node.await_state("shop", "degraded");
    eventually("the list says why", || node.qu("check list").contains("which is more than 200ms"));
    node.qu("check edit shop --degraded-latency ''");
    node.await_state("shop", "up");
}

#[test]
fn a_failure_is_recorded_when_the_url_ends_in_a_slash() {
    let node = Node::started("a");
    node.qu("check add push job --token 0123456789abcdef");
    node.page("/push/0123456789abcdef/fail/");
    node.await_state("job", "down");
}
