//! Probes against real listeners on loopback.

mod http;
mod names;
mod streams;
mod tls;

use std::{net::SocketAddr, sync::Arc};

use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};

use super::Probe;
use crate::{
    model::{Check, Item, Outcome, ProbeResult, Reason},
    net::Dns,
};

/// `options` are as in `cluster.yaml`.
async fn observe(kind: &str, target: impl ToString, mut options: Value) -> ProbeResult {
    (options["id"], options["name"], options["type"]) = (json!("id"), json!("name"), json!(kind));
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

async fn listen<F: Future<Output: Send> + Send + 'static>(
    serve: impl Fn(TcpStream) -> F + Send + Sync + 'static,
) -> SocketAddr {
    let (listener, serve) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(serve));
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(serve(socket));
        }
    });
    address
}
