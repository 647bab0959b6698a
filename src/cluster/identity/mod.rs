//! A node's key pair and certificate, and the list of those that it trusts.

pub mod trust;

use std::{path::Path, sync::Arc};

use jiff::Timestamp;
use rcgen::{CertificateParams, DistinguishedName, DnType, KeyPair};
use rustls::{
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::ParsedCertificate,
    sign::CertifiedKey,
};

use crate::{
    model::{Address, Fingerprint, NodeId, Peer, RaftId, Secret},
    os::files::{self, FileError},
};

const MAX_PEM_BYTES: u64 = 64 << 10;

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("the keys in {0} cannot be used: {1}; restore them, or delete the data directory and join again")]
    Unusable(String, String),
    #[error(transparent)]
    File(#[from] FileError),
}

#[derive(Clone)]
pub struct Identity {
    pub fingerprint: Fingerprint,
    pub cert_pem: String,
    pub certified_key: Arc<CertifiedKey>,
    private_pem: Secret,
}

pub fn fingerprint_of(certificate: &CertificateDer<'_>) -> Result<Fingerprint, rustls::Error> {
    Ok(Fingerprint::of_public_key(&ParsedCertificate::try_from(certificate)?.subject_public_key_info()))
}

impl Identity {
    /// An ECDSA P-256 key with a self-signed certificate. Peers pin the key, so names and dates do not matter.
    pub fn generate(node_id: &NodeId) -> Self {
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).expect("the system has a source of randomness");
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::OrganizationName, "quptime");
        params.distinguished_name.push(DnType::CommonName, node_id.as_str());
        let certificate = params.self_signed(&key).expect("any text is a valid common name");
        Self::from_pem(&key.serialize_pem(), &certificate.pem()).expect("a new key is usable")
    }

    /// `None` if `dir` holds no private key.
    pub fn load(dir: &Path) -> Result<Option<Self>, KeyError> {
        let Some(private_pem) = read_pem(&dir.join("private.pem"))? else { return Ok(None) };
        let cert_pem = read_pem(&dir.join("cert.pem"))?.unwrap_or_default();
        Self::from_pem(&private_pem, &cert_pem)
            .map(Some)
            .map_err(|why| KeyError::Unusable(dir.display().to_string(), why))
    }

    /// The private key goes last, as it is what marks the directory as complete.
    pub fn save(&self, dir: &Path) -> Result<(), FileError> {
        files::create_private_dir(dir)?;
        if let Ok(key) = KeyPair::from_pem(self.private_pem.expose()) {
            files::write(&dir.join("public.pem"), key.public_key_pem().as_bytes(), files::PUBLIC)?;
        }
        files::write(&dir.join("cert.pem"), self.cert_pem.as_bytes(), files::PUBLIC)?;
        files::write(&dir.join("private.pem"), self.private_pem.expose().as_bytes(), files::PRIVATE)
    }

    /// The key that a rotation is changing over to. It is one file, so that it is never half there.
    pub fn load_next(dir: &Path) -> Result<Option<Self>, KeyError> {
        let parse = |both: String| {
            let (private_pem, cert_pem) = both.split_at(both.find("-----BEGIN CERTIFICATE").unwrap_or(0));
            Self::from_pem(private_pem, cert_pem).map_err(|why| KeyError::Unusable(dir.display().to_string(), why))
        };
        read_pem(&dir.join("next.pem"))?.map(parse).transpose()
    }

    pub fn save_as_next(&self, dir: &Path) -> Result<(), FileError> {
        files::write(
            &dir.join("next.pem"),
            [self.private_pem.expose(), &self.cert_pem].concat().as_bytes(),
            files::PRIVATE,
        )
    }

    pub fn discard_next(dir: &Path) -> Result<(), FileError> {
        files::remove(&dir.join("next.pem"))
    }

    /// It made RSA keys, and we never do.
    pub fn is_from_go_qu(&self) -> bool {
        self.certified_key.key.algorithm() == rustls::SignatureAlgorithm::RSA
    }

    pub fn as_peer(&self, node_id: NodeId, raft_id: RaftId, advertise: Address) -> Peer {
        let (fingerprint, cert_pem) = (self.fingerprint.clone(), self.cert_pem.clone());
        Peer { node_id, raft_id, advertise, fingerprint, next_fingerprint: None, cert_pem, added_at: Timestamp::now() }
    }

    fn from_pem(private_pem: &str, cert_pem: &str) -> Result<Self, String> {
        let key = PrivateKeyDer::from_pem_slice(private_pem.as_bytes()).map_err(|_| "no private key was found")?;
        let certificate =
            CertificateDer::from_pem_slice(cert_pem.as_bytes()).map_err(|_| "no certificate was found")?;
        let fingerprint = fingerprint_of(&certificate).map_err(|why| why.to_string())?;
        let certified = CertifiedKey::from_der(vec![certificate], key, &default_provider())
            .map_err(|_| "the private key does not belong to the certificate")?;
        let (cert_pem, private_pem) = (cert_pem.to_owned(), private_pem.into());
        Ok(Self { fingerprint, cert_pem, certified_key: Arc::new(certified), private_pem })
    }
}

/// Whether a certificate in PEM holds the key with this fingerprint.
pub fn cert_has_fingerprint(cert_pem: &str, fingerprint: &Fingerprint) -> bool {
    let certificate = CertificateDer::from_pem_slice(cert_pem.as_bytes());
    certificate.is_ok_and(|certificate| fingerprint_of(&certificate).is_ok_and(|found| found == *fingerprint))
}

fn read_pem(path: &Path) -> Result<Option<String>, FileError> {
    Ok(files::read(path, MAX_PEM_BYTES)?.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;
    use rcgen::PublicKeyData;

    #[test]
    fn the_fingerprint_is_that_of_the_public_key_and_survives_the_disk() {
        let dir = tempfile::tempdir().unwrap();
        let identity = Identity::generate(&node("büro"));
        let key = KeyPair::from_pem(identity.private_pem.expose()).unwrap();
        assert_eq!(identity.fingerprint, Fingerprint::of_public_key(&key.subject_public_key_info()));

        identity.save(dir.path()).unwrap();
        identity.save_as_next(dir.path()).unwrap();
        assert_eq!(Identity::load(dir.path()).unwrap().unwrap().fingerprint, identity.fingerprint);
        assert_eq!(Identity::load_next(dir.path()).unwrap().unwrap().cert_pem, identity.cert_pem);

        std::fs::write(dir.path().join("cert.pem"), Identity::generate(&node("b")).cert_pem).unwrap();
        assert!(Identity::load(dir.path()).err().unwrap().to_string().contains("does not belong"));
    }
}
