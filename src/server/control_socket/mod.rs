//! The server's end of the control socket, the Unix socket through which the command line and the operator call it.

mod dispatch;

use std::{
    convert::Infallible,
    fs::{self, Permissions},
    io::{self, ErrorKind},
    os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use tokio::{
    net::{UnixListener, UnixStream},
    sync::Semaphore,
    time::timeout,
};

use self::dispatch::{dispatch, encode_error};
use super::service::Service;
use crate::{
    model::{Invalid, invalid, text::root_cause},
    net::{accept, frame},
    os::files,
    protocol::MAX_CONTROL_FRAME,
};

const MAX_CONCURRENT_CALLS: usize = 256;
/// How long a client has to send its request, and to read the response.
const FRAME_TIMEOUT: Duration = Duration::from_secs(30);

/// The listening socket. Only the daemon's user and root may use it.
pub struct ControlSocket(UnixListener);

/// Removes the socket's file when dropped.
pub struct SocketFile(PathBuf);

impl ControlSocket {
    pub fn bind(path: &Path) -> Result<(Self, SocketFile), Invalid> {
        let listener = bind_private(path).map_err(|error| {
            invalid!(
                "cannot open the control socket {}: {}; set QUPTIME_SOCKET to another path",
                path.display(),
                root_cause(&error)
            )
        })?;
        Ok((Self(listener), SocketFile(path.to_owned())))
    }

    /// Accepts connections forever. Each carries one call.
    pub async fn serve(self, service: Arc<Service>) -> Infallible {
        let permits = Arc::new(Semaphore::new(MAX_CONCURRENT_CALLS));
        loop {
            let permit = permits.clone().acquire_owned().await;
            let (stream, _) = accept(|| self.0.accept()).await;
            let service = service.clone();
            tokio::spawn(async move {
                handle_connection(stream, &service).await;
                drop(permit);
            });
        }
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

async fn handle_connection(mut stream: UnixStream, service: &Service) {
    let Ok(request) = timeout(FRAME_TIMEOUT, frame::read(&mut stream, MAX_CONTROL_FRAME)).await else { return };
    let response = match request {
        Ok(request) if is_trusted_caller(&stream) => dispatch(service, request).await,
        Ok(_) => encode_error("only the daemon's user and root may use its socket".into()),
        Err(error) => encode_error(format!("{error}; is the daemon older than this qu?")),
    };
    let _ = timeout(FRAME_TIMEOUT, frame::send(&mut stream, &response)).await;
}

/// The file's mode does the same job, except in the moment between binding the socket and setting that mode.
fn is_trusted_caller(stream: &UnixStream) -> bool {
    stream.peer_cred().is_ok_and(|caller| is_trusted_user(caller.uid()))
}

fn is_trusted_user(uid: u32) -> bool {
    uid == 0 || uid == rustix::process::geteuid().as_raw()
}

fn bind_private(path: &Path) -> io::Result<UnixListener> {
    prepare_directory(path)?;
    remove_stale_socket(path)?;
    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(files::PRIVATE))?;
    Ok(listener)
}

/// Creates the socket's directory, and checks who owns it.
fn prepare_directory(socket: &Path) -> io::Result<()> {
    let Some(dir) = socket.parent().filter(|dir| !dir.as_os_str().is_empty()) else { return Ok(()) };
    files::create_private_dir(dir).map_err(io::Error::other)?;
    // The directory's owner could replace the socket with one of their own, and receive passwords.
    if !is_trusted_user(dir.metadata()?.uid()) && !rustix::process::geteuid().is_root() {
        return Err(io::Error::other("its directory belongs to another user"));
    }
    Ok(())
}

/// Removes a socket that nothing listens on. It never removes any other file.
fn remove_stale_socket(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
        Ok(found) if !found.file_type().is_socket() => Err(io::Error::other("it exists and is not a socket")),
        Ok(_) if std::os::unix::net::UnixStream::connect(path).is_ok() => {
            Err(io::Error::other("it is in use by another daemon"))
        }
        Ok(_) => fs::remove_file(path),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        client::Client,
        protocol::control::GetStatus,
        server::{
            fixtures::{settings, temp_data_dir},
            serve::Parts,
        },
    };

    #[tokio::test]
    async fn a_socket_in_use_and_a_regular_file_are_left_alone() {
        let (temp, _) = temp_data_dir();
        let path = temp.path().join("socket");
        let bound = ControlSocket::bind(&path).unwrap();
        assert!(ControlSocket::bind(&path).err().unwrap().to_string().contains("in use by another daemon"));
        drop(bound);
        assert!(!path.exists());

        fs::write(&path, "notes").unwrap();
        assert!(ControlSocket::bind(&path).err().unwrap().to_string().contains("is not a socket"));
        assert_eq!(fs::read_to_string(&path).unwrap(), "notes");
    }

    #[tokio::test]
    async fn a_client_reads_a_streamed_response_as_the_type_of_its_call() {
        let (temp, dir) = temp_data_dir();
        let path = temp.path().join("socket");
        let (socket, _file) = ControlSocket::bind(&path).unwrap();
        tokio::spawn(socket.serve(Parts::build(&Arc::new(settings()), &dir).unwrap().service));

        let status = Client::new(path).call(GetStatus {}).await.unwrap();
        assert_eq!(status.cluster.warnings, ["this node is starting"]);
        assert!(status.checks.is_empty());
    }
}
