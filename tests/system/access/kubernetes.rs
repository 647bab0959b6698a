//! Access that the RBAC of a real API server decides.

use rustix::process::{Signal, kill_process};
use serde_json::{Value, json};

use super::{bearer, new_token, request};
use crate::support::{
    Node, assert_contains, eventually,
    http::Target,
    kube::{Kubernetes, check},
};

#[test]
fn rbac_decides_who_sees_a_namespace_and_who_responds_there_even_while_the_api_server_hangs() {
    let (kubernetes, target) = (Kubernetes::with_crds(), Target::new());
    let mut node = Node::new("a");
    node.set("TRUSTED_PROXIES", "127.0.0.1").set("PROXY_USER_HEADER", "X-User").set("PROXY_GROUPS_HEADER", "X-Groups");
    node.set("PROXY_SECRET", "a-secret-of-the-proxy").start().await_ready();
    let _operator = kubernetes.operator_for(&node);
    for line in [
        "create namespace shop",
        "create namespace bank",
        "-n shop create serviceaccount ci",
        "-n shop create serviceaccount idle",
        "-n shop create role view --verb get --resource uptimechecks",
        "-n shop create role silence --verb create --resource uptimesilences",
        "-n shop create rolebinding view --role view --serviceaccount shop:ci --group shop-team",
        "-n shop create rolebinding silence --role silence --serviceaccount shop:ci",
    ] {
        kubernetes.kubectl(line);
    }
    target.fail();
    kubernetes.apply(&(check("shop", "web", &target.url, "") + &check("bank", "web", &target.url, "")));
    node.await_state("shop/web", "down");
    node.await_state("bank/web", "down");

    let token = |line: &str| bearer(&kubernetes.kubectl(&format!("-n shop create token {line}")));
    let ci = token("ci --audience quptime");
    let person = ["X-User: ann", "X-Groups: shop-team", "X-Qu-Proxy-Secret: a-secret-of-the-proxy"];
    let roles = |headers: &[&str]| -> Value { request(&node, "GET /api/v1/me", headers, "").json()["roles"].take() };
    let in_shop = |role| json!([{ "role": role, "namespace": "shop" }]);
    assert_eq!(
        [roles(&[&ci]), roles(&[&token("ci")]), roles(&person)],
        ["responder", "responder", "viewer"].map(in_shop)
    );
    for (headers, line, status) in [
        (&[&ci[..]][..], "POST /api/v1/checks/shop/web/ack", 200),
        (&[&ci], "GET /api/v1/checks/bank/web", 404),
        (&[&ci], "DELETE /api/v1/checks/shop/web", 403),
        (&person, "POST /api/v1/checks/shop/web/ack", 403),
        (&["X-User: eve", "X-Groups: system:masters", person[2]], "GET /status", 403),
        (&[&token("idle")], "GET /status", 403),
        (&[&bearer("wrong")], "GET /status", 401),
        (&[&bearer(&new_token(&node, "admin"))], "DELETE /api/v1/checks/shop/web", 409),
    ] {
        assert_eq!(request(&node, line, headers, "").status, status, "{line} with {headers:?}");
    }
    assert_eq!(node.check("shop/web")["acknowledgement"]["by"]["name"], "system:serviceaccount:shop:ci");
    assert_contains(request(&node, "GET /edit-check?name=shop/web", &person, "").body, "kind: UptimeCheck");
    assert_contains(node.qu("audit"), "created check shop/web");

    // After a restart the node has only the replicated answer.
    kill_process(kubernetes.pid("apiserver"), Signal::STOP).unwrap();
    node.stop().start().await_ready();
    let during_outage = request(&node, "GET /api/v1/checks/shop/web", &person, "").status;
    kill_process(kubernetes.pid("apiserver"), Signal::CONT).unwrap();
    assert_eq!(during_outage, 200);
    kubernetes.kubectl("-n shop delete rolebinding view");
    eventually("the withdrawn right ends", || request(&node, "GET /api/v1/me", &person, "").status == 403);
}
