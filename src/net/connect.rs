//! Connecting to a host that has several addresses.

use std::{
    io::ErrorKind,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::net::TcpStream;

use super::NetError;

/// An address that stays silent this long is joined by the next, as in RFC 8305.
const HEAD_START: Duration = Duration::from_millis(250);

/// The first connection that succeeds, or else the failure of the first address. The caller sets the deadline.
pub async fn connect(addresses: &[IpAddr], port: u16) -> Result<TcpStream, NetError> {
    let dial = async |address: SocketAddr| {
        let stream = TcpStream::connect(address).await.and_then(|stream| stream.set_nodelay(true).map(|()| stream));
        stream.map_err(|error| {
            let failure = NetError::io(format_args!("connect to {address}"), &error);
            // With IPv6, the same error more often means a node that has none, and the other addresses then count.
            let is_out_of_ports = error.kind() == ErrorKind::AddrNotAvailable && address.is_ipv4();
            NetError { is_local: failure.is_local || is_out_of_ports, ..failure }
        })
    };
    if let [only] = addresses {
        return dial(SocketAddr::new(*only, port)).await;
    }
    let mut untried = addresses.iter().map(|ip| SocketAddr::new(*ip, port));
    let (mut attempts, mut failure) = (FuturesUnordered::new(), None::<NetError>);
    loop {
        attempts.extend(untried.next().map(&dial));
        tokio::select! {
            finished = attempts.next() => match finished {
                Some(Ok(stream)) => return Ok(stream),
                Some(Err(error)) if failure.is_none() || error.is_local => failure = Some(error),
                Some(Err(_)) => {}
                None => return Err(failure.unwrap_or_else(|| NetError::remote("the name has no address"))),
            },
            () = tokio::time::sleep(HEAD_START), if untried.len() > 0 => {}
        }
    }
}
