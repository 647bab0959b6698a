//! Tests of the probes, against real listeners on loopback.

mod cookies;
mod curl;
mod database;
mod dns;
mod each_address;
mod error_body;
mod flow;
mod http;
mod http_bodies;
mod http_servers;
mod oauth2;
mod old_dns;
mod tcp;
mod tls;
mod udp;
mod websocket;

use std::{net::SocketAddr, sync::Arc};

use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};

use super::Probe;
use crate::{
    model::{Check, Item, Outcome, ProbeResult, Reason},
    net::Dns,
};

/// Validates a check and probes it once. `options` has the keys of `cluster.yaml`.
async fn probe_once(kind: &str, target: impl ToString, mut options: Value) -> ProbeResult {
    options["id"] = "id".into();
    options["name"] = "name".into();
    options["type"] = kind.into();
    options["target"] = target.to_string().into();
    let check: Check = serde_json::from_value(options).unwrap();
    check.validate().unwrap();
    Probe::new(check.into()).unwrap().run(&Dns::default(), &[]).await
}

impl ProbeResult {
    #[track_caller]
    fn passes(&self) -> &Self {
        assert_eq!((&self.outcome, self.details.reason), (&Outcome::Pass, Reason::Ok));
        self
    }

    #[track_caller]
    fn fails(&self, reason: Reason, part: &str) -> &Self {
        assert!(
            matches!(&self.outcome, Outcome::Fail(detail) if detail.contains(part)) && self.details.reason == reason,
            "{self:?}"
        );
        self
    }

    #[track_caller]
    fn is_degraded(&self, reason: Reason, part: &str) {
        assert!(
            matches!(&self.outcome, Outcome::Degraded(detail) if detail.contains(part))
                && self.details.reason == reason,
            "{self:?}"
        );
    }
}

/// Listens on a free loopback port, and runs `serve` for each connection.
async fn listen<F: Future<Output: Send> + Send + 'static>(
    serve: impl Fn(TcpStream) -> F + Send + Sync + 'static,
) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(serve(socket));
        }
    });
    address
}
