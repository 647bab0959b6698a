//! Probe nodes, and checks that name locations.

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Target, Webhook, get},
};

fn probe_node(id: &str, voters: &[Node], credential: &str) -> Node {
    let mut node = Node::new(id);
    let addresses: Vec<String> = voters.iter().map(Node::address).collect();
    node.set("ROLE", "probe").set("JOIN", addresses.join(",")).set("PROBE_CREDENTIAL", credential);
    node.process = Some(node.spawn("serve"));
    node
}

#[test]
fn three_voters_cannot_outvote_the_one_probe_that_sees_the_outage() {
    let mut cluster = Cluster::started(3);
    let shop = Target::new();
    let private = Target::new();
    let webhook = Webhook::new();
    cluster[0].qu(&format!("alert add discord chat --default --webhook {}", webhook.url));
    cluster[0].qu(&format!("check add http private {} --interval 300ms", private.url));
    cluster[0].qu(&format!("check add http any {} --interval 300ms --locations cluster,edge", shop.url));
    cluster[0]
        .qu(&format!("check add http all {} --interval 300ms --locations cluster,edge --down-when all", shop.url));
    cluster[1].await_warning("checks name the location edge, but no live node probes from there");

    eventually("the empty location is named", || {
        cluster[0].qu("check explain any").contains("No live node probes from edge.")
    });
    let edge = probe_node("far", &cluster, &cluster[1].qu("enroll create --role probe --location edge --name far"));
    let pid = edge.process.as_ref().unwrap().pid();
    private.fail_when(move |request| request.is_from_process(pid));
    eventually("the probe node votes", || cluster[2].check("any")["total"] == 4);
    assert_contains(
        cluster[2].qu("status"),
        "PROBE NODES\nNODE_ID   LOCATION  LIVE  LAST_SEEN\nfar@edge  edge      true",
    );
    assert_eq!(get(&format!("{}:9902", edge.ip), "/readyz").unwrap().0, 200);

    shop.fail_when(move |request| request.is_from_process(pid));
    webhook.await_verbs(&["DOWN"]);
    assert_contains(&webhook.messages()[0], "Detail:     from edge: status 503");

    // The probe node finds the next master, and no RECOVERED is sent in the meantime.
    cluster[0].await_empty_outbox();
    cluster[0].kill();
    eventually("it reports to the new master", || cluster[1].json("node list")["probes"][0]["live"] == true);
    private.await_more_probes(20);
    assert_eq!((webhook.verbs(), cluster[1].check("all")["state"].as_str()), (vec!["DOWN"], Some("up")));
    shop.recover();
    webhook.await_verbs(&["DOWN", "RECOVERED"]);

    assert_contains(edge.log(), "probing the assigned checks count=2");
    let count = cluster[1].check("private");
    assert_eq!(count["ok"].as_u64().unwrap(), count["total"].as_u64().unwrap());
    assert!(!edge.path("").exists(), "a probe node keeps nothing");
    cluster[1].qu("enroll revoke far");
    eventually("the credential stops working", || edge.log().contains("may have been revoked"));
    assert_eq!(get(&format!("{}:9902", edge.ip), "/readyz").unwrap().0, 503);
}

#[test]
fn one_node_probes_a_shared_check_and_others_confirm_its_failure() {
    let mut cluster = Cluster::started(3);
    let (shop, webhook) = (Target::new(), Webhook::new());
    let credential = cluster[0].qu("enroll create --role probe --location cluster");
    let mut worker = probe_node("w", &cluster, &credential);
    assert_contains(cluster[0].qu_error("cluster probers set 16"), "1..=15");
    cluster[0].qu("cluster probers set 1");
    assert_eq!(cluster[0].qu("cluster probers show").trim(), "1");
    eventually("the file has the setting", || cluster[2].read("cluster.yaml").contains("probers: 1"));
    cluster[0].qu(&format!("alert add discord chat --webhook {}", webhook.url));

    // The first check that falls to the worker.
    eventually("the worker has called", || cluster[0].json("node list")["probes"][0]["live"] == true);
    let is_the_workers = |name: &String| {
        cluster[0].qu(&format!("check add http {name} {} --interval 1h", shop.url));
        cluster[0].json(&format!("check explain {name}"))["probers"][0] == "w@cluster"
    };
    let name = (0..200).map(|number| format!("c{number}")).find(is_the_workers).unwrap();
    cluster[0].qu(&format!("check edit {name} --interval 500ms --alerts chat"));
    let explanation = || cluster[0].qu(&format!("check explain {name}"));
    eventually("the master no longer counts its results", || explanation().contains("report only changes"));
    assert_contains(explanation(), "Probed by w@cluster, and to confirm a change also by ");
    assert_eq!(cluster[1].json(&format!("check probe {name}"))["total"], 3);

    let pid = worker.process.as_ref().unwrap().pid();
    shop.fail_when(move |request| request.is_from_process(pid));
    eventually("the others outvote it", || explanation().contains("1 down, 2 up"));
    assert_eq!(cluster[0].check(&name)["state"], "up");

    worker.kill();
    shop.fail();
    webhook.await_verbs(&["DOWN"]);
    cluster[0].await_empty_outbox();
    cluster[0].kill();
    shop.recover();
    webhook.await_verbs(&["DOWN", "RECOVERED"]);
}

#[test]
fn a_credential_is_valid_only_for_its_role_and_location() {
    let voter = [Node::started("a")];
    let credential = voter[0].qu("enroll create --role probe --location edge");
    assert_contains(voter[0].qu("enroll list"), "probe:edge  never");
    assert!(!(voter[0].read("cluster.yaml") + &voter[0].qu("enroll list -o json")).contains(credential[9..].trim()));

    let mut elsewhere = probe_node("b", &voter, &credential);
    assert_contains(elsewhere.kill().set("LOCATION", "home").qu_error("serve"), "but the credential is for edge");

    let mut would_be_voter = Node::new("c");
    would_be_voter
        .set("JOIN", voter[0].address())
        .set("CLUSTER_SECRET", &credential[9..])
        .start()
        .await_warning("a different cluster secret");
    assert_contains(voter[0].qu_error("enroll create --role probe"), "needs --location");
    assert_contains(voter[0].qu_error("check add tcp db 127.0.0.1:1 --locations EU_West"), "is not a location");
}

#[test]
fn a_new_check_may_fail_for_its_grace_period() {
    let node = Node::started("a");
    let target = Target::new();
    let webhook = Webhook::new();
    target.fail();
    node.qu(&format!("alert add discord chat --default --webhook {}", webhook.url));
    node.qu(&format!("check add http shop {} --interval 100ms --grace-period 1h", target.url));
    target.await_more_probes(15);
    assert_eq!((node.check("shop")["state"].as_str(), webhook.verbs().len()), (Some("unknown"), 0));
    node.qu("check edit shop --grace-period 1s");
    webhook.await_verbs(&["DOWN"]);
}

#[test]
fn new_sidecars_do_not_outvote_a_working_one_while_their_applications_start() {
    let voter = [Node::started("a")];
    let target = Target::new();
    let credential = voter[0].qu("enroll create --role probe --location shop/web");
    voter[0]
        .qu(&format!("check add http inside {} --interval 200ms --locations shop/web --grace-period 1h", target.url));
    let first = probe_node("first", &voter, &credential);
    voter[0].await_state("inside", "up");

    let pid = first.process.as_ref().unwrap().pid();
    target.fail_when(move |request| !request.is_from_process(pid));
    let newcomers = ["second", "third"].map(|id| probe_node(id, &voter, &credential));
    eventually("they probe", || {
        newcomers.iter().all(|node| node.log().contains("probing the assigned checks count=1"))
    });
    target.await_more_probes(60);
    assert!(!voter[0].log().contains("is down"));

    target.recover();
    eventually("all three pass", || voter[0].check("inside")["ok"] == 3);
    target.fail();
    voter[0].await_state("inside", "down");
}
