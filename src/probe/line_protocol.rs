//! One request and its response on a plain stream, as in STARTTLS, a proxy's CONNECT and the TCP probe.

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::tls_client;
use crate::net::NetError;

const MAX_RESPONSE_SIZE: u64 = 64 << 10;

/// Sends `request`, and reads until `is_complete`, the end of the stream or [`MAX_RESPONSE_SIZE`].
///
/// If the connection breaks after part of a response, that part is returned.
pub async fn send_and_read(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    request: &[u8],
    mut is_complete: impl FnMut(&[u8]) -> bool,
) -> Result<Vec<u8>, NetError> {
    let mut response = Vec::with_capacity(512);
    let exchange = async {
        stream.write_all(request).await?;
        stream.flush().await?;
        let mut stream = stream.take(MAX_RESPONSE_SIZE);
        while !is_complete(&response) && stream.read_buf(&mut response).await? > 0 {}
        std::io::Result::Ok(())
    };
    match exchange.await {
        Err(error) if response.is_empty() => Err(broken_connection(&error)),
        _ => Ok(response),
    }
}

/// Classifies an error of a stream that may have TLS.
pub fn broken_connection(error: &std::io::Error) -> NetError {
    // An error that wraps another one comes from the TLS layer.
    if error.get_ref().is_some() {
        tls_client::classify_error(error, true)
    } else {
        NetError::io("the connection broke", error)
    }
}
