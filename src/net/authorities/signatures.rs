//! Verifies signatures by a certificate's public key alone, so that the certificate may be of X.509 version 1.

use rustls::{
    CertificateError, DigitallySignedStruct, Error, SignatureScheme,
    client::danger::HandshakeSignatureValid,
    crypto::{self, verify_tls13_signature_with_raw_key},
    pki_types::{CertificateDer, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer},
};
use webpki::RawPublicKeyEntity;
use x509_parser::{certificate::X509Certificate, parse_x509_certificate, public_key::PublicKey};

use super::PROVIDER;

const MIN_RSA_BITS: usize = 2048;

type SignatureResult = Result<HandshakeSignatureValid, Error>;

/// The schemes with which a server may sign its handshake.
pub fn signature_schemes() -> Vec<SignatureScheme> {
    PROVIDER.signature_verification_algorithms.supported_schemes()
}

/// Verifies that the holder of the key of `leaf` has signed a TLS 1.2 handshake.
pub fn verify_tls12_signature(
    message: &[u8],
    leaf: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
) -> SignatureResult {
    let supported = &PROVIDER.signature_verification_algorithms;
    crypto::verify_tls12_signature(message, leaf, signed, supported).or_else(|error| {
        let key = version_1_key(leaf, error)?;
        let of_scheme = supported.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        if of_scheme.is_some_and(|(_, algorithms)| is_signed(&key, algorithms, message, signed.signature())) {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    })
}

/// Verifies that the holder of the key of `leaf` has signed a TLS 1.3 handshake.
pub fn verify_tls13_signature(
    message: &[u8],
    leaf: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
) -> SignatureResult {
    let supported = &PROVIDER.signature_verification_algorithms;
    crypto::verify_tls13_signature(message, leaf, signed, supported)
        .or_else(|error| verify_tls13_signature_with_raw_key(message, &version_1_key(leaf, error)?, signed, supported))
}

/// Whether the key of `issuer` has signed `certificate`.
pub(super) fn has_signed(issuer: &X509Certificate<'_>, certificate: &X509Certificate<'_>) -> bool {
    is_signed(
        &issuer.public_key().raw.into(),
        PROVIDER.signature_verification_algorithms.all,
        certificate.tbs_certificate.as_ref(),
        &certificate.signature_value.data,
    )
}

fn is_signed(
    key: &SubjectPublicKeyInfoDer<'_>,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    message: &[u8],
    signature: &[u8],
) -> bool {
    let Ok(key) = RawPublicKeyEntity::try_from(key) else { return false };
    algorithms.iter().any(|algorithm| key.verify_signature(*algorithm, message, signature).is_ok())
}

/// The key of `leaf`, if rustls gave `error` only because of the certificate's version. Otherwise the error's cause.
fn version_1_key<'a>(leaf: &'a CertificateDer<'_>, error: Error) -> Result<SubjectPublicKeyInfoDer<'a>, Error> {
    let Ok((_, certificate)) = parse_x509_certificate(leaf) else { return Err(error) };
    if let Ok(PublicKey::RSA(key)) = certificate.public_key().parsed()
        && let bits @ 1..MIN_RSA_BITS = key.key_size()
    {
        return Err(Error::General(format!(
            "the server's RSA key has {bits} bits, and qu verifies only keys of {MIN_RSA_BITS} bits or more"
        )));
    }
    if super::is_version_1(&certificate) { Ok(certificate.tbs_certificate.subject_pki.raw.into()) } else { Err(error) }
}
