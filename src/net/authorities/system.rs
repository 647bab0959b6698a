//! Reads the host's root certificates, and those that `SSL_CERT_FILE` and `SSL_CERT_DIR` add to them.
//!
//! rustls-native-certs would let those variables replace the system's roots, so that adding one private CA would break
//! every public site.

use std::{env, ffi::OsStr, path::Path};

use rustls::pki_types::CertificateDer;
use rustls_native_certs::load_certs_from_paths;
use tracing::warn;

/// Where distributions keep their bundle. The first that exists is used.
const BUNDLES: [&str; 6] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/pki/tls/cacert.pem",
    "/etc/ssl/cert.pem",
];
const DIRECTORIES: [&str; 2] = ["/etc/ssl/certs", "/etc/pki/tls/certs"];

type Certificates = Vec<CertificateDer<'static>>;

/// The roots that are trusted where a check or an alert names no CA of its own.
pub struct SystemRoots {
    /// Without duplicates.
    pub certificates: Certificates,
    /// Whether the host has any roots, not counting those that the variables add.
    pub has_store: bool,
}

impl SystemRoots {
    pub fn read() -> Self {
        let bundle = BUNDLES.into_iter().map(Path::new).find(|bundle| bundle.exists());
        let mut certificates = load_certs_from_paths(bundle, None).certs;
        certificates.extend(DIRECTORIES.into_iter().flat_map(in_directory));
        let has_store = !certificates.is_empty();

        certificates.extend(added_by("SSL_CERT_FILE", |file| load_certs_from_paths(Some(file.as_ref()), None).certs));
        certificates.extend(added_by("SSL_CERT_DIR", |list| env::split_paths(list).flat_map(in_directory).collect()));
        certificates.sort_unstable_by(|a, b| a.as_ref().cmp(b.as_ref()));
        certificates.dedup();
        Self { certificates, has_store }
    }
}

fn in_directory(directory: impl AsRef<Path>) -> Certificates {
    load_certs_from_paths(None, Some(directory.as_ref())).certs
}

/// The certificates that an environment variable names. Warns if it is set and yields none.
fn added_by(variable: &str, read: impl FnOnce(&OsStr) -> Certificates) -> Certificates {
    let Some(value) = env::var_os(variable).filter(|value| !value.is_empty()) else { return Vec::new() };
    let certificates = read(&value);
    if certificates.is_empty() {
        warn!(%variable, "the variable names no certificate that can be read");
    }
    certificates
}
