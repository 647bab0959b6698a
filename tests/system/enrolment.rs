//! Joining a cluster with an enrolment token.

use crate::support::{Cluster, Node, assert_contains, eventually};

fn token(member: &Node, flags: &str) -> String {
    let printed = member.qu(&format!("enroll create {flags}"));
    let [line] = printed.lines().filter(|line| line.contains("enroll join")).collect::<Vec<_>>()[..] else {
        panic!("{printed}")
    };
    line.strip_prefix("  qu enroll join ").unwrap().to_owned()
}

#[test]
fn tokens_build_a_cluster_with_and_without_approval() {
    let a = Node::started("a");
    let mut b = Node::new("b");
    let mut c = Node::new("c");
    assert_contains(b.qu(&format!("enroll join {} -y", token(&a, "--auto-approve"))), "\nenrollment accepted");
    // A member that has not started yet must not cost the cluster its quorum.
    a.qu("check add tcp db 127.0.0.1:1");
    b.start().await_ready();

    let manual = token(&b, "--name third");
    assert_contains(a.qu_error("enroll approve third"), "nobody has used token third yet");
    assert_contains(c.qu(&format!("enroll join {manual} -y")), "\nenrollment submitted");
    c.start().await_warning("awaits approval");
    assert_eq!(c.checks(), [""; 0]);
    assert_contains(b.qu("enroll list"), &format!("c @ {}", c.address()));
    assert_contains(a.qu("enroll approve third"), "approved third (cluster version now ");

    let cluster = Cluster(vec![a, b, c]);
    cluster.await_converged();
    assert_eq!(cluster[2].checks(), ["db"]);
    assert_eq!(cluster[0].qu("enroll list"), "no outstanding enrollment tokens.\n");
    eventually("b trusts the other two", || cluster[1].qu("trust list").matches(" sha256:").count() == 2);
}

#[test]
fn a_used_expired_revoked_or_mangled_token_is_refused_and_leaves_nothing() {
    let member = Node::started("a");
    let used = token(&member, "--auto-approve");
    let claimed = token(&member, "");
    let expired = token(&member, "--ttl 1ms");
    let revoked = token(&member, "--name lost");
    let good = token(&member, "--auto-approve");
    Node::new("b").qu(&format!("enroll join {used} -y"));
    Node::new("c").qu(&format!("enroll join {claimed} -y"));
    member.qu("enroll revoke lost");
    assert_contains(member.qu("enroll list"), "EXPIRED");

    let version = member.version();
    let mut joiner = Node::new("d");
    for (arguments, cause) in [
        (format!("{used} -y"), "is unknown, used or revoked"),
        (format!("{revoked} -y"), "is unknown, used or revoked"),
        (format!("{claimed} -y"), "has been used"),
        (format!("{expired} -y"), "has expired"),
        (format!("{} -y", &good[..good.len() / 2]), "not an enrollment token"),
        (good.clone(), "not confirmed"),
    ] {
        assert_contains(joiner.qu_error(&format!("enroll join {arguments}")), cause);
        assert!(!joiner.path("node.yaml").exists() && !joiner.path("keys").exists());
    }
    assert_contains(
        joiner.set("NODE_ID", "a").qu_error(&format!("enroll join {good} -y")),
        "has the same id or address",
    );
    assert_eq!(member.version(), version);
}

#[test]
fn a_token_is_not_shown_to_another_node_at_the_same_address() {
    let mut member = Node::started("a");
    let token = token(&member, "--auto-approve");
    member.wipe().start().await_ready();
    assert_contains(Node::new("b").qu_error(&format!("enroll join {token} -y")), "was expected");
}
