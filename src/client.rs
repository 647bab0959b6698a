//! One call to the daemon, on a connection of its own.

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

/// The daemon has a shorter limit of its own for each call, and a better message; this one is for a daemon that hangs.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum ControlError {
    #[error("no daemon is listening at {}; start one with `qu serve`, or set QUPTIME_SOCKET to its socket", .0.display())]
    NoDaemon(PathBuf),
    #[error("this user may not use {}; run qu as the daemon's user", .0.display())]
    Forbidden(PathBuf),
    #[error("the daemon at {} did not answer: {}", .0.display(), .1)]
    NoResponse(PathBuf, String),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

#[derive(Clone)]
pub struct Client {
    socket: PathBuf,
    timeout: Duration,
}

impl Client {
    pub fn new(socket: PathBuf) -> Self {
        Self { socket, timeout: DEFAULT_TIMEOUT }
    }

    /// For calls that wait on a mail server or move a whole configuration.
    pub fn with_long_timeout(&self) -> Self {
        Self { timeout: DEFAULT_TIMEOUT * 10, ..self.clone() }
    }

    pub async fn call<C: Call>(&self, call: C) -> Result<C::Answer, ControlError> {
        let exchange = async {
            let mut stream = UnixStream::connect(&self.socket).await?;
            // Under /tmp, another user may have made the socket first, in the hope of being sent a password.
            let me = rustix::process::geteuid();
            if !me.is_root() && stream.peer_cred()?.uid() != me.as_raw() {
                return Err(ErrorKind::PermissionDenied.into());
            }
            frame::write(&mut stream, &call.into(), MAX_CONTROL_FRAME).await?;
            frame::read::<Result<C::Answer, Refusal>>(&mut stream, MAX_CONTROL_FRAME).await
        };
        let answer = timeout(self.timeout, exchange).await.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()));
        Ok(answer.map_err(|error| self.classify(&error))??)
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
