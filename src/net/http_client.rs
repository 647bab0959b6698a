//! What qu's HTTP clients share, apart from the probes, which have their own.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use jiff::{Timestamp, fmt::rfc2822::DateTimeParser};
use reqwest::{
    ClientBuilder, Response,
    dns::{Addrs, Name, Resolve, Resolving},
    header::{HeaderMap, RETRY_AFTER},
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

/// The wait that a `Retry-After` header asks for. It has a number of seconds or a date.
pub fn retry_after(headers: &HeaderMap, now: Timestamp) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?;
    match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => DateTimeParser::new().parse_timestamp(text).ok()?.duration_since(now).try_into().ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = "2015-10-21T07:28:00Z".parse().unwrap();
        let wait = |text: &str| retry_after(&HeaderMap::from_iter([(RETRY_AFTER, text.parse().unwrap())]), now);
        assert_eq!(wait("1.5"), Some(Duration::from_millis(1500)));
        assert_eq!(wait("Wed, 21 Oct 2015 07:29:00 GMT"), Some(Duration::from_secs(60)));
        assert_eq!(["-1", "soon", "Wed, 21 Oct 2015 07:27:00 GMT"].map(wait), [None; 3]);
        assert!(wait("Fri, 31 Dec 9700 00:00:00 GMT").is_some_and(|wait| wait.as_secs() > 1 << 32));
    }
}
