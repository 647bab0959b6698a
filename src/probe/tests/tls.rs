//! Tests of how probes verify certificates and report their expiry.

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use rcgen::{BasicConstraints, Certificate, CertificateParams, DnType, IsCa, Issuer, KeyPair, date_time_ymd};
use rustls::{ServerConfig, crypto::aws_lc_rs::default_provider, pki_types::PrivateKeyDer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;

use super::*;
use crate::net::TrustRoots;

/// A name with a key. Its certificates are CA certificates, unless the name is `leaf`.
struct KeyOwner(&'static str, KeyPair);

fn key_owner(name: &'static str) -> KeyOwner {
    KeyOwner(name, KeyPair::generate().unwrap())
}

fn in_days(days: i64) -> Timestamp {
    Timestamp::now() + SignedDuration::from_hours(days * 24 + 12)
}

impl KeyOwner {
    fn params(&self, days: i64) -> CertificateParams {
        let mut params = CertificateParams::new(["127.0.0.1".into(), "shop.test".into()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, self.0);
        params.not_after = date_time_ymd(1970, 1, 1) + std::time::Duration::from_secs(in_days(days).as_second() as u64);
        params.is_ca = if self.0 == "leaf" { IsCa::NoCa } else { IsCa::Ca(BasicConstraints::Unconstrained) };
        params
    }

    fn signed_by(&self, issuer: &Self, days: i64) -> Certificate {
        self.params(days).signed_by(&self.1, &Issuer::new(issuer.params(0), &issuer.1)).unwrap()
    }

    fn acceptor(&self, chain: &[&Certificate]) -> TlsAcceptor {
        let builder =
            ServerConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
        let (chain, key) = (
            chain.iter().map(|certificate| certificate.der().clone()).collect(),
            PrivateKeyDer::try_from(self.1.serialize_der()),
        );
        Arc::new(builder.unwrap().with_no_client_auth().with_single_cert(chain, key.unwrap()).unwrap()).into()
    }

    async fn serving(&self, chain: &[&Certificate]) -> SocketAddr {
        serve(Arc::new(self.acceptor(chain).into())).await
    }
}

/// An HTTPS server whose body has no length, and which disconnects without shutting TLS down.
async fn serve(acceptor: Arc<Mutex<TlsAcceptor>>) -> SocketAddr {
    listen(move |socket| {
        let handshake = acceptor.lock().accept(socket);
        async {
            let mut stream = handshake.await?;
            let _ = stream.read(&mut [0; 4096]).await?;
            stream.write_all(b"HTTP/1.1 200 OK\r\n\r\nready").await.and(stream.flush().await)
        }
    })
    .await
}

fn trusting(root: &KeyOwner, mut options: Value) -> Value {
    options["tls_ca"] = root.signed_by(root, 999).pem().into();
    options
}

#[tokio::test]
async fn each_probe_sees_the_certificate_that_is_served_now() {
    let (root, leaf) = (key_owner("root"), key_owner("leaf"));
    let acceptor = Arc::new(Mutex::new(leaf.acceptor(&[&leaf.signed_by(&root, 3)])));
    let target = format!("https://{}/", serve(acceptor.clone()).await);
    let mut check = trusting(&root, json!({ "tls_warn_days": 7, "body_lacks": "error" }));
    (check["name"], check["type"], check["target"]) = (json!("a"), json!("http"), json!(target));
    let probe = Probe::new(serde_json::from_value(check).unwrap()).unwrap();
    probe.run(&Dns::default(), &[]).await.fails(Reason::CertExpiring, "cert expires in 3d (notAfter=");
    *acceptor.lock() = leaf.acceptor(&[&leaf.signed_by(&root, 90)]);
    assert!(probe.run(&Dns::default(), &[]).await.passes().details.tls_us > 0);
}

#[tokio::test]
async fn a_missing_intermediate_is_named_and_expiry_counts_without_verification() {
    let (root, middle, leaf) = (key_owner("root"), key_owner("middle"), key_owner("leaf"));
    let server = leaf.serving(&[&leaf.signed_by(&middle, 3)]).await;
    let url = format!("https://{server}/");
    probe_once("http", &url, trusting(&root, json!({})))
        .await
        .fails(Reason::CertUntrusted, "leaves out an intermediate");
    probe_once("tls", server, json!({ "tls_verify": true, "tls_warn_days": 1 }))
        .await
        .fails(Reason::CertUntrusted, "issuer is unknown");
    probe_once("http", &url, json!({ "tls_verify": false })).await.passes();
    probe_once("http", &url, json!({ "tls_verify": false, "degraded_days": 7 }))
        .await
        .is_degraded(Reason::CertExpiring, "expires in 3d");
    probe_once("tls", server, json!({})).await.fails(Reason::CertExpiring, "cert expires in 3d");
    probe_once("tls", server, json!({ "tls_warn_days": 2, "tcp_send": "x", "tcp_expect": "ready" })).await.passes();
}

#[tokio::test]
async fn only_the_chain_that_is_needed_counts() {
    let (root, old_root, middle, leaf) =
        (key_owner("root"), key_owner("old root"), key_owner("middle"), key_owner("leaf"));
    let (own, expired_own, crossed) =
        (leaf.signed_by(&middle, 90), leaf.signed_by(&middle, -3), root.signed_by(&old_root, -5));
    let [lasting, ending, ended] = [200, 9, -2].map(|days| middle.signed_by(&root, days));
    let shown =
        async |chain: &[&Certificate]| probe_once("tls", leaf.serving(chain).await, trusting(&root, json!({}))).await;
    shown(&[&own, &crossed, &lasting]).await.passes();
    shown(&[&own, &ending, &ended, &lasting]).await.passes();
    shown(&[&own, &ending]).await.fails(Reason::CertExpiring, "intermediate \"middle\" cert expires in 9d");
    shown(&[&own, &ended]).await.fails(Reason::CertExpired, "intermediate \"middle\" cert expired 1d ago");
    let seen = shown(&[&expired_own, &lasting]).await;
    assert!(
        seen.fails(Reason::CertExpired, "cert expired 2d ago (notAfter=").details.cert_expires.unwrap()
            < Timestamp::now()
    );
}

#[tokio::test]
async fn the_name_is_verified_and_a_self_signed_certificate_can_be_its_own_authority() {
    let appliance = key_owner("appliance");
    let own = appliance.signed_by(&appliance, 90);
    let url = format!("https://{}/", appliance.serving(&[&own]).await);
    probe_once("http", &url, json!({})).await.fails(Reason::CertUntrusted, "self-signed");
    probe_once("http", &url, json!({ "tls_ca": own.pem(), "headers": { "Host": "shop.test:1" } })).await.passes();
    let misnamed = probe_once("http", &url, json!({ "tls_ca": own.pem(), "tls_server_name": "bank.test" })).await;
    misnamed.fails(Reason::CertName, "not for bank.test, but for 127.0.0.1, shop.test");
}

#[tokio::test]
async fn a_cached_chain_is_still_checked_for_its_dates_its_name_and_its_key() {
    let (root, leaf, thief) = (key_owner("root"), key_owner("leaf"), key_owner("leaf"));
    let (own, authorities) =
        (leaf.signed_by(&root, 90), TrustRoots::custom(vec![root.signed_by(&root, 999).der().clone()]));
    let fault = |name: &'static str, days| {
        Some(authorities.verify(own.der(), &[], &name.try_into().unwrap(), in_days(days)).error?.reason)
    };
    let faults = [fault("shop.test", 0), fault("bank.test", 0), fault("shop.test", 91), fault("shop.test", 1)];
    assert_eq!(faults, [None, Some(Reason::CertName), Some(Reason::CertExpired), None]);

    let key = default_provider().key_provider.load_private_key(thief.1.serialize_der().try_into().unwrap()).unwrap();
    let stolen = rustls::sign::SingleCertAndKey::from(rustls::sign::CertifiedKey::new(vec![own.der().clone()], key));
    let builder = ServerConfig::builder_with_provider(default_provider().into()).with_safe_default_protocol_versions();
    let acceptor = Arc::new(builder.unwrap().with_no_client_auth().with_cert_resolver(Arc::new(stolen)));
    let seen = probe_once("tls", serve(Arc::new(Mutex::new(acceptor.into()))).await, trusting(&root, json!({}))).await;
    seen.fails(Reason::TlsHandshake, "BadSignature");
}
