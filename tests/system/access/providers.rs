//! Signing in with a real OpenID Connect provider, directly and through oauth2-proxy.

use std::{fs, net::TcpStream, process::Command};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::request;
use crate::support::{Cluster, Node, Process, Server, assert_contains, eventually, fresh_ip, run};

const ROLES: &str = "sre=admin, shop-team=editor:shop";

fn provider(redirect_uri: &str) -> Server {
    Server::start(&format!("exec node config @IP {redirect_uri}"), include_str!("../support/oidc_people.cjs"), 9443)
}

/// curl with a cookie jar, whom the provider knows as one person.
struct Person(TempDir);

impl Person {
    fn new(name: &str, provider: &Server) -> Self {
        let home = tempfile::tempdir().unwrap();
        fs::copy(provider.file("ca.pem"), home.path().join("ca.pem")).unwrap();
        fs::write(home.path().join("jar"), format!("{}\tFALSE\t/\tFALSE\t0\tlogin\t{name}\n", provider.ip)).unwrap();
        Self(home)
    }

    /// Follows redirects, and returns the last body, status and URL.
    fn open(&self, arguments: &[&str]) -> String {
        let mut curl = Command::new("curl");
        curl.args("-qsL --noproxy * --cacert ca.pem -b jar -c jar -H Accept:text/html".split(' '));
        run(curl.args(["-w", "\n%{http_code} %{url_effective}"]).args(arguments).current_dir(&self.0), "").unwrap()
    }

    fn me(&self, base: &str) -> Value {
        serde_json::from_str(self.open(&[&format!("{base}/api/v1/me")]).lines().next().unwrap()).unwrap()
    }

    fn session(&self) -> String {
        let jar = fs::read_to_string(self.0.path().join("jar")).unwrap();
        format!("Cookie: qu_session={}", jar.lines().find_map(|line| line.split_once("qu_session\t")).unwrap().1)
    }
}

#[test]
fn groups_give_roles_nobody_else_gets_in_and_a_session_outlives_the_provider() {
    let mut cluster = Cluster::unstarted(2);
    let base = format!("http://{}/ops", cluster[0].http_address());
    let provider = provider(&format!("{base}/sign-in-callback"));
    for index in 0..2 {
        let node = cluster[index].set("EXTERNAL_URL", &base).set("ROLE_BINDINGS", ROLES);
        node.set("OIDC_ISSUER", format!("https://{}:9443", provider.ip)).set("OIDC_CA", provider.file("ca.pem"));
        node.set("OIDC_CLIENT_ID", "qu").set("OIDC_CLIENT_SECRET", "hunter2+&=");
    }
    cluster.start();
    let [ann, bob, eve] = ["ann", "bob", "eve"].map(|name| Person::new(name, &provider));
    let sign_in = format!("{base}/sign-in-oidc?next=incidents");

    let page = ann.open(&[&format!("{base}/incidents")]);
    assert!(page.contains("sign-in-oidc?next=incidents") && page.contains("\n401 "), "{page}");
    assert_contains(ann.open(&[&sign_in]), &format!("\n200 {base}/incidents"));
    assert_eq!(ann.me(&base)["roles"], json!([{ "role": "admin", "namespace": null }]));
    bob.open(&[&sign_in]);
    assert_eq!(bob.me(&base)["roles"], json!([{ "role": "editor", "namespace": "shop" }]));
    assert_contains(eve.open(&[&sign_in]), "eve@example.com has no role");
    assert_contains(eve.open(&[&format!("{base}/sign-in-callback?code=a&state=b")]), "did not start in this browser");
    assert!(eve.me(&base)["error"].is_string());

    drop(provider);
    let session = bob.session();
    let saved = request(&cluster[1], "POST /edit-check?type=tcp", &[&session], "name=shop/db&target=127.0.0.1:1");
    assert_eq!(saved.status, 303, "{saved:?}");
    assert_contains(cluster[1].qu("audit"), "bob@example.com");
    assert_contains(bob.open(&["-d", "", &format!("{base}/sign-out")]), &format!("\n200 {base}/sign-in"));
    eventually("the session has ended", || request(&cluster[1], "GET /status", &[&session], "").status == 401);
    assert!(!cluster[0].log().contains("hunter2"));
}

#[test]
fn oauth2_proxy_names_the_user_and_nobody_else_can() {
    let mut node = Node::new("a");
    let address = format!("{}:4180", fresh_ip());
    let base = format!("http://{address}");
    let provider = provider(&format!("{base}/oauth2/callback"));
    node.set("TRUSTED_PROXIES", "127.0.0.1").set("ROLE_BINDINGS", ROLES);
    node.set("PROXY_USER_HEADER", "X-Forwarded-Email").set("PROXY_GROUPS_HEADER", "X-Forwarded-Groups");
    node.set("PROXY_SECRET", "a-secret-of-the-proxy").start().await_ready();
    let flags = format!(
        "--provider=oidc --oidc-issuer-url=https://{}:9443 --provider-ca-file={} --client-id=qu --client-secret=hunter2+&= \
         --basic-auth-password=a-secret-of-the-proxy --code-challenge-method=S256 --email-domain=* --skip-provider-button --cookie-secure=false \
         --cookie-secret=0123456789abcdef --http-address={address} --redirect-url={base}/oauth2/callback --upstream=http://{}",
        provider.ip,
        provider.file("ca.pem"),
        node.http_address(),
    );
    let mut command = Command::new("oauth2-proxy");
    command.args(flags.split_whitespace()).arg("--scope=openid email groups").env("no_proxy", "*");
    let _proxy = Process::spawn(&mut command, &provider.home.path().join("proxy.log"));
    eventually("the proxy listens", || TcpStream::connect(&address).is_ok());

    let bob = Person::new("bob", &provider);
    assert_contains(bob.open(&[&base]), "bob@example.com");
    assert_eq!(bob.me(&base)["roles"], json!([{ "role": "editor", "namespace": "shop" }]));
    let (origin, form) = (format!("Origin: {base}"), format!("{base}/edit-check?type=tcp"));
    assert_contains(bob.open(&["-H", &origin, "-d", "name=shop/db&target=127.0.0.1:1", &form]), "shop/db is saved");
    assert_contains(Person::new("eve", &provider).open(&[&base]), "has no role");

    let status = format!("http://{}/status", node.http_address());
    let user = "--header X-Forwarded-Email=ann@example.com --header X-Forwarded-Groups=sre";
    assert_contains(node.qu_error(&format!("probe http {status} {user}")), "status 403");
    let secret = "X-Qu-Proxy-Secret: a-secret-of-the-proxy";
    let forged = ["-H", "X-Forwarded-Email: ann@example.com", "-H", "X-Forwarded-Groups: sre", "-H", secret, &status];
    assert_contains(bob.open(&[&["--interface", "127.0.0.2"], &forged[..]].concat()), "\n401 ");
    assert_contains(bob.open(&[&["-H", "Host: evil.test"], &forged[..]].concat()), "\n403 ");
    assert_eq!(request(&node, "GET /status", &[], "").status, 401);
}
