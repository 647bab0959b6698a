//! Short exchanges of text before, or instead of, a protocol proper.

use std::net::IpAddr;

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};

use super::tls_client;
use crate::{
    model::{Reason, StartTls},
    net::NetError,
};

pub const MAX_RESPONSE_SIZE: usize = 64 << 10;
const POSTGRES_TLS_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];

/// Sends `request`, and reads until `is_complete`, the end of the stream or [`LONGEST_ANSWER`].
pub async fn send_and_read(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    request: &[u8],
    mut is_complete: impl FnMut(&[u8]) -> bool,
) -> Result<Vec<u8>, NetError> {
    let mut answer = Vec::with_capacity(512);
    let talk = async {
        stream.write_all(request).await?;
        stream.flush().await?;
        let mut stream = stream.take(MAX_RESPONSE_SIZE as u64);
        while !is_complete(&answer) && stream.read_buf(&mut answer).await? > 0 {}
        std::io::Result::Ok(())
    };
    match talk.await {
        Err(error) if answer.is_empty() && error.get_ref().is_some() => Err(tls_client::classify_error(&error, true)),
        Err(error) if answer.is_empty() => Err(NetError::io("the connection broke", &error)),
        _ => Ok(answer),
    }
}

pub fn last_line(answer: &[u8]) -> &[u8] {
    let complete = answer.strip_suffix(b"\n").unwrap_or_default();
    &complete[memchr::memrchr(b'\n', complete).map_or(0, |at| at + 1)..]
}

pub async fn start_tls(socket: &mut TcpStream, protocol: StartTls) -> Result<(), NetError> {
    let hello = match socket.local_addr().map_err(|error| NetError::io("the connection broke", &error))?.ip() {
        IpAddr::V4(ip) => format!("EHLO [{ip}]\r\n"),
        IpAddr::V6(ip) => format!("EHLO [IPv6:{ip}]\r\n"),
    };
    let smtp: fn(&[u8]) -> bool = |answer| !last_line(answer).is_empty() && last_line(answer).get(3) != Some(&b'-');
    let untagged: fn(&[u8]) -> bool = |answer| answer.ends_with(b"\n");
    let tagged: fn(&[u8]) -> bool = |answer| last_line(answer).starts_with(b"a ");
    let one_byte: fn(&[u8]) -> bool = |answer| !answer.is_empty();
    let steps = match protocol {
        StartTls::None => vec![],
        StartTls::Smtp => {
            vec![(&b""[..], smtp, "220"), (hello.as_bytes(), smtp, "250"), (b"STARTTLS\r\n", smtp, "220")]
        }
        StartTls::Imap => vec![(&b""[..], untagged, "* OK"), (b"a STARTTLS\r\n", tagged, "a OK")],
        StartTls::Postgres => vec![(&POSTGRES_TLS_REQUEST[..], one_byte, "S")],
    };
    for (request, is_complete, agreement) in steps {
        let answer = send_and_read(socket, request, is_complete).await?;
        let said = String::from_utf8_lossy(if answer.ends_with(b"\n") { last_line(&answer) } else { &answer });
        if !said.starts_with(agreement) {
            let detail =
                format_args!("the server does not agree to start TLS as {protocol}: it said {:?}", said.trim());
            return Err(NetError::new(Reason::Protocol, detail));
        }
    }
    Ok(())
}
