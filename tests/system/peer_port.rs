//! What a client that is not a member can do on the peer port.

use std::{
    io::{Read, Write},
    net::TcpStream,
    sync::Arc,
    time::Duration,
};

use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, Error, SignatureScheme, StreamOwned,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
};
use serde_json::{Value, json};

use crate::support::{Cluster, Node, SECRET, eventually, http::Target};

#[derive(Debug)]
struct AcceptAnyServer;

impl ServerCertVerifier for AcceptAnyServer {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        panic!("the node accepted TLS 1.2")
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ECDSA_NISTP256_SHA256]
    }
}

/// A raw connection to the peer port.
struct PeerClient(StreamOwned<ClientConnection, TcpStream>);

impl PeerClient {
    /// Connects to `node`, using the keys of `keys_of`.
    fn new(node: &Node, keys_of: &Node) -> Self {
        let certificate = CertificateDer::from_pem_file(keys_of.path("keys/cert.pem")).unwrap();
        let key = PrivateKeyDer::from_pem_file(keys_of.path("keys/private.pem")).unwrap();
        let config = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
        let config = config
            .with_safe_default_protocol_versions()
            .unwrap()
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AcceptAnyServer));
        let config = Arc::new(config.with_client_auth_cert(vec![certificate], key).unwrap());
        let socket = TcpStream::connect(node.address()).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
        Self(StreamOwned::new(ClientConnection::new(config, node.ip.into()).unwrap(), socket))
    }

    /// Sends a message and returns the response, or `None` if the node closes the connection.
    fn request(&mut self, message: &Value) -> Option<Value> {
        let json = message.to_string();
        self.0.write_all(&[&(json.len() as u32).to_be_bytes(), json.as_bytes()].concat()).ok()?;
        self.receive()
    }

    fn receive(&mut self) -> Option<Value> {
        let mut length = [0; 4];
        let read = self.0.read_exact(&mut length);
        read.inspect_err(|why| assert_ne!(why.kind(), std::io::ErrorKind::WouldBlock, "the node never hung up"))
            .ok()?;
        serde_json::from_reader((&mut self.0).take(u32::from_be_bytes(length).into())).ok()
    }

    fn handshake(&mut self, purpose: Value) -> Value {
        self.request(&json!({ "versions": { "start": 1, "end": 2 }, "purpose": purpose })).unwrap()
    }
}

fn non_member() -> Node {
    let node = Node::new("stranger");
    node.qu("init");
    node
}

/// The `purpose` that `from` sends in its handshake when it connects to `to` as a member.
fn member_purpose(from: &Node, to: &Node) -> Option<Value> {
    let store = tempfile::tempdir().unwrap();
    for name in ["state.db", "state.db-wal"] {
        std::fs::copy(to.path(name), store.path().join(name)).unwrap();
    }
    let copy = rusqlite::Connection::open(store.path().join("state.db")).unwrap();
    let stored: Vec<u8> =
        copy.query_row("SELECT value FROM slots WHERE key = 'affiliation'", [], |row| row.get(0)).unwrap();
    let membership: Value = serde_json::from_slice(&stored).unwrap();
    let peers = membership["roster"]["peers"].as_array().unwrap();
    let raft_id = |node: &Node| peers.iter().find(|peer| peer["node_id"] == node.id).map(|peer| &peer["raft_id"]);
    let cluster = &membership["cluster"];
    let advertise = from.address();
    Some(
        json!({ "member": { "cluster": cluster, "from": raft_id(from)?, "to": raft_id(to)?, "advertise": advertise } }),
    )
}

#[test]
fn member_access_needs_the_key_of_a_current_member() {
    let cluster = Cluster::started(3);
    let non_member = non_member();
    eventually("a has stored the roster", || member_purpose(&cluster[2], &cluster[0]).is_some());
    let member_purpose = member_purpose(&cluster[2], &cluster[0]).unwrap();
    let counts_request = json!("counts");

    let mut impostor = PeerClient::new(&cluster[0], &non_member);
    assert_eq!(impostor.handshake(member_purpose.clone()), json!({ "Err": "wrong_key" }));
    assert_eq!(impostor.request(&counts_request), None);

    let mut member = PeerClient::new(&cluster[0], &cluster[2]);
    assert!(member.handshake(member_purpose.clone())["Ok"].is_object());
    assert!(member.request(&counts_request).is_some());
    cluster[0].qu("node remove c");
    assert_eq!(member.request(&counts_request), None);
    assert!(PeerClient::new(&cluster[0], &cluster[2]).handshake(member_purpose)["Err"]["not_member"].is_object());
}

#[test]
fn a_later_release_negotiates_the_highest_common_version() {
    let node = Node::started("a");
    let later = non_member();
    let hello = |oldest| json!({ "versions": { "start": oldest, "end": 9 }, "purpose": "token", "novelty": true });
    assert_eq!(PeerClient::new(&node, &later).request(&hello(1)).unwrap()["Ok"]["version"], 2);
    assert_eq!(
        PeerClient::new(&node, &later).request(&hello(3)).unwrap()["Err"]["version"],
        json!({ "start": 2, "end": 2 })
    );
}

#[test]
fn a_non_member_can_only_try_to_join_and_is_rate_limited() {
    let node = Node::started("a");
    let non_member = non_member();
    for (sent, answer) in
        [(json!("who_are_you"), Some("this request needs the cluster secret")), (json!("counts"), None)]
    {
        let mut client = PeerClient::new(&node, &non_member);
        assert!(client.handshake(json!("token"))["Ok"].is_object());
        assert_eq!(client.request(&sent).as_ref().map(|answer| answer["Err"]["message"].as_str().unwrap()), answer);
    }
    let future = json!({ "versions": { "start": 7, "end": 8 }, "purpose": "token" });
    assert!(PeerClient::new(&node, &non_member).request(&future).unwrap()["Err"]["version"].is_object());

    let guess =
        || PeerClient::new(&node, &non_member).handshake(json!({ "secret": { "proof": vec![0; 32] } }))["Err"].clone();
    assert_eq!(guess(), "wrong_secret");
    assert!(std::iter::repeat_with(guess).take(100).any(|denial| denial == "too_many_attempts"));
    assert_eq!((node.log().matches("refused a join").count(), node.version()), (1, 1));
}

#[test]
fn huge_frames_and_idle_connections_are_dropped_without_starving_peers() {
    let mut cluster = Cluster::started(3);
    let non_member = non_member();
    let term = cluster[0].term();
    let pid = cluster[0].process.as_ref().unwrap().pid();
    let mut oversized = PeerClient::new(&cluster[0], &non_member);
    oversized.0.write_all(&u32::MAX.to_be_bytes()).unwrap();
    assert_eq!(oversized.receive(), None);

    let mut crowd: Vec<TcpStream> = (0..700).map(|_| TcpStream::connect(cluster[0].address()).unwrap()).collect();
    // Connections are accepted in order, so a response on this one means that all the idle ones have been accepted.
    PeerClient::new(&cluster[0], &non_member).handshake(json!("token"));
    eventually("the crowd is thinned", || std::fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() < 320);
    cluster[1].kill().start().qu("check add tcp db 127.0.0.1:1");
    assert_eq!(crowd.pop().unwrap().read(&mut [0]).unwrap_or(0), 0);
    assert_eq!(cluster[0].term(), term);
}

#[test]
fn probing_the_peer_port_causes_no_election_or_log_noise() {
    let mut cluster = Cluster::started(3);
    let clock = Target::new();
    let mut joiner = Node::new("d");
    let term = cluster[0].term();
    let quiet_from = cluster[0].log().len();
    let address = cluster[0].address();
    cluster[0].qu(&format!("check add tcp port {address} --interval 100ms"));
    cluster[0].qu(&format!("check add http wrong https://{address}/ --interval 100ms"));
    cluster[0].qu(&format!("check add http clock {} --interval 100ms", clock.url));
    cluster[0].await_state("port", "up");
    clock.await_more_probes(100);

    joiner.set("CLUSTER_SECRET", SECRET).set("JOIN", address).start();
    cluster.push(joiner);
    cluster.await_converged();
    let log = cluster[0].log().split_off(quiet_from);
    assert_eq!(
        (cluster[0].term(), log.matches("check port is").count(), log.matches("WARN").count()),
        (term, 1, 0),
        "{log}"
    );
    assert!(log.lines().count() < 12, "{log}");
}
