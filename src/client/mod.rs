//! The client through which the command line and the operator call a daemon: on its control socket, or over HTTP.

mod http;
pub mod kubernetes;
mod socket;

use std::{path::PathBuf, time::Duration};

use self::http::Server;
use crate::{
    engine::state::Refusal,
    model::{Invalid, Secret},
    protocol::control::Call,
};

/// The timeout for a daemon that hangs. The daemon has a shorter one for each call, with a more specific error.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const LONG_TIMEOUT: Duration = Duration::from_secs(300);

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
pub enum ControlError {
    #[error(
        "no daemon is listening at {}; start one with `qu serve`, or set QUPTIME_SOCKET to its socket",
        .0.display()
    )]
    NoDaemon(PathBuf),
    #[error("this user may not use {}; run qu as the daemon's user", .0.display())]
    Forbidden(PathBuf),
    #[error("the daemon at {0} did not answer: {1}")]
    NoResponse(String, String),
    /// The server does not know the token, or its role does not allow the call.
    #[error("{0}")]
    Denied(String),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// Makes calls, each on a new connection.
#[derive(Clone)]
pub struct Client {
    transport: Transport,
    timeout: Duration,
}

#[derive(Clone)]
enum Transport {
    Socket(PathBuf),
    Http(Box<Server>),
}

impl Client {
    /// A client of the control socket at this path.
    pub fn new(socket: PathBuf) -> Self {
        Self { transport: Transport::Socket(socket), timeout: DEFAULT_TIMEOUT }
    }

    /// A client of the HTTP API, whose pages are at `url`.
    pub fn remote(url: &str, token: Option<Secret>) -> Result<Self, Invalid> {
        Ok(Self { transport: Transport::Http(Box::new(Server::new(url, token)?)), timeout: DEFAULT_TIMEOUT })
    }

    /// Whether it uses the HTTP API, which hands out no credentials.
    pub fn is_remote(&self) -> bool {
        matches!(self.transport, Transport::Http(_))
    }

    /// A client for calls that wait for a mail server, or transfer a whole configuration.
    pub fn with_long_timeout(&self) -> Self {
        self.with_timeout(LONG_TIMEOUT)
    }

    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, ..self.clone() }
    }

    pub async fn call<C: Call>(&self, call: C) -> Result<C::Response, ControlError> {
        match &self.transport {
            Transport::Socket(path) => socket::call(path, call.into(), self.timeout).await,
            Transport::Http(server) => server.decode(&server.call(call.into(), self.timeout).await?),
        }
    }
}
