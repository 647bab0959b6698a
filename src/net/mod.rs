//! What every use of the network shares: names, connections, public roots and frames.

mod authorities;
mod connect;
mod connection_limit;
mod dns;
pub mod frame;
mod hosts;
mod nameservers;

use std::{
    fmt, io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use rustix::{
    io::Errno,
    process::{Resource, Rlimit, getrlimit, setrlimit},
};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

pub use self::{
    authorities::{ChainVerification, TrustRoots, Validity},
    connect::Addresses,
    connection_limit::ConnectionLimit,
    dns::Dns,
    nameservers::{ping_resolver, system_resolvers},
};
use crate::model::{Reason, text::root_cause};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub struct NetError {
    pub detail: String,
    pub reason: Reason,
}

impl NetError {
    pub fn new(reason: Reason, detail: impl fmt::Display) -> Self {
        Self { detail: detail.to_string(), reason }
    }

    pub fn io(doing: impl fmt::Display, error: &io::Error) -> Self {
        let reason = match Errno::from_io_error(error) {
            Some(Errno::MFILE | Errno::NFILE | Errno::NOBUFS | Errno::NOMEM | Errno::NOSPC) => Reason::Local,
            Some(Errno::CONNREFUSED) => Reason::Refused,
            Some(Errno::TIMEDOUT) => Reason::Timeout,
            Some(Errno::CONNRESET | Errno::PIPE | Errno::CONNABORTED) | None => Reason::Closed,
            Some(_) => Reason::Unreachable,
        };
        let mut cause = root_cause(error);
        if error.raw_os_error().is_some() {
            cause = cause.to_lowercase();
        }
        Self { detail: format!("{doing}: {cause}"), reason }
    }

    /// This node has run out of something, which says nothing about the other side.
    pub fn is_local(&self) -> bool {
        self.reason == Reason::Local
    }

    /// A fault of this node stays one.
    pub fn with_reason(self, reason: Reason) -> Self {
        if self.is_local() { self } else { Self { reason, ..self } }
    }
}

/// The next connection. Running out of descriptors is waited out, since a listener must outlive it.
pub async fn accept<T, F: Future<Output = io::Result<T>>>(mut attempt: impl FnMut() -> F) -> T {
    loop {
        match attempt().await {
            Ok(accepted) => return accepted,
            Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    }
}

/// An unspecified address of either family stands for both, as it did in Go qu, or for IPv4 on a host without IPv6.
pub async fn listen(address: SocketAddr, way_out: &str) -> Result<TcpListener, NetError> {
    let failed = |error| NetError::io(format_args!("cannot listen on {address}"), &error);
    let listener = match address.ip().is_unspecified().then(|| listen_on_both(address.port())) {
        None => TcpListener::bind(address).await,
        Some(Err(why)) if why.kind() != io::ErrorKind::AddrInUse => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await
        }
        Some(both) => both,
    };
    listener.map_err(|error| NetError::new(Reason::Local, format_args!("{}; {way_out}", failed(error))))
}

fn listen_on_both(port: u16) -> io::Result<TcpListener> {
    let socket = TcpSocket::new_v6()?;
    socket2::SockRef::from(&socket).set_only_v6(false)?;
    socket.set_reuseaddr(true)?;
    socket.bind((Ipv6Addr::UNSPECIFIED, port).into())?;
    socket.listen(1024)
}

/// The next connection and its caller, whose IPv4 address a listener for both families reports as an IPv6 one.
pub async fn accept_tcp(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    let (socket, from) = accept(|| listener.accept()).await;
    (socket, SocketAddr::new(from.ip().to_canonical(), from.port()))
}

/// Raises the limit on descriptors as far as it goes, and says how many probes may run at once within it.
pub fn max_concurrent_probes() -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    // The other half is for peers, alerts, the store, and probes that try two addresses at once.
    (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 2).clamp(32, 16_384) as usize
}
