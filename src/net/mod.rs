//! What every use of the network shares: names, connections, public roots and frames.

mod authorities;
mod connect;
mod discover;
mod dns;
pub mod frame;
mod lobby;
mod nameservers;

use std::{fmt, io, net::SocketAddr, time::Duration};

use rustix::{
    io::Errno,
    process::{Resource, Rlimit, getrlimit, setrlimit},
};
use tokio::net::TcpListener;

pub use self::{
    authorities::{Authorities, Examination, Validity},
    connect::{connect, dial_any, first_success},
    discover::Found,
    dns::Dns,
    lobby::Lobby,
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
    pub fn blaming(self, reason: Reason) -> Self {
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

pub async fn listen(address: SocketAddr, way_out: &str) -> Result<TcpListener, NetError> {
    let failed = |error| NetError::io(format_args!("cannot listen on {address}"), &error);
    TcpListener::bind(address)
        .await
        .map_err(|error| NetError::new(Reason::Local, format_args!("{}; {way_out}", failed(error))))
}

/// Raises the limit on descriptors as far as it goes, and says how many probes may run at once within it.
pub fn most_probes() -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    // The other half is for peers, alerts, the store, and probes that try two addresses at once.
    (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 2).clamp(32, 16_384) as usize
}
