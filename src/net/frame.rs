//! JSON behind a 4-byte big-endian length.

use std::io::{self, ErrorKind};

use serde::{Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

pub fn encode(message: &impl Serialize, limit: usize) -> io::Result<Vec<u8>> {
    let mut frame = vec![0; 4];
    serde_json::to_writer(&mut frame, message)?;
    let length = within(frame.len() - 4, limit)? as u32;
    frame[..4].copy_from_slice(&length.to_be_bytes());
    Ok(frame)
}

pub async fn send(stream: &mut (impl AsyncWrite + Unpin), frame: &[u8]) -> io::Result<()> {
    stream.write_all(frame).await?;
    stream.flush().await
}

pub async fn write(stream: &mut (impl AsyncWrite + Unpin), message: &impl Serialize, limit: usize) -> io::Result<()> {
    send(stream, &encode(message, limit)?).await
}

/// Memory grows with the bytes that arrive, not with the length that is claimed.
pub async fn read<T: DeserializeOwned>(stream: &mut (impl AsyncRead + Unpin), limit: usize) -> io::Result<T> {
    let closed = || io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed");
    let length =
        stream.read_u32().await.map_err(|why| if why.kind() == ErrorKind::UnexpectedEof { closed() } else { why })?;
    let length = within(length as usize, limit)?;
    let mut json = Vec::with_capacity(length.min(4096));
    if stream.take(length as u64).read_to_end(&mut json).await? < length {
        return Err(closed());
    }
    // serde's message could quote a secret.
    serde_json::from_slice(&json).map_err(|_| io::Error::new(ErrorKind::InvalidData, "a message was not understood"))
}

fn within(length: usize, limit: usize) -> io::Result<usize> {
    let refuse =
        || io::Error::new(ErrorKind::InvalidData, format!("a message of {length} bytes is over the limit of {limit}"));
    (length <= limit).then_some(length).ok_or_else(refuse)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_a_whole_frame_within_the_limit_is_read() {
        let frame = encode(&"secret", 100).unwrap();
        assert_eq!(read::<String>(&mut &frame[..], 8).await.unwrap(), "secret");
        assert!(read::<String>(&mut &frame[..], 7).await.unwrap_err().to_string().contains("over the limit"));
        assert_eq!(read::<String>(&mut &frame[..9], 8).await.unwrap_err().kind(), ErrorKind::UnexpectedEof);
        assert_eq!(read::<u8>(&mut &frame[..], 8).await.unwrap_err().to_string(), "a message was not understood");
        assert!(encode(&"secret", 7).is_err());
    }
}
