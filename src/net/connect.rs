//! Connecting to a host that has several addresses.

use std::{
    io::ErrorKind,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::net::TcpStream;

use super::NetError;
use crate::model::Reason;

/// An address that stays silent this long is joined by the next, as in RFC 8305.
const HEAD_START: Duration = Duration::from_millis(250);

/// The caller sets the deadline.
pub async fn connect(addresses: &[IpAddr], port: u16) -> Result<TcpStream, NetError> {
    dial_any(addresses, port).await.map(|(stream, _)| stream)
}

/// The same, with the address that answered.
pub async fn dial_any(addresses: &[IpAddr], port: u16) -> Result<(TcpStream, IpAddr), NetError> {
    match addresses {
        [only] => dial(SocketAddr::new(*only, port)).await,
        several => Box::pin(first_success(several.to_vec(), HEAD_START, |ip| dial(SocketAddr::new(ip, port)))).await,
    }
}

async fn dial(address: SocketAddr) -> Result<(TcpStream, IpAddr), NetError> {
    let stream = TcpStream::connect(address).await.and_then(|stream| stream.set_nodelay(true).map(|()| stream));
    stream.map(|stream| (stream, address.ip())).map_err(|error| {
        let failure = NetError::io(format_args!("connect to {address}"), &error);
        // With IPv6, the same error more often means a node that has none, and the other addresses then count.
        let is_out_of_ports = error.kind() == ErrorKind::AddrNotAvailable && address.is_ipv4();
        if is_out_of_ports { failure.blaming(Reason::Local) } else { failure }
    })
}

/// Starts each attempt when the one before has failed, or has had its head start. If all fail, the first failure counts.
pub async fn first_success<C, T, F: Future<Output = Result<T, NetError>>>(
    choices: Vec<C>,
    head_start: Duration,
    attempt: impl Fn(C) -> F,
) -> Result<T, NetError> {
    let (mut untried, mut attempts, mut failure) = (choices.into_iter(), FuturesUnordered::new(), None::<NetError>);
    loop {
        attempts.extend(untried.next().map(&attempt));
        tokio::select! {
            finished = attempts.next() => match finished {
                Some(Ok(success)) => return Ok(success),
                Some(Err(error)) if failure.is_none() || error.is_local() => failure = Some(error),
                Some(Err(_)) => {}
                None => return Err(failure.unwrap_or_else(|| NetError::new(Reason::Dns, "there is no address to try"))),
            },
            () = tokio::time::sleep(head_start), if untried.len() > 0 => {}
        }
    }
}
