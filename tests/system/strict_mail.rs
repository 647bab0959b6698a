//! Mail to servers that strictly enforce the protocol.

use crate::support::{
    Node, assert_contains, eventually,
    http::{Target, serve},
    loopback_listener,
    smtp::{StrictServer, Style, access_token},
};

fn node_with_mail_alert(server: &StrictServer, flags: &str) -> Node {
    let (mut node, (host, port)) = (Node::new("a"), (server.address.ip(), server.address.port()));
    node.set("$SSL_CERT_FILE", server.home.path().join("ca.pem").display()).start().await_ready();
    node.qu(&format!(
        "alert add smtp mail --host {host} --port {port} --from qu@example.test --to ops@example.test {flags}"
    ));
    node
}

#[test]
fn each_style_of_tls_and_login_delivers_awkward_text_on_any_port() {
    for (style, flags) in [
        (Style::ImplicitTls, "--tls implicit"),
        (Style::StartTlsThenLogin, "--user me --password hunter2"),
        (Style::Plain, "--tls none --hello qu.example.test"),
    ] {
        let server = StrictServer::start(style);
        let node = node_with_mail_alert(
            &server,
            &format!("{flags} --subject 'Büro 東京\nBcc: x' --body '{}\n.\n東'", "x".repeat(3000)),
        );
        node.qu("alert test mail");
        let transcript = server.transcript();
        assert_contains(&transcript.mails[0], "Subject: =?utf-8?");
        assert!(!transcript.mails[0].contains("\nBcc:"));
        assert_eq!(transcript.commands[0] == "EHLO qu.example.test", style == Style::Plain);
    }
}

#[test]
fn opportunistic_starttls_is_used_where_it_is_offered() {
    for (style, login) in [(Style::Plain, ""), (Style::StartTlsThenLogin, "--user me --password hunter2")] {
        let server = StrictServer::start(style);
        node_with_mail_alert(&server, &format!("--tls opportunistic {login}")).qu("alert test mail");
        assert_eq!(server.transcript().commands.contains(&"STARTTLS".to_owned()), style != Style::Plain);
    }
}

#[test]
fn no_password_is_sent_where_starttls_is_missing() {
    let server = StrictServer::start(Style::Plain);
    let node = node_with_mail_alert(&server, "--user me --password hunter2");
    assert_contains(node.qu_error("alert test mail"), "does not offer STARTTLS");
    assert!(server.transcript().commands.iter().all(|command| command.starts_with("EHLO")));
}

#[test]
fn a_refused_login_shows_its_enhanced_code_and_waits_for_an_edit() {
    let server = StrictServer::start(Style::StartTlsThenLogin);
    let node = node_with_mail_alert(&server, "--user me --password wrong --default");
    let target = Target::new();
    target.fail();
    node.qu(&format!("check add http shop {} --interval 200ms", target.url));
    eventually("the failure is shown", || node.qu("alert log").contains("refused the login with 535 5.7.139"));
    // A temporary failure would have been retried twice in this time.
    target.await_more_probes(25);
    assert_eq!(server.transcript().commands.iter().filter(|command| command.starts_with("AUTH")).count(), 1);
    assert!(!node.log().contains("hunter2"));
    node.qu("alert edit mail --password hunter2");
    eventually("the mail arrives", || server.transcript().mails.len() == 1);
}

#[test]
fn only_a_local_part_outside_ascii_needs_smtputf8() {
    let old = StrictServer::start(Style::Plain);
    let node = node_with_mail_alert(&old, "--tls none --to ops@bücher.test");
    node.qu("alert test mail");
    assert!(old.transcript().commands.contains(&"RCPT TO:<ops@xn--bcher-kva.test>".to_owned()));
    node.qu("alert edit mail --to jörg@example.test");
    assert_contains(node.qu_error("alert test mail"), "does not offer SMTPUTF8");

    let new = StrictServer::start(Style::ImplicitTls);
    node_with_mail_alert(&new, "--tls implicit --to jörg@example.test").qu("alert test mail");
    assert!(new.transcript().commands.contains(&"RCPT TO:<jörg@example.test>".to_owned()));
    assert_contains(&new.transcript().mails[0], "jörg@example.test");
}

#[test]
fn oauth2_logs_in_with_client_credentials_or_a_refresh_token() {
    let endpoint = serve(loopback_listener(), |request| match request.body.as_str() {
        "grant_type=client_credentials&client_id=qu&client_secret=hunter2&scope=https%3A%2F%2Fmail.test%2F.default"
        | "grant_type=refresh_token&client_id=qu&client_secret=hunter2&refresh_token=good" => {
            (200, format!(r#"{{"access_token": "{}"}}"#, access_token()))
        }
        body if body.ends_with("refresh_token=other") => (200, r#"{"access_token": "of another user"}"#.into()),
        _ => (400, r#"{"error": "invalid_grant", "error_description": "hunter2"}"#.into()),
    });
    let server = StrictServer::start(Style::StartTlsThenLogin);
    let client = format!("--oauth2-token-url http://{endpoint}/ --oauth2-client-id qu --oauth2-client-secret hunter2");
    let node = node_with_mail_alert(&server, &format!("--user me {client} --oauth2-scopes https://mail.test/.default"));
    node.qu("alert test mail");
    node.qu("alert edit mail --oauth2-scopes '' --oauth2-refresh-token good");
    node.qu("alert test mail");
    assert_eq!(server.transcript().mails.len(), 2);
    for (token, error) in [("other", "the login with 535 5.7.8"), ("expired", "400 Bad Request (invalid_grant)")] {
        node.qu(&format!("alert edit mail --oauth2-refresh-token {token}"));
        assert!(node.qu_error("alert test mail").trim_end().ends_with(error));
    }
    assert_contains(node.qu_error("alert edit mail --password hunter2"), "takes no --password");
}
