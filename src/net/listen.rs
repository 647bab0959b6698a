//! Binding TCP listeners, and accepting connections.

use std::{
    io::{self, ErrorKind},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::NetError;
use crate::model::Reason;

const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(50);
const BACKLOG: u32 = 1024;

/// Binds a listener. `fix` ends the error message, and says what the user can do.
///
/// An unspecified address of either family means both families, as in Go qu, or IPv4 on a host without IPv6.
pub async fn listen(address: SocketAddr, fix: &str) -> Result<TcpListener, NetError> {
    bind(address).await.map_err(|error| {
        let error = NetError::io(format_args!("cannot listen on {address}"), &error);
        NetError::new(Reason::Local, format_args!("{error}; {fix}"))
    })
}

async fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    if !address.ip().is_unspecified() {
        return TcpListener::bind(address).await;
    }
    match bind_dual_stack(address.port()) {
        Err(error) if error.kind() != ErrorKind::AddrInUse => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await
        }
        result => result,
    }
}

fn bind_dual_stack(port: u16) -> io::Result<TcpListener> {
    let socket = TcpSocket::new_v6()?;
    socket2::SockRef::from(&socket).set_only_v6(false)?;
    socket.set_reuseaddr(true)?;
    socket.bind((Ipv6Addr::UNSPECIFIED, port).into())?;
    socket.listen(BACKLOG)
}

/// Retries `attempt` until it yields a connection, because a listener must survive running out of file descriptors.
pub async fn accept<T, F: Future<Output = io::Result<T>>>(mut attempt: impl FnMut() -> F) -> T {
    loop {
        match attempt().await {
            Ok(accepted) => return accepted,
            Err(_) => tokio::time::sleep(ACCEPT_RETRY_INTERVAL).await,
        }
    }
}

/// The next connection and its remote address. An IPv4-mapped address of a dual-stack listener is converted to IPv4.
pub async fn accept_tcp(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    let (socket, from) = accept(|| listener.accept()).await;
    (socket, SocketAddr::new(from.ip().to_canonical(), from.port()))
}
