//! A node's key pair and certificate, and the files that they are kept in.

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

const PRIVATE_KEY_FILE: &str = "private.pem";
const PUBLIC_KEY_FILE: &str = "public.pem";
const CERTIFICATE_FILE: &str = "cert.pem";
/// The private key and the certificate that a key rotation is changing to.
const NEXT_KEY_FILE: &str = "next.pem";
const MAX_PEM_BYTES: u64 = 64 << 10;

/// Why a node's keys could not be loaded.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    /// The directory, and what is wrong with the keys in it.
    #[error("the keys in {0} cannot be used: {1}; restore them, or delete the data directory and join again")]
    Unusable(String, String),
    #[error(transparent)]
    File(#[from] FileError),
}

/// The key pair and self-signed certificate with which a node authenticates to its peers.
#[derive(Clone)]
pub struct Identity {
    pub fingerprint: Fingerprint,
    pub cert_pem: String,
    pub certified_key: Arc<CertifiedKey>,
    private_pem: Secret,
}

/// The fingerprint of the public key in a certificate.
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

    /// Loads the identity in `dir`. Returns `None` if there is no private key.
    pub fn load(dir: &Path) -> Result<Option<Self>, KeyError> {
        let Some(private_pem) = read_pem(&dir.join(PRIVATE_KEY_FILE))? else { return Ok(None) };
        let cert_pem = read_pem(&dir.join(CERTIFICATE_FILE))?.unwrap_or_default();
        Self::from_pem(&private_pem, &cert_pem)
            .map(Some)
            .map_err(|error| KeyError::Unusable(dir.display().to_string(), error))
    }

    /// Writes the identity to `dir`. The private key goes last, because it marks the directory as complete.
    pub fn save(&self, dir: &Path) -> Result<(), FileError> {
        files::create_private_dir(dir)?;
        if let Ok(key) = KeyPair::from_pem(self.private_pem.expose()) {
            files::write(&dir.join(PUBLIC_KEY_FILE), key.public_key_pem().as_bytes(), files::PUBLIC)?;
        }
        files::write(&dir.join(CERTIFICATE_FILE), self.cert_pem.as_bytes(), files::PUBLIC)?;
        files::write(&dir.join(PRIVATE_KEY_FILE), self.private_pem.expose().as_bytes(), files::PRIVATE)
    }

    /// Loads the identity that an unfinished key rotation is changing to, if there is one.
    pub fn load_next(dir: &Path) -> Result<Option<Self>, KeyError> {
        let Some(pem) = read_pem(&dir.join(NEXT_KEY_FILE))? else { return Ok(None) };
        let (private_pem, cert_pem) = pem.split_at(pem.find("-----BEGIN CERTIFICATE").unwrap_or(0));
        Self::from_pem(private_pem, cert_pem)
            .map(Some)
            .map_err(|error| KeyError::Unusable(dir.display().to_string(), error))
    }

    /// Saves this as the identity to rotate to. Key and certificate share one file, so that the write is atomic.
    pub fn save_as_next(&self, dir: &Path) -> Result<(), FileError> {
        let pem = [self.private_pem.expose(), &self.cert_pem].concat();
        files::write(&dir.join(NEXT_KEY_FILE), pem.as_bytes(), files::PRIVATE)
    }

    pub fn discard_next(dir: &Path) -> Result<(), FileError> {
        files::remove(&dir.join(NEXT_KEY_FILE))
    }

    /// Whether Go qu generated this key. It made RSA keys, which this qu never does.
    pub fn is_from_go_qu(&self) -> bool {
        self.certified_key.key.algorithm() == rustls::SignatureAlgorithm::RSA
    }

    /// The entry for this node in a member list.
    pub fn as_peer(&self, node_id: NodeId, raft_id: RaftId, advertise: Address) -> Peer {
        Peer {
            node_id,
            raft_id,
            advertise,
            fingerprint: self.fingerprint.clone(),
            next_fingerprint: None,
            cert_pem: self.cert_pem.clone(),
            added_at: Timestamp::now(),
        }
    }

    fn from_pem(private_pem: &str, cert_pem: &str) -> Result<Self, String> {
        let key = PrivateKeyDer::from_pem_slice(private_pem.as_bytes()).map_err(|_| "no private key was found")?;
        let certificate =
            CertificateDer::from_pem_slice(cert_pem.as_bytes()).map_err(|_| "no certificate was found")?;
        let fingerprint = fingerprint_of(&certificate).map_err(|error| error.to_string())?;
        let certified = CertifiedKey::from_der(vec![certificate], key, &default_provider())
            .map_err(|_| "the private key does not belong to the certificate")?;
        Ok(Self {
            fingerprint,
            cert_pem: cert_pem.to_owned(),
            certified_key: Arc::new(certified),
            private_pem: private_pem.into(),
        })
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
    use rcgen::PublicKeyData;

    use super::*;
    use crate::fixtures::node;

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

        std::fs::write(dir.path().join(CERTIFICATE_FILE), Identity::generate(&node("b")).cert_pem).unwrap();
        assert!(Identity::load(dir.path()).err().unwrap().to_string().contains("does not belong"));
    }
}
