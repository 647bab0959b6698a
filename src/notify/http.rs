//! HTTP for the channels. Nothing of a URL or of an answer's text gets into an error, as either may hold a secret.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use jiff::{Timestamp, fmt::rfc2822::DateTimeParser};
use reqwest::{
    Client, RequestBuilder, StatusCode,
    dns::{Addrs, Name, Resolve, Resolving},
    header, redirect,
};
use serde_json::Value;
use url::Url;

use crate::{
    engine::outbox::{FailureKind, SendFailure, SendResult},
    model::{Address, text::root_cause},
    net::{Dns, TrustRoots},
};

const MAX_RESPONSE_BYTES: usize = 16 << 10;

#[derive(Clone)]
pub struct HttpClient {
    client: Client,
    dns: Dns,
}

pub struct Response {
    /// Who answered, for messages.
    service: &'static str,
    pub status: StatusCode,
    pub retry_after: Option<Duration>,
    pub body: Vec<u8>,
}

impl HttpClient {
    pub fn new(dns: Dns, authorities: Arc<TrustRoots>) -> Result<Self, reqwest::Error> {
        let builder = Client::builder().tls_backend_preconfigured(authorities.channel_client_config());
        let client = (builder.dns_resolver(Resolver(dns.clone())).user_agent("quptime/1.0"))
            .connect_timeout(Duration::from_secs(6))
            .timeout(Duration::from_secs(15))
            // A redirected POST would turn into a GET, whose success would mean nothing.
            .redirect(redirect::Policy::none())
            // On a new connection, a failure shows whether anything was sent.
            .pool_max_idle_per_host(0)
            .build()?;
        Ok(Self { client, dns })
    }

    pub fn post(&self, url: Url) -> RequestBuilder {
        self.client.post(url)
    }

    pub fn get(&self, url: Url) -> RequestBuilder {
        self.client.get(url)
    }

    pub async fn send(&self, service: &'static str, request: RequestBuilder) -> Result<Response, SendFailure> {
        let failed = |error: reqwest::Error| {
            let kind = if error.is_connect() { FailureKind::Unreachable } else { FailureKind::Temporary };
            SendFailure::new(kind, format_args!("{service} did not answer: {}", root_cause(&error.without_url())))
        };
        let request = request.build().map_err(failed)?;
        // The client asks no resolver about an IP address, or about a name that it hands to a proxy.
        let denied = |why| SendFailure::new(FailureKind::Rejected, format_args!("the address of {service}, {why}"));
        self.dns.ensure_not_denied(&Address::of_url(request.url())?.host).await.map_err(denied)?;
        let mut response = self.client.execute(request).await.map_err(failed)?;
        let retry_after =
            response.headers().get(header::RETRY_AFTER).and_then(|wait| parse_retry_after(wait.to_str().ok()?));
        let mut body = Vec::new();
        while body.len() < MAX_RESPONSE_BYTES
            && let Ok(Some(chunk)) = response.chunk().await
        {
            body.extend(chunk);
        }
        Ok(Response { service, status: response.status(), retry_after, body })
    }
}

/// Seconds, or a date.
fn parse_retry_after(text: &str) -> Option<Duration> {
    let until_date =
        || DateTimeParser::new().parse_timestamp(text).ok()?.duration_since(Timestamp::now()).try_into().ok();
    text.trim().parse().ok().and_then(seconds).or_else(until_date)
}

pub fn seconds(number: f64) -> Option<Duration> {
    Duration::try_from_secs_f64(number).ok()
}

/// `url` with `path` after its own, unless it ends in that already.
pub fn append_path(mut url: Url, path: &str) -> Url {
    let own = url.path().trim_end_matches('/');
    url.set_path(&format!("{}{path}", own.strip_suffix(path).unwrap_or(own)));
    url
}

impl Response {
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// What most services mean by a status: only a request that is wrong in itself is not worth repeating soon.
    pub fn result(&self) -> SendResult {
        self.result_or(if matches!(self.status.as_u16(), 400 | 413 | 422) {
            FailureKind::Rejected
        } else {
            FailureKind::Temporary
        })
    }

    pub fn result_or(&self, otherwise: FailureKind) -> SendResult {
        if self.status.is_success() { Ok(String::new()) } else { Err(self.failure(otherwise, "")) }
    }

    pub fn failure(&self, kind: FailureKind, advice: &str) -> SendFailure {
        let kind = self.retry_after.filter(|_| kind == FailureKind::Temporary).map_or(kind, FailureKind::Throttled);
        let failure = SendFailure::new(kind, format_args!("{} answered {}{advice}", self.service, self.status));
        SendFailure { is_rate_limit: self.status == StatusCode::TOO_MANY_REQUESTS, ..failure }
    }
}

struct Resolver(Dns);

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let dns = self.0.clone();
        Box::pin(async move {
            let addresses = dns.addresses(&name.as_str().parse()?).await?;
            Ok(Box::new(addresses.into_iter().map(|ip| SocketAddr::new(ip, 0))) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_seconds_or_a_date() {
        assert_eq!(
            ["1.5", "-1", "soon", "Wed, 21 Oct 2015 07:28:00 GMT"].map(parse_retry_after),
            [seconds(1.5), None, None, None]
        );
        assert!(parse_retry_after("Fri, 31 Dec 9700 00:00:00 GMT").is_some_and(|wait| wait.as_secs() > 1 << 32));
    }
}
