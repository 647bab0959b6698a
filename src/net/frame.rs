//! Message framing for peers and the control socket: a 4-byte big-endian length, then that many bytes of JSON.

use std::io::{self, ErrorKind};

use serde::{Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const HEADER_BYTES: usize = 4;

/// The frame of a message. Fails if its JSON is longer than `limit`.
pub fn encode(message: &impl Serialize, limit: usize) -> io::Result<Vec<u8>> {
    let mut frame = vec![0; HEADER_BYTES];
    serde_json::to_writer(&mut frame, message)?;
    let length = frame.len() - HEADER_BYTES;
    check_length(length, limit)?;
    frame[..HEADER_BYTES].copy_from_slice(&(length as u32).to_be_bytes());
    Ok(frame)
}

/// Writes and flushes a frame that [`encode`] made.
pub async fn send(stream: &mut (impl AsyncWrite + Unpin), frame: &[u8]) -> io::Result<()> {
    stream.write_all(frame).await?;
    stream.flush().await
}

/// Encodes and sends a message.
pub async fn write(stream: &mut (impl AsyncWrite + Unpin), message: &impl Serialize, limit: usize) -> io::Result<()> {
    send(stream, &encode(message, limit)?).await
}

/// Reads one message. Memory grows with the bytes that arrive, not with the length that the header claims.
pub async fn read<T: DeserializeOwned>(stream: &mut (impl AsyncRead + Unpin), limit: usize) -> io::Result<T> {
    let length = match stream.read_u32().await {
        Ok(length) => length as usize,
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Err(closed()),
        Err(error) => return Err(error),
    };
    check_length(length, limit)?;
    let mut json = Vec::with_capacity(length.min(4096));
    if stream.take(length as u64).read_to_end(&mut json).await? < length {
        return Err(closed());
    }
    // serde's message could quote a secret.
    serde_json::from_slice(&json).map_err(|_| io::Error::new(ErrorKind::InvalidData, "a message was not understood"))
}

fn closed() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed")
}

fn check_length(length: usize, limit: usize) -> io::Result<()> {
    if length > limit {
        let message = format!("a message of {length} bytes is over the limit of {limit}");
        return Err(io::Error::new(ErrorKind::InvalidData, message));
    }
    Ok(())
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
