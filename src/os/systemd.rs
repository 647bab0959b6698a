//! Readiness notification for systemd, as in sd_notify(3).

use std::{
    ffi::OsStr,
    io,
    os::{
        linux::net::SocketAddrExt,
        unix::{
            ffi::OsStrExt,
            net::{SocketAddr, UnixDatagram},
        },
    },
};

/// Reports that the service is ready, if systemd started it.
///
/// Ready means listening. Waiting for a quorum would stop a host from booting while its peers are down.
pub fn notify_ready() {
    let Some(path) = std::env::var_os("NOTIFY_SOCKET") else { return };
    if !path.is_empty()
        && let Err(error) = send(&path, b"READY=1")
    {
        tracing::warn!(%error, "cannot notify systemd that the service is ready");
    }
}

fn send(path: &OsStr, message: &[u8]) -> io::Result<()> {
    let address = match path.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(path)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    socket.send_to_addr(message, &address)?;
    Ok(())
}
