//! Mail through mailpit, in each style of TLS and login.

use crate::support::{Node, assert_contains, mailpit::Mailpit};

pub const TLS: &str = "--smtp-tls-cert cert.pem --smtp-tls-key key.pem";

/// A node that trusts the server's CA, and has the alert `mail`.
pub fn node_with_mail_alert(server: &Mailpit, flags: &str) -> Node {
    let mut node = Node::new("a");
    node.set("$SSL_CERT_FILE", server.home.path().join("ca.pem").display()).start().await_ready();
    node.qu(&format!("alert add smtp mail --host {} --from qu@example.test {flags}", server.ip));
    node
}

#[test]
fn any_text_arrives_as_it_was_written() {
    let server = Mailpit::start("");
    let node =
        node_with_mail_alert(&server, "--port 1025 --starttls=false --to one@example.test --to two@example.test");
    let body = format!("{}\n.\nBüro", "x".repeat(3000));
    node.qu("check add tcp 'Büro 東京' 127.0.0.1:1 --alerts mail --interval 1h");
    node.qu("check disable 'Büro 東京'");
    node.qu(&format!("alert edit mail --subject '{{{{.Check.Name}}}}\nBcc: spy@example.test' --body '{body}'"));
    node.qu("check test 'Büro 東京'");

    let message = server.api("message/latest");
    let headers = server.api("message/latest/headers");
    assert_eq!(message["Subject"], "Büro 東京 Bcc: spy@example.test");
    assert_eq!(message["Text"].as_str().unwrap().replace('\r', "").trim_end(), body);
    assert_eq!((message["To"].as_array().unwrap().len(), message["Bcc"].as_array().unwrap().len()), (2, 0));
    assert!(headers["Subject"][0].as_str().unwrap().is_ascii() && headers["Date"].is_array());
    assert_contains(headers["Message-Id"][0].as_str().unwrap(), "@quptime.invalid>");
    assert_eq!(headers["Auto-Submitted"][0], "auto-generated");
}

#[test]
fn a_login_goes_only_over_verified_starttls() {
    let accounts = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&accounts, "me:hunter2\n").unwrap();
    let server =
        Mailpit::start(&format!("{TLS} --smtp-require-starttls --smtp-auth-file {}", accounts.path().display()));
    let flags = "--port 1025 --to one@example.test --user me --password hunter2";
    let node = node_with_mail_alert(&server, flags);
    node.qu("alert test mail");
    node.qu("alert edit mail --password wrong");
    assert_contains(node.qu_error("alert test mail"), "refused the login with 535");

    let plain = Mailpit::start("--smtp-auth-accept-any --smtp-auth-allow-insecure");
    let untrusting = node_with_mail_alert(&plain, flags);
    assert_contains(untrusting.qu_error("alert test mail"), "does not offer STARTTLS");
    untrusting.qu(&format!("alert edit mail --host {}", server.ip));
    assert_contains(untrusting.qu_error("alert test mail"), "certificate");
    assert_eq!((server.verbs().len(), plain.verbs().len()), (1, 0));
}

#[test]
fn one_refused_recipient_does_not_keep_the_mail_from_the_others() {
    let server = Mailpit::start("--smtp-allowed-recipients ^one@");
    let node = node_with_mail_alert(&server, "--port 1025 --starttls=false --to typo@example.test,one@example.test");
    assert_contains(node.qu_error("alert test mail"), "1 of the recipients missed it");
    assert_eq!(server.verbs().len(), 1);
    node.qu("alert edit mail --to typo@example.test");
    assert_contains(node.qu_error("alert test mail"), "recipient typo@example.test: 550");
}
