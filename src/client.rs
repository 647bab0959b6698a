//! The client of the control socket, through which the command line and the operator call their node's daemon.

use std::{
    io::{self, ErrorKind},
    path::PathBuf,
    time::Duration,
};

use tokio::{net::UnixStream, time::timeout};

use crate::{
    engine::state::Refusal,
    model::text::root_cause,
    net::frame,
    protocol::{MAX_CONTROL_FRAME, control::Call},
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
    #[error("the daemon at {} did not answer: {}", .0.display(), .1)]
    NoResponse(PathBuf, String),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// Makes calls on a control socket, each on a new connection.
#[derive(Clone)]
pub struct Client {
    socket: PathBuf,
    timeout: Duration,
}

impl Client {
    pub fn new(socket: PathBuf) -> Self {
        Self { socket, timeout: DEFAULT_TIMEOUT }
    }

    /// A client for calls that wait for a mail server, or transfer a whole configuration.
    pub fn with_long_timeout(&self) -> Self {
        self.with_timeout(LONG_TIMEOUT)
    }

    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, ..self.clone() }
    }

    pub async fn call<C: Call>(&self, call: C) -> Result<C::Response, ControlError> {
        match timeout(self.timeout, self.exchange(call)).await {
            Ok(Ok(response)) => Ok(response?),
            Ok(Err(error)) => Err(self.classify(&error)),
            Err(_) => Err(self.classify(&ErrorKind::TimedOut.into())),
        }
    }

    async fn exchange<C: Call>(&self, call: C) -> io::Result<Result<C::Response, Refusal>> {
        let mut stream = UnixStream::connect(&self.socket).await?;
        // Under /tmp, another user may have created the socket first, in order to receive passwords.
        let user = rustix::process::geteuid();
        if !user.is_root() && stream.peer_cred()?.uid() != user.as_raw() {
            return Err(ErrorKind::PermissionDenied.into());
        }
        frame::write(&mut stream, &call.into(), MAX_CONTROL_FRAME).await?;
        frame::read(&mut stream, MAX_CONTROL_FRAME).await
    }

    fn classify(&self, error: &io::Error) -> ControlError {
        let socket = self.socket.clone();
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => ControlError::NoDaemon(socket),
            ErrorKind::PermissionDenied => ControlError::Forbidden(socket),
            _ => ControlError::NoResponse(socket, root_cause(error)),
        }
    }
}
