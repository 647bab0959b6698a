//! TLS, sub-paths, and files that are rotated.

use std::{fs, process::Command};

use super::{bearer, request};
use crate::support::{Node, assert_contains, eventually, pki};

#[test]
fn a_rotated_token_file_takes_effect_and_an_emptied_one_opens_nothing() {
    let mut node = Node::new("a");
    let file = node.home.path().join("token");
    fs::write(&file, "first\n").unwrap();
    node.set("HTTP_TOKEN_FILE", file.display()).start().await_ready();
    let status = |header: &str| request(&node, "GET /status", &[header], "").status;
    assert_eq!(status(&bearer("first")), 200);
    fs::write(&file, "second\r\n").unwrap();
    eventually("the new token works", || status(&bearer("second")) == 200);
    assert_eq!(status(&bearer("first")), 401);
    fs::write(&file, "").unwrap();
    eventually("the empty file is noticed", || status("") == 401 && node.log().contains("it is empty"));
    assert_eq!([status(""), status(&bearer("second"))], [401, 200]);
}

#[test]
fn both_listeners_serve_tls_under_a_sub_path_and_reload_their_certificate() {
    let mut node = Node::new("a");
    let (home, ip) = (node.home.path().to_owned(), node.ip);
    pki::write(&home, ip);
    for (listener, prefix) in [("HTTP", "/ops/qu/"), ("PUBLIC", "status")] {
        node.set(&format!("{listener}_PATH_PREFIX"), prefix);
        node.set(&format!("{listener}_TLS_CERT"), home.join("cert.pem").display());
        node.set(&format!("{listener}_TLS_KEY"), home.join("key.pem").display());
    }
    node.set("PUBLIC_ADDR", format!("{ip}:9903")).start().await_ready();
    let curl = |url: &str| {
        let mut curl = Command::new("curl");
        let output =
            curl.args("-qsSfLi --noproxy * --cacert ca.pem -b none".split(' ')).arg(url).current_dir(&home).output();
        output.ok().filter(|output| output.status.success()).map(|output| String::from_utf8(output.stdout).unwrap())
    };
    let pages =
        [(format!("https://{ip}:9902/ops/qu"), "No checks yet"), (format!("https://{ip}:9903/status/qu.css"), ":root")];
    for (url, text) in &pages {
        assert_contains(curl(url).unwrap(), text);
    }
    assert_contains(curl(&format!("https://{ip}:9902/healthz")).unwrap(), "ok");
    let signed_in = curl(node.qu("login-link").trim()).unwrap();
    assert!(signed_in.contains("; Secure") && signed_in.contains("Sign out"), "{signed_in}");

    // The files now have another CA, so only the new certificate is trusted.
    pki::write(&home, ip);
    eventually("the new certificate is served", || pages.iter().all(|(url, _)| curl(url).is_some()));
    fs::write(home.join("key.pem"), "half").unwrap();
    eventually("the broken key is noticed", || {
        curl(&pages[0].0).is_some() && node.log().contains("keeping what it had")
    });
    node.kill();
    assert_contains(node.qu_error("serve"), "cannot serve TLS");
}
