//! Tells systemd how the service is doing, if that started it.

use std::{
    io,
    os::{
        linux::net::SocketAddrExt,
        unix::{
            ffi::OsStrExt,
            net::{SocketAddr, UnixDatagram},
        },
    },
};

/// Ready means listening. Waiting for a quorum would stop a host from booting while its peers are down.
pub fn notify_ready() {
    let Some(path) = std::env::var_os("NOTIFY_SOCKET").filter(|path| !path.is_empty()) else { return };
    let tell = || -> io::Result<usize> {
        let address = path
            .as_bytes()
            .strip_prefix(b"@")
            .map_or_else(|| SocketAddr::from_pathname(&path), SocketAddr::from_abstract_name);
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to_addr(b"READY=1", &address?)
    };
    if let Err(why) = tell() {
        tracing::warn!("cannot tell systemd that the service is ready: {why}");
    }
}
