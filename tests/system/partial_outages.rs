//! A target of which only some requests fail.

use crate::support::{
    Cluster, assert_contains, eventually,
    http::{Target, Webhook},
};

#[test]
fn a_target_that_fails_every_fourth_request_is_one_degraded_and_one_recovered_across_a_failover() {
    let mut cluster = Cluster::started(3);
    let target = Target::new();
    let chat = Webhook::new();
    let body = "--body '{{.Verb}} {{.Snapshot.Detail}}'";
    cluster[0].qu(&format!("alert add discord chat --default {body} --webhook {}", chat.url));
    let plain = Webhook::new();
    cluster[0].qu(&format!("alert add discord plain --default --webhook {}", plain.url));
    cluster[0].qu(&format!("check add http shop {} --interval 300ms", target.url));
    target.await_more_probes(6);

    let mut requests = 0;
    target.fail_when(move |_| {
        requests += 1;
        requests % 4 == 0
    });
    eventually("it is announced", || !chat.messages().is_empty());
    let message = &chat.messages()[0];
    assert!(message.starts_with("DEGRADED ") && message.contains("% of recent probes fail: "), "{message}");
    assert_contains(message, "503");
    assert_contains(cluster[1].qu("check explain shop"), "Partial outage: ");
    assert_contains(cluster[1].qu("status"), "% of recent probes fail");
    let list = cluster[1].page("/");
    assert!(list.contains("% of recent probes fail") && !list.contains("OK, "), "{list}");
    eventually("the default text is sent too", || !plain.messages().is_empty());
    assert_contains(&plain.messages()[0], "/3 see failed probes");

    let master = cluster.master();
    cluster[master].await_empty_outbox();
    cluster[master].kill();
    let survivor = &cluster[(master + 1) % 3];
    eventually("the lost node is named", || {
        survivor.qu("check explain shop").contains(&format!("Not live, and so without a vote: {}.", cluster[master].id))
    });
    cluster[master].start();
    target.await_more_probes(60);
    assert_eq!(chat.messages().len(), 1);
    target.recover();
    eventually("it recovers", || chat.messages().len() > 1);
    assert_eq!(chat.messages()[1..], ["RECOVERED "]);
}
