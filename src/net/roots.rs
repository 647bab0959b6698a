//! The certificate authorities that targets, webhooks and mail servers are verified against.

use std::sync::{Arc, LazyLock};

use rustls::{ClientConfig, RootCertStore, client::Resumption, crypto::aws_lc_rs::default_provider};

/// The system's, or Mozilla's on a system that has none.
fn public_roots() -> Arc<RootCertStore> {
    static ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if roots.is_empty() {
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        }
        Arc::new(roots)
    });
    ROOTS.clone()
}

/// Without resumption, so that every connection sees the certificate that is served now.
pub fn public_tls() -> Arc<ClientConfig> {
    static CONFIG: LazyLock<Arc<ClientConfig>> = LazyLock::new(|| {
        let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()));
        let builder = builder.with_safe_default_protocol_versions().expect("the provider has TLS 1.2 and 1.3");
        let mut config = builder.with_root_certificates(public_roots()).with_no_client_auth();
        config.resumption = Resumption::disabled();
        Arc::new(config)
    });
    CONFIG.clone()
}
