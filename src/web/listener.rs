//! Accepts HTTP/1 connections, with or without TLS, and limits their number and how long each lasts.

use std::{
    convert::Infallible,
    net::IpAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use axum::{
    Router,
    http::{Request, Uri},
    middleware,
    response::{IntoResponse, Redirect, Response},
};
use hyper::{
    body::Incoming,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    time::timeout,
};
use tokio_rustls::TlsAcceptor;

use super::{ListenerOptions, api, reloaded_files::ReloadedFiles, response, tls};
use crate::{
    model::Invalid,
    net::{ConnectionLimit, accept_tcp},
    protocol::control::PROBE_CHECK_TIMEOUT,
};

/// How long a client has for the TLS handshake, and then to send its request headers.
const HEADER_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a connection may last. Each carries one request.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);
/// The same for work that a user has asked for, of which a round of probes takes longest.
const WORK_TIMEOUT: Duration = PROBE_CHECK_TIMEOUT;
const MAX_BUFFER_BYTES: usize = 64 << 10;

/// A bound port, and how to serve on it.
pub struct Listener {
    socket: TcpListener,
    tls: Option<ReloadedFiles<TlsAcceptor>>,
    path_prefix: Arc<str>,
}

/// The connection that a request came on. Every request has one among its extensions.
#[derive(Clone)]
pub struct Connection {
    pub peer: IpAddr,
    pub is_tls: bool,
    is_working: Arc<AtomicBool>,
}

impl Connection {
    /// Lets it last for [`WORK_TIMEOUT`].
    pub fn allow_long_work(&self) {
        self.is_working.store(true, Ordering::Relaxed);
    }
}

impl Listener {
    /// Fails if the TLS files cannot be used.
    pub fn new(socket: TcpListener, options: &ListenerOptions) -> Result<Self, Invalid> {
        let tls = options.tls.as_ref().map(tls::load).transpose()?;
        Ok(Self { socket, tls, path_prefix: options.path_prefix.as_str().into() })
    }

    pub(super) fn is_loopback(&self) -> bool {
        self.socket.local_addr().is_ok_and(|address| address.ip().is_loopback())
    }

    pub(super) async fn serve(self, routes: Router) -> Infallible {
        let connections = ConnectionLimit::default();
        let routes = routes.layer(middleware::map_response(response::add_security_headers));
        loop {
            let (socket, from) = accept_tcp(&self.socket).await;
            let tls = self.tls.as_ref().map(|tls| tls.current().expect("it was good at the start"));
            let connection =
                Connection { peer: from.ip().to_canonical(), is_tls: tls.is_some(), is_working: Arc::default() };
            let handler = Handler { routes: routes.clone(), path_prefix: self.path_prefix.clone(), connection };
            tokio::spawn(connections.admit(from.ip(), handler.serve(socket, tls)));
        }
    }
}

/// Serves one connection.
struct Handler {
    routes: Router,
    path_prefix: Arc<str>,
    connection: Connection,
}

impl Handler {
    async fn serve(self, socket: TcpStream, tls: Option<TlsAcceptor>) {
        let Some(tls) = tls else { return self.serve_http(socket).await };
        if let Ok(Ok(stream)) = timeout(HEADER_TIMEOUT, tls.accept(socket)).await {
            self.serve_http(stream).await;
        }
    }

    async fn serve_http(&self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .keep_alive(false)
            .max_buf_size(MAX_BUFFER_BYTES);
        let mut served = pin!(http.serve_connection(TokioIo::new(stream), service_fn(|request| self.respond(request))));
        let is_cut_off = timeout(CONNECTION_TIMEOUT, &mut served).await.is_err();
        if is_cut_off && self.connection.is_working.load(Ordering::Relaxed) {
            let _ = timeout(WORK_TIMEOUT, served).await;
        }
    }

    async fn respond(&self, mut request: Request<Incoming>) -> Result<Response, Infallible> {
        let path = request.uri().path();
        let query = request.uri().query().map(|query| format!("?{query}")).unwrap_or_default();
        // The links on the pages are relative, so they need the slash.
        if !path.is_empty() && path == &*self.path_prefix {
            return Ok(Redirect::temporary(&format!("{path}/{query}")).into_response());
        }
        // A path without the prefix works too, for health checks and for a proxy that removes it.
        let path = path.strip_prefix(&*self.path_prefix).filter(|rest| rest.starts_with('/')).unwrap_or(path);
        let path = api::escape_item_name(request.method(), path);
        if path != request.uri().path()
            && let Ok(uri) = Uri::try_from(format!("{path}{query}"))
        {
            *request.uri_mut() = uri;
        }
        request.extensions_mut().insert(self.connection.clone());
        TowerToHyperService::new(self.routes.clone()).call(request).await
    }
}
