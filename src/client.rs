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
    protocol::{CONTROL_FRAME_LIMIT, control::Call},
};

/// The daemon has a shorter limit of its own for each call, and a better message; this one is for a daemon that hangs.
const USUAL_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum ControlError {
    #[error("no daemon is listening at {}; start one with `qu serve`, or set QUPTIME_SOCKET to its socket", .0.display())]
    NoDaemon(PathBuf),
    #[error("this user may not use {}; run qu as the daemon's user", .0.display())]
    Forbidden(PathBuf),
    #[error("the daemon at {} did not answer: {}", .0.display(), .1)]
    Broken(PathBuf, String),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

#[derive(Clone)]
pub struct Client {
    socket: PathBuf,
    patience: Duration,
}

impl Client {
    pub fn new(socket: PathBuf) -> Self {
        Self { socket, patience: USUAL_PATIENCE }
    }

    /// For calls that wait on a mail server or move a whole configuration.
    pub fn patient(&self) -> Self {
        Self { patience: USUAL_PATIENCE * 10, ..self.clone() }
    }

    pub async fn call<C: Call>(&self, call: C) -> Result<C::Answer, ControlError> {
        let exchange = async {
            let mut stream = UnixStream::connect(&self.socket).await?;
            // Under /tmp, another user may have made the socket first, in the hope of being sent a password.
            let me = rustix::process::geteuid();
            if !me.is_root() && stream.peer_cred()?.uid() != me.as_raw() {
                return Err(ErrorKind::PermissionDenied.into());
            }
            frame::write(&mut stream, &call.into(), CONTROL_FRAME_LIMIT).await?;
            frame::read::<Result<C::Answer, Refusal>>(&mut stream, CONTROL_FRAME_LIMIT).await
        };
        let answer = timeout(self.patience, exchange).await.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into()));
        Ok(answer.map_err(|error| self.explain(&error))??)
    }

    fn explain(&self, error: &io::Error) -> ControlError {
        let socket = self.socket.clone();
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => ControlError::NoDaemon(socket),
            ErrorKind::PermissionDenied => ControlError::Forbidden(socket),
            _ => ControlError::Broken(socket, root_cause(error)),
        }
    }
}
