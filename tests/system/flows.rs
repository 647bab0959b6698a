//! Flows and OAuth2, against a real provider: from flags, manifests, `cluster.yaml` and Kubernetes.

use std::fs;

use crate::support::{Node, Server, assert_contains, eventually, http::get, kube::Kubernetes};

const CLIENT_SECRET: &str = "a+b %41&c=secret";
/// What one run of [`Shop::manifests`] asks of the shop, apart from its first request.
const READ_AND_REMOVE: [&str; 2] = ["GET /carts/cart%2F81d2 key-from-secret", "DELETE /carts/cart%2F81d2"];

/// The provider and the shop of `support/oidc_shop.cjs`.
struct Shop(Server);

impl Shop {
    fn start() -> Self {
        Self(Server::start("exec node config @IP", include_str!("support/oidc_shop.cjs"), 9000))
    }

    fn call(&self, path: &str) -> String {
        get(&format!("{}:9000", self.0.ip), path).unwrap().1
    }

    fn log(&self) -> Vec<String> {
        serde_json::from_str(&self.call("/log")).unwrap()
    }

    fn count(&self, start: &str) -> usize {
        self.log().iter().filter(|line| line.starts_with(start)).count()
    }

    fn await_more_runs(&self) {
        let before = self.count("DELETE");
        eventually("the flow runs again", || self.count("DELETE") >= before + 3);
    }

    /// Asserts the first run of [`Self::manifests`].
    #[track_caller]
    fn assert_first_run_by(&self, node: &str) {
        let log = self.log();
        assert_eq!(log[0], "token by basic for read at undefined");
        assert!(log.contains(&format!(r#"POST /carts  {{"by": "{node}", "pin": "pin \"from\" secret"}}"#)), "{log:?}");
        assert!(READ_AND_REMOVE.iter().all(|line| log.contains(&line.to_string())), "{log:?}");
    }

    /// A check that takes everything that it can from a Secret, and that Secret.
    fn manifests(&self) -> String {
        let ip = self.0.ip;
        let ca = serde_json::to_string(&fs::read_to_string(self.0.file("ca.pem")).unwrap()).unwrap();
        format!(
            r#"
apiVersion: v1
kind: Secret
metadata: {{name: id, labels: {{quptime.io/secret: "true"}}}}
stringData:
  secret: "{CLIENT_SECRET}\n"
  ca: {ca}
  pin: pin "from" secret
  key: key-from-secret
  body: '{{"by": "$(node)", "pin": "$(pin)"}}'
---
apiVersion: quptime.io/v1alpha1
kind: UptimeCheck
metadata: {{name: cart}}
spec:
  type: http
  target: http://{ip}:9000
  interval: 300ms
  http:
    oauth2:
      tokenUrl: "https://{ip}:9443/token"
      clientId: "qu:basic"
      clientSecretRef: {{name: id, key: secret}}
      caSecretRef: {{name: id, key: ca}}
      scopes: [read]
    variableSecretRefs: {{pin: {{name: id, key: pin}}}}
    steps:
      - name: create
        method: POST
        url: /carts
        bodySecretRef: {{name: id, key: body}}
        expectStatus: "201"
        capture: {{id: "$.id"}}
      - {{name: read, url: "/carts/$(id)", headerSecretRefs: {{X-Key: {{name: id, key: key}}}}, expectJson: ["$.total == 0"]}}
      - {{name: remove, method: DELETE, url: "/carts/$(id)", always: true}}
"#
        )
    }
}

fn write(node: &Node, name: &str, text: &str) {
    fs::write(node.home.path().join(name), text).unwrap();
}

#[test]
fn both_ways_of_client_authentication_work_for_http_and_grpc() {
    let shop = Shop::start();
    let ip = shop.0.ip;
    let mut node = Node::new("a");
    write(&node, "secret", &format!("{CLIENT_SECRET}\n"));
    let endpoint = format!("--oauth2-token-url https://{ip}:9443/token --oauth2-client-id qu:basic");
    let trusted = format!("{endpoint} --oauth2-ca-file {}", shop.0.file("ca.pem"));
    let client = format!("{trusted} --oauth2-client-secret-file secret");
    let by_post = client.replace("qu:basic", "qu:post") + " --oauth2-client-auth post";
    let http = format!("probe http http://{ip}:9000");
    node.qu(&format!("{http} {client} --oauth2-scopes read,write --oauth2-param audience=https://shop.test"));
    node.qu(&format!("probe grpc {ip}:9001 {by_post} --oauth2-scopes read"));
    assert_eq!(
        shop.log(),
        ["token by basic for read write at https://shop.test", "GET /", "token by post for read at undefined"]
    );
    for (flags, cause) in [
        (format!("{trusted} --oauth2-client-secret wrong"), "the token endpoint: status 401: invalid_client"),
        (format!("{client} --oauth2-scopes admin"), "the token endpoint: status 400: invalid_scope"),
        (format!("{client} --oauth2-scopes write"), "error: status 401"),
        (format!("{endpoint} --oauth2-client-secret-file secret"), "issuer is unknown"),
        (trusted, "OAuth2 needs --oauth2-client-secret"),
    ] {
        assert_contains(node.qu_error(&format!("{http} {flags}")), cause);
    }

    node.start().await_ready();
    node.qu(&format!("check add grpc health {ip}:9001 {by_post} --oauth2-scopes read --interval 300ms"));
    node.await_state("health", "up");
    let issued = shop.count("token");
    shop.call("/revoke");
    node.qu("check probe health");
    assert_eq!(shop.count("token"), issued + 1);
}

#[test]
fn a_flow_is_tried_applied_edited_and_exported() {
    let shop = Shop::start();
    let mut node = Node::new("a");
    write(&node, "cart.yaml", &shop.manifests());
    let mut shown = node.qu("probe -f cart.yaml");
    for row in ["check        cart", "create  passed  201", "read    passed  200", "remove  passed  200"] {
        assert_contains(&shown, row);
    }
    shop.assert_first_run_by("probe");
    for (good, bad, cause) in [
        ("$.total == 0", "$.total == 1", "error: step read: expected $.total == 1, and found 0 (create: "),
        ("capture: {id:", "capture: {cart:", "http.steps[1].url uses the unknown variable $(id)"),
        ("\"201\"", "created", "http.steps[0].expectStatus: "),
        ("scopes:", "scope:", "unknown key `http.oauth2.scope`; did you mean `http.oauth2.scopes`?"),
        ("clientSecretRef: {name: id, key: secret}", "", "OAuth2 needs http.oauth2.clientSecretRef"),
    ] {
        write(&node, "bad.yaml", &shop.manifests().replace(good, bad));
        assert_contains(node.qu_error("probe -f bad.yaml"), cause);
    }
    assert_eq!(shop.count("DELETE"), 2);

    node.start().await_ready();
    node.qu("apply -f cart.yaml");
    node.await_state("cart", "up");
    shop.assert_first_run_by("a");
    let issued = shop.count("token");
    node.qu("check edit cart --label team=shop");
    shop.await_more_runs();
    assert_eq!(shop.count("token"), issued);
    shop.call("/revoke");
    shop.await_more_runs();
    assert_eq!(shop.count("token"), issued + 1);
    let steps = &node.json("check explain cart")["results"][0]["diagnostics"]["steps"];
    assert!(steps[2]["name"] == "remove" && steps[2]["total_us"].as_u64() > Some(0), "{steps}");

    eventually("the file has the label", || node.read("cluster.yaml").contains("team: shop"));
    fs::write(node.path("cluster.yaml"), node.read("cluster.yaml").replace("name: read", "name: look")).unwrap();
    eventually("the step is renamed", || node.qu("check explain cart").contains("look    passed  200"));

    write(&node, "exported.yaml", &node.qu("export"));
    assert_contains(node.qu("apply -f exported.yaml"), "nothing to change");
    for command in ["check show cart", "check explain cart", "export --no-secrets"] {
        shown += &node.qu(command);
    }
    shown += &node.log();
    for secret in ["c=secret", "key-from", "\" secret", "F81d2", "cart/81d2"] {
        assert!(!shown.contains(secret), "{secret} is in {shown}");
    }

    node.qu(r#"check edit cart --variable '' --step '{"url": "/flag"}' --step '{"url": "/$(node)"}'"#);
    eventually("the steps of the flags run", || shop.count("GET /flag") > 0 && shop.count("GET /a") > 0);
}

#[test]
fn a_flow_with_its_secrets_is_valid_on_kubernetes() {
    let api = Kubernetes::with_crds();
    let shop = Shop::start();
    let node = Node::started("a");
    let _operator = api.operator_for(&node);
    api.apply(&shop.manifests());
    api.await_field("uptimecheck cart", ".status.state", "Up");
    shop.assert_first_run_by("a");

    let eleven = shop.manifests() + &"      - {url: /}\n".repeat(8);
    assert_contains(api.try_kubectl("apply -f -", &eleven).unwrap_err(), "spec.http.steps: Too many");
    api.apply(&shop.manifests().replace("$.id", "$.["));
    let message = || api.field("uptimecheck cart", ".status.message");
    eventually("the status names the field", || message().contains("http.steps[0].capture: id: "));
}
