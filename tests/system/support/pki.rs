//! Certificates for test servers.

use std::{net::Ipv4Addr, path::Path};

/// Writes a CA to `ca.pem`, and a certificate that it has signed to `cert.pem` and `key.pem`. The certificate is valid
/// for a server at `ip`, and for a client.
pub fn write(home: &Path, ip: Ipv4Addr) {
    let mut authority = rcgen::CertificateParams::default();
    authority.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, "test authority");
    let authority = rcgen::CertifiedIssuer::self_signed(authority, rcgen::KeyPair::generate().unwrap()).unwrap();
    let key = rcgen::KeyPair::generate().unwrap();
    let certificate = rcgen::CertificateParams::new([ip.to_string()]).unwrap().signed_by(&key, &authority).unwrap();
    for (name, pem) in [("ca.pem", authority.pem()), ("cert.pem", certificate.pem()), ("key.pem", key.serialize_pem())]
    {
        std::fs::write(home.join(name), pem).unwrap();
    }
}
