//! Calls on the control socket.

use std::{
    io::{self, ErrorKind},
    path::Path,
    time::Duration,
};

use serde::de::DeserializeOwned;
use tokio::net::UnixStream;

use super::ControlError;
use crate::{
    engine::state::Refusal,
    model::text::root_cause,
    net::frame,
    protocol::{MAX_CONTROL_FRAME, MAX_CONTROL_RESPONSE, control::Request},
};

pub async fn call<T: DeserializeOwned>(socket: &Path, request: Request, timeout: Duration) -> Result<T, ControlError> {
    match tokio::time::timeout(timeout, exchange(socket, request)).await {
        Ok(Ok(response)) => Ok(response?),
        Ok(Err(error)) => Err(classify(socket, &error)),
        Err(_) => Err(classify(socket, &ErrorKind::TimedOut.into())),
    }
}

async fn exchange<T: DeserializeOwned>(socket: &Path, request: Request) -> io::Result<Result<T, Refusal>> {
    let mut stream = UnixStream::connect(socket).await?;
    // Under /tmp, another user may have created the socket first, in order to receive passwords.
    let user = rustix::process::geteuid();
    if !user.is_root() && stream.peer_cred()?.uid() != user.as_raw() {
        return Err(ErrorKind::PermissionDenied.into());
    }
    frame::write(&mut stream, &request, MAX_CONTROL_FRAME).await?;
    frame::read(&mut stream, MAX_CONTROL_RESPONSE).await
}

fn classify(socket: &Path, error: &io::Error) -> ControlError {
    match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => ControlError::NoDaemon(socket.to_owned()),
        ErrorKind::PermissionDenied => ControlError::Forbidden(socket.to_owned()),
        _ => ControlError::NoResponse(socket.display().to_string(), root_cause(error)),
    }
}
