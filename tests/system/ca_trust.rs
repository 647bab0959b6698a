//! Which certificate authorities probes and channels trust.

use std::{
    fs,
    io::{self, Read, Write},
    net::SocketAddr,
    sync::Arc,
};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{ServerConfig, ServerConnection, StreamOwned, crypto::aws_lc_rs::default_provider};
use tempfile::TempDir;

use crate::support::{
    Cluster, Node, assert_contains, eventually, loopback_listener,
    smtp::{StrictServer, Style},
};

/// A server that answers 200 to any request over TLS.
struct Https {
    address: SocketAddr,
    /// The directory with `ca.pem`.
    home: TempDir,
}

impl Https {
    /// Starts a server. A self-signed certificate is marked as a CA, as `openssl req -x509` does.
    fn start(is_self_signed: bool) -> Self {
        let listener = loopback_listener();
        let address = listener.local_addr().unwrap();
        let leaf = CertificateParams::new([address.ip().to_string()]).unwrap();
        let mut root = leaf.clone();
        root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        root.distinguished_name.push(DnType::CommonName, address.to_string());
        let root = CertifiedIssuer::self_signed(root, KeyPair::generate().unwrap()).unwrap();
        let home = tempfile::tempdir().unwrap();
        fs::write(home.path().join("ca.pem"), root.pem()).unwrap();

        let key = KeyPair::generate().unwrap();
        let leaf = leaf.signed_by(&key, &root).unwrap();
        let (certificate, key) = if is_self_signed { (root.der(), root.key()) } else { (leaf.der(), &key) };
        let config =
            ServerConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
        let config = config.unwrap().with_no_client_auth();
        let config = config.with_single_cert(vec![certificate.clone()], key.serialize_der().try_into().unwrap());
        let config = Arc::new(config.unwrap());
        let answer = move |socket| -> io::Result<()> {
            let mut stream = StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), socket);
            stream.read_exact(&mut [0; 4])?;
            stream.write_all(b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")?;
            io::copy(&mut stream, &mut io::sink()).map(drop)
        };
        std::thread::spawn(move || listener.incoming().flatten().for_each(|socket| drop(answer(socket))));
        Self { address, home }
    }

    fn url(&self) -> String {
        format!("https://{}/", self.address)
    }
}

fn ca_file(home: &TempDir) -> String {
    home.path().join("ca.pem").display().to_string()
}

fn mail_flags(server: &StrictServer) -> String {
    format!(
        "--host {} --port {} --from qu@example.test --to ops@example.test",
        server.address.ip(),
        server.address.port()
    )
}

#[test]
fn every_channel_takes_a_ca_in_place_of_the_systems() {
    let server = Https::start(false);
    let other = Https::start(true);
    let implicit = StrictServer::start(Style::ImplicitTls);
    let starttls = StrictServer::start(Style::StartTlsThenLogin);
    let mut node = Node::new("a");
    node.set("$SSL_CERT_FILE", ca_file(&server.home)).start().await_ready();
    let url = server.url();
    for (kind, flags, home) in [
        ("discord", format!("--webhook {url}"), &server.home),
        ("slack", format!("--webhook {url}"), &server.home),
        ("teams", format!("--webhook {url}"), &server.home),
        ("pagerduty", format!("--url {url} --routing-key {}", "k".repeat(32)), &server.home),
        ("alertmanager", format!("--url {url}"), &server.home),
        ("ntfy", format!("--url {url} --topic ops"), &server.home),
        ("telegram", format!("--url {url} --token 1:x --chat 1"), &server.home),
        ("webhook", format!("--url {url}"), &server.home),
        ("deadman", format!("--url {url}"), &server.home),
        ("smtp", format!("{} --tls implicit", mail_flags(&implicit)), &implicit.home),
        ("smtp", format!("{} --user me --password hunter2", mail_flags(&starttls)), &starttls.home),
    ] {
        node.qu(&format!("alert add {kind} out {flags} --ca-file {}", ca_file(&other.home)));
        assert_contains(node.qu_error("alert test out"), "certificate");
        node.qu(&format!("alert edit out --ca-file {}", ca_file(home)));
        node.qu("alert test out");
        node.qu("alert remove out");
    }
    assert_contains(node.qu_error(&format!("alert add webhook out --url {url} --ca ca.pem")), "no certificate in PEM");
}

#[test]
fn a_self_signed_certificate_is_its_own_ca_on_every_node() {
    let cluster = Cluster::started(2);
    let server = Https::start(true);
    cluster[0].qu(&format!("alert add webhook out --url {} --ca-file {}", server.url(), ca_file(&server.home)));
    eventually("the other node has it", || cluster[1].read("cluster.yaml").contains("tls_ca:"));
    cluster[1].qu("alert test out");
    cluster[1].qu("alert edit out --ca ''");
    assert_contains(cluster[1].qu_error("alert test out"), "certificate");
}

/// `tests/run` skips this module by its name if it is not run as root.
mod needs_root {
    use super::*;
    use crate::support::netns::Namespace;

    #[test]
    fn ssl_cert_file_and_dir_add_to_the_systems_roots() {
        let [public, by_file, by_directory, unknown] = [false; 4].map(Https::start);
        let mail = StrictServer::start(Style::ImplicitTls);
        let host = Namespace::new();
        host.sh(&format!(
            "mount -t tmpfs roots /etc/ssl; mkdir /etc/ssl/certs; cat {} {} >/etc/ssl/certs/ca-certificates.crt",
            ca_file(&public.home),
            ca_file(&mail.home)
        ));
        let mut node = Node::new("a");
        node.wrapper = host.wrapper().into_iter().filter(|word| word != "--net").collect();
        node.set("$SSL_CERT_FILE", ca_file(&by_file.home)).set("$SSL_CERT_DIR", by_directory.home.path().display());
        node.start().await_ready();

        for (server, state) in [(public, "up"), (by_file, "up"), (by_directory, "up"), (unknown, "down")] {
            let name = server.address.ip().to_string();
            node.qu(&format!("check add http {name} {} --interval 1s", server.url()));
            node.qu(&format!("alert add webhook {name} --url {}", server.url()));
            assert_eq!(node.try_qu(&format!("alert test {name}")).is_ok(), state == "up");
            node.await_state(&name, state);
        }
        node.qu(&format!("alert add smtp mail {} --tls implicit", mail_flags(&mail)));
        node.qu("alert test mail");
    }
}
