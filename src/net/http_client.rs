//! What qu's HTTP clients share, apart from the probes, which have their own.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use reqwest::{
    ClientBuilder, Response,
    dns::{Addrs, Name, Resolve, Resolving},
    redirect,
};

use super::{Dns, TrustRoots};
use crate::model::text::root_cause;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(6);

/// A client that follows no redirect and reuses no connection.
pub fn builder(trust_roots: Arc<TrustRoots>) -> ClientBuilder {
    ClientBuilder::new()
        .tls_backend_preconfigured(trust_roots.channel_client_config())
        .user_agent("quptime/1.0")
        .connect_timeout(CONNECT_TIMEOUT)
        // A redirected POST would turn into a GET, whose success would mean nothing.
        .redirect(redirect::Policy::none())
        // Only on a new connection does an error show whether anything was sent.
        .pool_max_idle_per_host(0)
}

/// The whole body, or why it could not be read within `limit` bytes.
pub async fn read_body(mut response: Response, limit: usize) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|error| root_cause(&error))? {
        if body.len() + chunk.len() > limit {
            return Err(format!("the response is larger than {} MiB", limit >> 20));
        }
        body.extend(chunk);
    }
    Ok(body)
}

/// Adapts [`Dns`] to reqwest.
pub struct Resolver(pub Dns);

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let dns = self.0.clone();
        Box::pin(async move {
            let addresses = dns.addresses(&name.as_str().parse()?).await?;
            Ok(Box::new(addresses.into_iter().map(|ip| SocketAddr::new(ip, 0))) as Addrs)
        })
    }
}
