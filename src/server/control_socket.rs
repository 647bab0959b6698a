//! The daemon's end of the control socket.

use std::{
    convert::Infallible,
    fs::{self, Permissions},
    io::{self, ErrorKind},
    os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use serde::Serialize;
use tokio::{
    net::{UnixListener, UnixStream},
    sync::Semaphore,
    time::timeout,
};

use crate::{
    engine::state::Refusal,
    model::{Invalid, invalid, text::root_cause},
    net::{accept, frame},
    os::files,
    protocol::{
        MAX_CONTROL_FRAME,
        control::{Call, Request},
    },
};

const MAX_CONCURRENT_CALLS: usize = 256;
const FRAME_TIMEOUT: Duration = Duration::from_secs(30);

/// A finished frame.
pub struct EncodedResponse(Vec<u8>);

/// Runs `handle`, whose result must have the type that the call promises.
pub async fn respond<C: Call, F>(call: Box<C>, handle: impl FnOnce(C) -> F) -> EncodedResponse
where
    F: Future<Output = Result<C::Answer, Refusal>>,
{
    EncodedResponse::of(handle(*call).await)
}

impl EncodedResponse {
    /// For a result that is only written like the type that its call promises.
    pub fn of(result: Result<impl Serialize, Refusal>) -> Self {
        frame::encode(&result, MAX_CONTROL_FRAME).map_or_else(Self::refusal, Self)
    }

    fn refusal(why: impl std::fmt::Display) -> Self {
        Self(frame::encode(&Err::<(), _>(Refusal::invalid(why.to_string())), MAX_CONTROL_FRAME).unwrap_or_default())
    }
}

pub struct ControlSocket {
    listener: UnixListener,
}

/// Removes the socket when dropped.
pub struct SocketFile(PathBuf);

impl ControlSocket {
    pub fn bind(path: &Path) -> Result<(Self, SocketFile), Invalid> {
        let bind = || {
            prepare_directory(path)?;
            clear_stale_socket(path)?;
            let listener = UnixListener::bind(path)?;
            fs::set_permissions(path, Permissions::from_mode(files::PRIVATE)).map(|()| listener)
        };
        let listener = bind().map_err(|why: io::Error| {
            invalid!(
                "cannot open the control socket {}: {}; set QUPTIME_SOCKET to another path",
                path.display(),
                root_cause(&why)
            )
        })?;
        Ok((Self { listener }, SocketFile(path.to_owned())))
    }

    pub async fn serve<F>(&self, handle: impl Fn(Request) -> F + Clone + Send + 'static) -> Infallible
    where
        F: Future<Output = EncodedResponse> + Send,
    {
        let places = Arc::new(Semaphore::new(MAX_CONCURRENT_CALLS));
        loop {
            let place = places.clone().acquire_owned().await;
            let (mut stream, _) = accept(|| self.listener.accept()).await;
            let handle = handle.clone();
            tokio::spawn(async move {
                let _place = place;
                let answer = match timeout(FRAME_TIMEOUT, frame::read(&mut stream, MAX_CONTROL_FRAME)).await {
                    Ok(Ok(request)) if is_trusted_caller(&stream) => handle(request).await,
                    Ok(Ok(_)) => EncodedResponse::refusal("only the daemon's user and root may use its socket"),
                    Ok(Err(why)) => EncodedResponse::refusal(format_args!("{why}; is the daemon older than this qu?")),
                    Err(_) => return,
                };
                let _ = timeout(FRAME_TIMEOUT, frame::send(&mut stream, &answer.0)).await;
            });
        }
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Covers the moment between binding the socket and setting its mode.
fn is_trusted_caller(stream: &UnixStream) -> bool {
    stream.peer_cred().is_ok_and(|caller| is_trusted_user(caller.uid()))
}

fn is_trusted_user(uid: u32) -> bool {
    uid == 0 || uid == rustix::process::geteuid().as_raw()
}

fn prepare_directory(socket: &Path) -> io::Result<()> {
    let Some(dir) = socket.parent().filter(|dir| !dir.as_os_str().is_empty()) else { return Ok(()) };
    files::create_private_dir(dir).map_err(io::Error::other)?;
    // Whoever owns the directory could put a socket of their own in its place, and be sent passwords.
    match is_trusted_user(dir.metadata()?.uid()) || rustix::process::geteuid().is_root() {
        true => Ok(()),
        false => Err(io::Error::other("its directory belongs to another user")),
    }
}

fn clear_stale_socket(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
        Ok(found) if !found.file_type().is_socket() => Err(io::Error::other("something else has that name")),
        Ok(_) if std::os::unix::net::UnixStream::connect(path).is_ok() => {
            Err(io::Error::other("it is in use by another daemon"))
        }
        Ok(_) => fs::remove_file(path),
    }
}
