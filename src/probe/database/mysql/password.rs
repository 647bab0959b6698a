//! The forms in which MySQL's authentication methods send a password.

use aws_lc_rs::{
    digest::{Algorithm, SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest},
    rsa::{OAEP_SHA1_MGF1SHA1, OaepPublicEncryptingKey, PublicEncryptingKey},
};
use rustls::pki_types::{SubjectPublicKeyInfoDer, pem::PemObject};

/// The server's random challenge.
pub type Nonce = [u8; 20];

/// The proof of `mysql_native_password`.
pub fn native_proof(password: &[u8], nonce: &Nonce) -> Vec<u8> {
    proof(&SHA1_FOR_LEGACY_USE_ONLY, password, |stored| [nonce, stored].concat())
}

/// The proof of `caching_sha2_password`, which suffices if the server has the user in its cache.
pub fn sha2_proof(password: &[u8], nonce: &Nonce) -> Vec<u8> {
    proof(&SHA256, password, |stored| [stored, nonce].concat())
}

/// Masks the password's hash with a hash of the nonce and of what the server stores. No password gives no proof.
fn proof(algorithm: &'static Algorithm, password: &[u8], with_nonce: impl Fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    if password.is_empty() {
        return Vec::new();
    }
    let hash = digest(algorithm, password);
    let stored = digest(algorithm, hash.as_ref());
    xor(hash.as_ref(), digest(algorithm, &with_nonce(stored.as_ref())).as_ref())
}

/// The password itself.
pub fn terminated(password: &[u8]) -> Vec<u8> {
    [password, &[0]].concat()
}

/// The password, encrypted with the server's RSA key. `None` if the key is not valid, or too short for the password.
pub fn encrypted(password: &[u8], nonce: &Nonce, key_pem: &[u8]) -> Option<Vec<u8>> {
    let key = SubjectPublicKeyInfoDer::from_pem_slice(key_pem).ok()?;
    let key = OaepPublicEncryptingKey::new(PublicEncryptingKey::from_der(&key).ok()?).ok()?;
    let mut buffer = vec![0; key.ciphertext_size()];
    let ciphertext = key.encrypt(&OAEP_SHA1_MGF1SHA1, &xor(&terminated(password), nonce), &mut buffer, None).ok()?;
    Some(ciphertext.into())
}

/// Repeats `mask` as often as `bytes` needs.
fn xor(bytes: &[u8], mask: &[u8]) -> Vec<u8> {
    bytes.iter().zip(mask.iter().cycle()).map(|(byte, mask)| byte ^ mask).collect()
}
