//! Probes of `openssl s_server` with the certificates, curves and ciphers of real appliances. curl is the oracle.

use std::{path::Path, process::Command};

use tempfile::TempDir;

use crate::support::{Node, Server, assert_contains, run};

/// The OpenSSL that serves, as a word for `sh`.
const OPENSSL: &str = "${QUPTIME_TEST_OPENSSL:-openssl}";

/// Certificates that the `openssl` command has made. `NAME.pem` has the key `NAME.key`, and `ca.pem` is a CA.
struct Certificates(TempDir);

impl Certificates {
    /// In `script`, `new NAME SUBJECT OPTION…` makes a self-signed certificate with a P-256 key unless an option says
    /// otherwise, and `v1 NAME SUBJECT CA` one of X.509 version 1.
    fn make(script: &str) -> Self {
        let functions = r#"
            ec='-newkey ec -pkeyopt ec_paramgen_curve:P-256'
            new() { name=$1 subject=$2; shift 2; case $* in *-newkey*) ;; *) set -- $ec "$@" ;; esac
                    openssl req -x509 -nodes -days 90 -subj "$subject" -keyout $name.key -out $name.pem "$@"; }
            v1() { openssl req -new -nodes $ec -subj "$2" -keyout $1.key -out $1.csr
                   case $(openssl req -help 2>&1) in *-x509v1*) openssl req -x509v1 -config /dev/null -in $1.csr \
                       -CA $3.pem -CAkey $3.key -days 90 -out $1.pem ;;
                     *) openssl x509 -req -in $1.csr -CA $3.pem -CAkey $3.key -days 90 -out $1.pem ;; esac
                   openssl x509 -in $1.pem -text | grep -q 'Version: 1'; }
            san='-addext subjectAltName=DNS:nas.shop.test'
            new ca /CN=ca"#;
        let directory = tempfile::tempdir().unwrap();
        run(Command::new("sh").args(["-ec", &format!("{functions}\n{script}")]).current_dir(&directory), "").unwrap();
        Self(directory)
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn file(&self, name: &str) -> String {
        self.path().join(name).display().to_string()
    }

    /// Starts `openssl s_server` on port 4433.
    fn serve(&self, name: &str, options: &str) -> Server {
        let directory = self.path().display();
        let server = format!("{OPENSSL} s_server -accept @IP:4433 -www -cert {name}.pem -key {name}.key {options}");
        Server::start(&format!("cd {directory}; exec {server}"), "", 4433)
    }

    /// Whether curl gets the page from `server`, as nas.shop.test.
    fn curl_accepts(&self, server: &Server, ca: &str) -> bool {
        let resolve = format!("nas.shop.test:4433:{}", server.ip);
        let mut curl = Command::new("curl");
        curl.args(["-qsf", "--noproxy", "*", "--resolve", &resolve, "--cacert", &self.file(ca)]);
        curl.arg("https://nas.shop.test:4433/").output().unwrap().status.success()
    }
}

fn probe(kind: &str, server: &Server, options: &str) -> Result<String, String> {
    Node::new("a").try_qu(&format!("probe {kind} https://{}:4433 --sni nas.shop.test {options}", server.ip))
}

#[test]
fn with_its_own_ca_a_check_trusts_the_certificates_that_curl_trusts() {
    let certificates = Certificates::make(
        "new plain /CN=NAS.shop.test
         new wildcard '/CN=*.shop.test'
         new other /CN=bank.test
         new overruled /CN=nas.shop.test -addext subjectAltName=DNS:bank.test
         new marked /CN=nas.shop.test -CA ca.pem -CAkey ca.key
         new client /CN=nas.shop.test -CA ca.pem -CAkey ca.key -addext extendedKeyUsage=clientAuth
         new namesake /CN=ca
         new limited /CN=limited -addext 'nameConstraints=critical,permitted;DNS:bank.test'
         new outside /CN=nas.shop.test -CA limited.pem -CAkey limited.key -addext basicConstraints=CA:FALSE
         v1 old /CN=nas.shop.test ca
         v1 old-outside /CN=nas.shop.test limited
         new p521 /CN=x $san -newkey ec -pkeyopt ec_paramgen_curve:P-521",
    );
    for (name, options, ca, error) in [
        ("plain", "", "plain", None),
        ("wildcard", "", "wildcard", None),
        ("marked", "", "ca", None),
        ("old", "-tls1_2", "ca", None),
        ("old", "-tls1_3", "ca", None),
        ("p521", "-tls1_2", "p521", None),
        ("plain", "-tls1_2 -groups P-521:P-256 -serverpref", "plain", None),
        ("plain", "-tls1_3 -groups P-521", "plain", None),
        ("other", "", "other", Some("not for nas.shop.test, but for bank.test")),
        ("overruled", "", "overruled", Some("not for nas.shop.test, but for bank.test")),
        ("plain", "", "ca", Some("self-signed")),
        ("client", "", "ca", Some("marked as a CA")),
        ("marked", "", "namesake", Some("marked as a CA")),
        ("old", "", "namesake", Some("version 1")),
        ("outside", "", "limited", Some("name constraints")),
        ("old-outside", "", "limited", Some("version 1")),
    ] {
        let server = certificates.serve(name, options);
        let ca = format!("{ca}.pem");
        assert_eq!(certificates.curl_accepts(&server, &ca), error.is_none(), "curl, for {name} {options} under {ca}");
        match (probe("http", &server, &format!("--ca-file {}", certificates.file(&ca))), error) {
            (Ok(_), None) => {}
            (Err(output), Some(error)) => assert_contains(output, error),
            (result, _) => panic!("{name} {options} under {ca}: {result:?}"),
        }
    }
}

#[test]
fn under_the_systems_roots_a_common_name_does_not_count() {
    let certificates =
        Certificates::make("new leaf /CN=nas.shop.test -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE");
    let server = certificates.serve("leaf", "");
    let node = Node::new("a");
    let mut command = node.command(&format!("probe http https://{}:4433 --sni nas.shop.test", server.ip));
    let error = run(command.env("SSL_CERT_FILE", certificates.file("ca.pem")), "").unwrap_err();
    assert_contains(error, "has nas.shop.test only as its common name");
}

#[test]
fn a_tls_check_reads_the_certificate_of_a_server_that_is_too_old_for_a_handshake() {
    let certificates = Certificates::make(
        "new rsa /CN=x $san -newkey rsa:2048
         new brainpool /CN=x $san -newkey ec -pkeyopt ec_paramgen_curve:brainpoolP256r1",
    );
    let no_cipher = "shares no cipher";
    for (name, options, chosen, http_error) in [
        ("rsa", "-tls1_2 -cipher AES128-GCM-SHA256", "TLS 1.2 with RSA key exchange", no_cipher),
        ("rsa", "-tls1_2 -cipher ECDHE-RSA-AES256-SHA384", "TLS 1.2 with an old cipher (suite 0xC028)", no_cipher),
        ("rsa", "-tls1_2 -cipher DHE-RSA-AES128-GCM-SHA256", "TLS 1.2 with DHE key exchange", no_cipher),
        ("rsa", "-tls1 -cipher AES128-SHA:@SECLEVEL=0 -max_send_frag 512", "TLS 1.0 with RSA", "TLS 1.1 or older"),
        ("rsa", "-tls1_1 -cipher DEFAULT:@SECLEVEL=0", "TLS 1.1 with", "TLS 1.1 or older"),
        ("brainpool", "-tls1_2 -groups brainpoolP256r1", "TLS 1.2 with a key, a curve", no_cipher),
    ] {
        let server = certificates.serve(name, options);
        let output = probe("tls", &server, "").unwrap();
        assert_contains(&output, "(89d from now)");
        assert_contains(&output, &format!("note         the server chose {chosen}"));
        assert_contains(probe("http", &server, "--verify=false").unwrap_err(), http_error);
    }

    let server = certificates.serve("rsa", "-tls1 -cipher AES128-SHA:@SECLEVEL=0");
    let [own, key, other] = ["rsa.pem", "rsa.key", "ca.pem"].map(|name| certificates.file(name));
    probe("tls", &server, &format!("--ca-file {own}")).unwrap();
    for (options, error) in [
        ("--warn-days 100".to_owned(), "cert expires in 89d"),
        (format!("--ca-file {other}"), "self-signed"),
        (format!("--ca-file {own} --sni bank.test"), "not for bank.test"),
        ("--expect HTTP".to_owned(), "can read its certificate but cannot exchange text"),
        (format!("--cert-file {own} --key-file {key}"), "cannot present a client certificate"),
    ] {
        assert_contains(Node::new("a").qu_error(&format!("probe tls {}:4433 {options}", server.ip)), error);
    }
}

#[test]
fn an_old_mail_server_is_asked_for_starttls_again() {
    let script = r#"
import socket, ssl
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.maximum_version = ssl.TLSVersion.TLSv1_2
context.set_ciphers("ECDHE-ECDSA-AES128-SHA")
context.load_cert_chain("cert.pem", "key.pem")
listener = socket.create_server(("@IP", 1143))
while True:
    try:
        client = listener.accept()[0]
        client.sendall(b"* OK ready\r\n")
        if client.recv(99) == b"a STARTTLS\r\n":
            client.sendall(b"a OK begin\r\n")
            context.wrap_socket(client, server_side=True).close()
    except OSError:
        pass"#;
    let server = Server::start("exec python3 config", script, 1143);
    let line = format!("probe tls {}:1143 --starttls imap --ca-file {}", server.ip, server.file("ca.pem"));
    assert_contains(Node::new("a").qu(&line), "the server chose TLS 1.2 with an old cipher");
}

#[test]
fn client_certificates_of_version_1_are_presented_and_each_failure_names_its_cause() {
    let certificates = Certificates::make(
        "new server /CN=x $san
         v1 old /CN=me ca
         new weak /CN=x $san -newkey rsa:1024",
    );
    let present = |certificate: &str, key: &str| {
        let [certificate, key] = [format!("{certificate}.pem"), format!("{key}.key")].map(|it| certificates.file(&it));
        format!("--verify=false --cert-file {certificate} --key-file {key}")
    };
    for version in ["-tls1_2", "-tls1_3"] {
        let server = certificates.serve("server", &format!("{version} -Verify 1 -verify_return_error -CAfile ca.pem"));
        probe("http", &server, &present("old", "old")).unwrap();
        for (options, error) in [
            ("--verify=false".to_owned(), "the server wants a client certificate"),
            (present("server", "server"), "the server refuses the client certificate"),
            (present("old", "server"), "--key is not the key of the first certificate"),
            (present("weak", "weak"), "--key is not a key that qu can use"),
        ] {
            assert_contains(probe("http", &server, &options).unwrap_err(), error);
        }
    }

    let server = certificates.serve("weak", "-cipher DEFAULT:@SECLEVEL=0");
    let error = probe("http", &server, &format!("--ca-file {}", certificates.file("weak.pem"))).unwrap_err();
    assert_contains(error, "the server's RSA key has 1024 bits");
}

#[test]
fn a_server_that_renegotiates_after_the_request_is_not_said_to_want_a_certificate() {
    let certificates = Certificates::make("new server /CN=x $san");
    // `R` on its input makes s_server renegotiate, and it sends no response. It would stop at the end of that input, so
    // `cat` keeps it open.
    let script = format!(
        "cd {}; mkfifo in out; (grep -q GET; echo R; cat 3>&1 >/dev/null) >in <out &
         exec {OPENSSL} s_server -accept @IP:4433 -cert server.pem -key server.key -tls1_2 <in >out",
        certificates.path().display()
    );
    let error = probe("http", &Server::start(&script, "", 4433), "--verify=false").unwrap_err();
    assert_contains(&error, "renegotiation, which qu does not support");
}

#[test]
fn a_server_that_asks_to_renegotiate_and_responds_anyway_is_up() {
    let certificates = Certificates::make("new server /CN=x $san");
    let server = certificates.serve("server", "-tls1_2");
    Node::new("a").qu(&format!("probe http https://{}:4433/reneg --verify=false", server.ip));
}
