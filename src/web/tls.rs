//! TLS for a listener, with a certificate that is reloaded from its files.

use std::sync::Arc;

use rustls::{
    ServerConfig,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;

use super::{TlsFiles, reloaded_files::ReloadedFiles};
use crate::model::{Invalid, invalid};

/// Fails if the files cannot be used now.
pub fn load(TlsFiles { cert, key }: &TlsFiles) -> Result<ReloadedFiles<TlsAcceptor>, Invalid> {
    let acceptors = ReloadedFiles::new(vec![cert.clone(), key.clone()], |files| acceptor(&files[0], &files[1]));
    let context = |error: Invalid| error.context(format_args!("cannot serve TLS from {}", cert.display()));
    acceptors.current().map_err(context)?;
    Ok(acceptors)
}

fn acceptor(cert: &[u8], key: &[u8]) -> Result<TlsAcceptor, Invalid> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(cert).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| invalid!("it has no certificate in PEM"))?;
    let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| invalid!("the key file has no unencrypted key in PEM"))?;
    let config = ServerConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| invalid!("the key does not fit the certificate: {error}"))?;
    Ok(Arc::new(config).into())
}
