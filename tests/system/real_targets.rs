//! `qu probe` against real servers.

use std::process::Command;

use crate::{
    mail::TLS,
    support::{Node, Server, assert_contains, eventually, mailpit::Mailpit, run},
};

/// Runs each probe, and asserts that its output contains the given text, or its error if the text starts with `error:
/// `.
#[track_caller]
fn assert_probes(probes: &[(String, &str)]) {
    let node = Node::new("a");
    for (line, part) in probes {
        match part.strip_prefix("error: ") {
            Some(cause) => assert_contains(node.qu_error(&format!("probe {line}")), cause),
            None => assert_contains(node.qu(&format!("probe {line}")), part),
        }
    }
}

const UP: &str = "result       up\n";

#[test]
fn nginx_in_both_versions_with_client_certificates_old_ciphers_and_a_proxy() {
    let config = r#"
        daemon off; master_process off; pid pid; events {}
        http {
          client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
          access_log off; gzip on; gzip_types *; gzip_min_length 0; ssl_certificate cert.pem; ssl_certificate_key key.pem;
          ssl_protocols TLSv1.2 TLSv1.3; ssl_client_certificate ca.pem;
          server { listen @IP:8080; listen @IP:8081 http2; listen @IP:8443 ssl http2; listen @IP:8444 ssl;
                   return 200 '{"via": "$server_protocol", "host": "$host", "method": "$request_method"}'; }
          server { listen @IP:8445 ssl; ssl_verify_client on; return 200; }
          server { listen @IP:8446 ssl; ssl_protocols TLSv1.2; ssl_ciphers ECDHE-ECDSA-AES128-SHA; return 200; }
        }"#;
    let nginx = Server::start("exec nginx -p . -c config -e log", config, 8446);
    let proxy = Server::start("exec tinyproxy -d -c config", "Listen @IP\nPort 3128\nBasicAuth me hunter2\n", 3128);
    let socks = Server::start("exec microsocks -i @IP -u me -P hunter@2", "", 1080);
    let ip = nginx.ip;
    let ca = format!("--ca-file {}", nginx.file("ca.pem"));
    let client_certificate = format!("--cert-file {} --key-file {}", nginx.file("cert.pem"), nginx.file("key.pem"));
    let [proxy_with_login, proxy_without_login] =
        ["me:hunter2@", ""].map(|login| format!("--proxy http://{login}{}:3128", proxy.ip));
    assert_probes(&[
        (
            format!(
                "http http://{ip}:8080 --method PUT --body x --expect-json '$.method == PUT' --expect-header 'Content-Encoding == gzip'"
            ),
            UP,
        ),
        (
            format!(
                "http http://{ip}:8081 --http-version http2 --header Host=shop.test --body-regex HTTP/2.*shop.test"
            ),
            UP,
        ),
        (format!("http https://{ip}:8443 {ca} --body-match HTTP/1.1"), "\ntls  "),
        (format!("http https://{ip}:8443 {ca} --http-version auto --body-match HTTP/2"), "certificate  expires 4096-"),
        (format!("http https://{ip}:8444 {ca} --http-version auto --body-match HTTP/1.1"), UP),
        (format!("http https://{ip}:8444 {ca} --http-version http2"), "error: does not offer"),
        (format!("http https://{ip}:8443"), "error: issuer is unknown"),
        (format!("http https://{ip}:8443 --verify=false -o json"), "\"tls_us\""),
        (format!("http https://{ip}:8445 {ca}"), "error: status 400"),
        (format!("http https://{ip}:8445 {ca} {client_certificate}"), UP),
        (format!("http https://{ip}:8446 {ca}"), "error: shares no cipher or version with qu"),
        (format!("http https://{ip}:8080 {ca}"), "error: does not speak TLS"),
        (format!("http http://{ip}:8080 {proxy_with_login} --expect-header 'Via contains tinyproxy'"), UP),
        (format!("http https://{ip}:8443 {ca} {proxy_with_login} --http-version http2"), UP),
        (format!("http https://{ip}:8443 {ca} {proxy_without_login}"), "error: the proxy answered 407"),
        (format!("http http://{ip}:8080 --proxy socks5://me:hunter%402@{}", socks.ip), UP),
        (format!("http https://{ip}:8443 {ca} --proxy socks5h://me:hunter%402@{}:1080", socks.ip), UP),
        (
            format!("http http://localhost:1 --proxy socks5://me:hunter%402@{}", socks.ip),
            "error: the proxy: Connection refused",
        ),
        (
            format!("http http://{ip}:8080 --proxy socks5://me:wrong@{}", socks.ip),
            "error: the proxy: Password auth failure",
        ),
        (format!("http http://{ip}:8080 --proxy socks5://{}", socks.ip), "error: the proxy: No acceptable auth"),
        (format!("tcp {ip}:8080 --send 'GET / HTTP/1.0\n\n' --expect '200 OK'"), UP),
        (format!("tls https://{ip}:8443/any {ca}"), UP),
    ]);
}

#[test]
fn dnsmasq_answers_every_record_type_and_works_as_the_clusters_resolver() {
    // Three kilobytes, which do not fit into a datagram.
    let long: String =
        (0..12).map(|part| format!("txt-record=long.test,{part}{},end{part}\n", "x".repeat(240))).collect();
    let config = format!(
        "listen-address=@IP\nport=5353\nbind-interfaces\nno-resolv\nno-hosts\npid-file=\nlocal=/test/\n\
         host-record=shop.test,127.0.0.15,::1\nhost-record=xn--mnchen-3ya.test,127.0.0.1\ncname=www.test,shop.test\n\
         mx-host=shop.test,mail.test,10\nmx-host=shop.test,spare.test,20\ntxt-record=_dmarc.shop.test,v=DMARC1\n\
         {long}srv-host=_qu._tcp.test,shop.test,9901,1,2\ncaa-record=shop.test,0,issue,ca.test\n\
         dns-rr=zone.test,2,026e73047465737400\n"
    );
    let server = Server::start("exec dnsmasq --keep-in-foreground --conf-file=config", &config, 5353);
    let probes = [
        ("shop.test --expect 127.0.0.1", UP),
        ("shop.test --answer 127.0.0.1", "error: no answer is \"127.0.0.1\" (got 127.0.0.15)"),
        ("shop.test. --record AAAA --answer 0:0:0:0:0:0:0:1", UP),
        ("münchen.test --answer 127.0.0.1", UP),
        ("www.test --answer 127.0.0.15", UP),
        ("www.test --record cname --answer Shop.test", UP),
        ("shop.test --record cname --expect shop.test.", UP),
        ("shop.test --record mx --expect '10 MAIL.test.'", UP),
        ("shop.test --record mx --answer '10 mail.test'", "error: the answer \"20 spare.test\" is not expected"),
        (
            "shop.test --record mx --expect other",
            "error: no answer contains \"other\" (got 10 mail.test., 20 spare.test.)",
        ),
        ("_dmarc.shop.test --record txt --answer v=DMARC1", UP),
        ("long.test --record txt --expect xend0", UP),
        ("long.test --record txt --expect xend11", UP),
        ("_qu._tcp.test --record srv --answer '1 2 9901 shop.test'", UP),
        ("shop.test --record caa --answer '0 issue \"ca.test\"'", UP),
        ("zone.test --record ns --answer ns.test", UP),
        ("shop.test --record txt", "error: the name has no txt record"),
        ("gone.test", "error: no such host"),
    ];
    assert_probes(&probes.map(|(line, part)| (format!("dns {line} --resolver {}:5353", server.ip), part)));

    let mut node = Node::new("a");
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    node.set("DNS_SERVERS", format!("{}:1", server.ip)).start().await_ready();
    node.qu(&format!(
        "check add tcp shop münchen.test:{} --interval 300ms --timeout 1s",
        listener.local_addr().unwrap().port()
    ));
    node.await_state("shop", "down");
    let both = format!("{0}:1, {0}:5353", server.ip);
    assert_eq!(
        node.qu(&format!("cluster resolvers set '{both}'")),
        format!("cluster resolvers set to {both} (cluster version now 3)\n")
    );
    node.await_state("shop", "up");
    assert_eq!(node.stop().qu("cluster resolvers show"), both.replace(", ", "\n") + "\n");
}

#[test]
fn whatever_dig_prints_can_be_pasted_as_the_expected_answers() {
    let config = format!(
        "listen-address=@IP\nport=5353\nbind-interfaces\nno-resolv\nno-hosts\npid-file=\nlocal=/test/\n\
         host-record=shop.test,127.0.0.15,::ffff:192.0.2.1\ncname=www.test,edge.test\ncname=edge.test,shop.test\n\
         mx-host=shop.test,mail.test,10\nmx-host=shop.test,spare.test,20\ndns-rr=nomail.test,15,000000\n\
         txt-record=shop.test,\"v=spf1 -all\"\ntxt-record=shop.test,\"say \\\"hi\\\"; a\\\\b\"\n\
         dns-rr=bytes.test,16,0361c3a400\ntxt-record=dkim.test,\"v=DKIM1; p={0}\",{0}\n\
         srv-host=_qu._tcp.test,shop.test,9901,1,2\ncaa-record=shop.test,0,issue,\"ca.test; id=1\"\n",
        "k".repeat(240)
    );
    let server = Server::start("exec dnsmasq --keep-in-foreground --conf-file=config", &config, 5353);
    let node = Node::new("a");
    for (name, record) in [
        ("www.test", "a"),
        ("shop.test", "aaaa"),
        ("www.test", "cname"),
        ("shop.test", "mx"),
        ("nomail.test", "mx"),
        ("shop.test", "txt"),
        ("bytes.test", "txt"),
        ("dkim.test", "txt"),
        ("_qu._tcp.test", "srv"),
        ("shop.test", "caa"),
    ] {
        let at = format!("@{}", server.ip);
        let printed = run(Command::new("dig").args(["-r", "+short", "-p", "5353", &at, name, record]), "").unwrap();
        let lines: Vec<&str> = printed.lines().collect();
        let probe = |flag: &str, values: &[&str]| {
            let mut command =
                node.command(&format!("probe dns {name} --record {record} --resolver {}:5353", server.ip));
            run(command.args(values.iter().flat_map(|value| [flag, value])), "")
        };
        assert_contains(probe("--answer", &[&printed]).unwrap(), UP);
        assert_contains(probe("--answer", &lines).unwrap(), UP);
        assert_contains(probe("--expect", &lines[..1]).unwrap(), UP);
        assert_contains(probe("--answer", &[&printed, "other"]).unwrap_err(), "no answer is \"other\"");
        if lines.len() > 1 {
            assert_contains(probe("--answer", &lines[..1]).unwrap_err(), "is not expected");
        }
    }
}

#[test]
fn mail_and_database_servers_show_their_certificates_after_starttls() {
    let mail = Mailpit::start(TLS);
    let script = r#"
        chmod 600 key.pem; as=
        if [ "$(id -u)" = 0 ]; then chown -R nobody .; as="setpriv --reuid nobody --regid nogroup --clear-groups"; fi
        $as initdb --no-sync -D data
        exec $as postgres -D data -h @IP -k "$PWD" -c ssl=on -c "ssl_cert_file=$PWD/cert.pem" -c "ssl_key_file=$PWD/key.pem""#;
    let postgres = Server::start(script, "", 5432);
    let imap = r#"
import socket, ssl
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("cert.pem", "key.pem")
listener = socket.create_server(("@IP", 1143))
while True:
    try:
        client = listener.accept()[0]
        client.sendall(b"* OK [CAPABILITY IMAP4rev1 STARTTLS] ready\r\n")
        tag, command = client.recv(99).split(b" ")
        assert command == b"STARTTLS\r\n"
        client.sendall(b"* an untagged line\r\n" + tag + b" OK begin\r\n")
        context.wrap_socket(client, server_side=True).close()
    except (OSError, ValueError):
        pass"#;
    let imap = Server::start("exec python3 config", imap, 1143);
    assert_probes(&[
        (
            format!("tls {}:1025 --starttls smtp --ca-file {}/ca.pem", mail.ip, mail.home.path().display()),
            "certificate  expires",
        ),
        (
            format!("tls {} --starttls postgres --ca-file {}", postgres.ip, postgres.file("ca.pem")),
            "certificate  expires",
        ),
        (format!("tls {}:1143 --starttls imap", imap.ip), "certificate  expires"),
        (format!("tls {}:1025 --starttls imap", mail.ip), "error: does not agree to start TLS as imap"),
    ]);
}

#[test]
fn etcd_answers_the_grpc_health_check_in_plain_and_over_tls() {
    let urls = "http://@IP:2379,https://@IP:2479";
    let script = format!(
        "exec etcd --listen-client-urls {urls} --advertise-client-urls {urls} --listen-peer-urls http://@IP:2380 \
         --cert-file cert.pem --key-file key.pem --trusted-ca-file ca.pem --client-cert-auth"
    );
    let etcd = Server::start(&script, "", 2479);
    let ip = etcd.ip;
    let ca = format!("--ca-file {}", etcd.file("ca.pem"));
    eventually("etcd serves", || Node::new("a").try_qu(&format!("probe grpc {ip}:2379")).is_ok());
    assert_probes(&[
        (format!("grpc {ip}:2379 --service other"), "error: the server does not know the service"),
        (
            format!(
                "grpc {ip}:2479 --tls {ca} --cert-file {} --key-file {}",
                etcd.file("cert.pem"),
                etcd.file("key.pem")
            ),
            UP,
        ),
        (format!("grpc {ip}:2479 {ca}"), "error: TLS options have no effect without --tls"),
        (format!("http https://{ip}:2479/health {ca}"), "error: client certificate"),
    ]);
}
