//! The ports and the socket that `qu serve` listens on.

use anyhow::Result;
use tokio::net::TcpListener;

use super::{
    control_socket::{ControlSocket, SocketFile},
    settings::{DEFAULT_HTTP_ADDR, HttpAddr, Settings, socket_path},
};
use crate::{
    net::{NetError, listen},
    web::Listener,
};

/// Everything that the server listens on. It is bound before any file is written, so a conflict changes nothing.
pub struct Listeners {
    pub peer: TcpListener,
    /// An error if no address was configured and the default one is unavailable. That does not stop the server,
    /// because several nodes may share a host.
    pub http: Result<Option<Listener>, NetError>,
    pub public: Option<Listener>,
    pub control: ControlSocket,
    pub socket_file: SocketFile,
}

impl Listeners {
    pub async fn bind(settings: &Settings) -> Result<Self> {
        let peer = listen(settings.bind, "choose another with --port or QUPTIME_BIND_PORT").await?;
        let http_fix = "set QUPTIME_HTTP_ADDR to another address, or to off";
        let http = match settings.http_addr {
            Some(HttpAddr::Off) => Ok(None),
            Some(HttpAddr::On(address)) => Ok(Some(listen(address, http_fix).await?)),
            None => listen(DEFAULT_HTTP_ADDR, http_fix).await.map(Some),
        };
        let public = match settings.public_addr {
            Some(HttpAddr::On(address)) => {
                Some(listen(address, "set QUPTIME_PUBLIC_ADDR to another address, or to off").await?)
            }
            Some(HttpAddr::Off) | None => None,
        };
        let http = match http {
            Ok(socket) => Ok(socket.map(|socket| Listener::new(socket, &settings.web.private)).transpose()?),
            Err(error) => Err(error),
        };
        let public = public.map(|socket| Listener::new(socket, &settings.web.public)).transpose()?;
        let (control, socket_file) = ControlSocket::bind(&socket_path())?;
        Ok(Self { peer, http, public, control, socket_file })
    }
}
