//! The HTTP client of the channels.
//!
//! No part of a URL or of a response body gets into an error, because either may hold a secret.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;
use reqwest::{Client, RequestBuilder, StatusCode, header};
use serde_json::Value;
use url::{Url, form_urlencoded};

use crate::{
    engine::outbox::{FailureKind, SendFailure, SendResult},
    model::{Address, text::root_cause},
    net::{
        Dns, TrustRoots,
        http_client::{self, Resolver},
    },
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_RESPONSE_BYTES: usize = 16 << 10;

/// An HTTP client that resolves names through qu's own [`Dns`], and classifies its errors for the outbox.
#[derive(Clone)]
pub struct HttpClient {
    client: Client,
    dns: Dns,
}

/// A service's response, whatever its status.
pub struct Response {
    /// What error messages call the service.
    service: &'static str,
    pub status: StatusCode,
    /// How long the service asks to wait. A channel may replace it with a value from the body.
    pub retry_after: Option<Duration>,
    /// Cut off soon after [`MAX_RESPONSE_BYTES`].
    pub body: Vec<u8>,
}

impl HttpClient {
    pub fn new(dns: Dns, trust_roots: Arc<TrustRoots>) -> Result<Self, reqwest::Error> {
        let client =
            http_client::builder(trust_roots).dns_resolver(Resolver(dns.clone())).timeout(REQUEST_TIMEOUT).build()?;
        Ok(Self { client, dns })
    }

    pub fn post(&self, url: Url) -> RequestBuilder {
        self.client.post(url)
    }

    pub fn post_form(&self, url: Url, fields: &[(&str, &str)]) -> RequestBuilder {
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        self.post(url).header(header::CONTENT_TYPE, "application/x-www-form-urlencoded").body(body)
    }

    pub fn put(&self, url: Url) -> RequestBuilder {
        self.client.put(url)
    }

    pub fn get(&self, url: Url) -> RequestBuilder {
        self.client.get(url)
    }

    /// Sends `request`, and fails only if there is no response. `service` is what error messages call the other end.
    pub async fn send(&self, service: &'static str, request: RequestBuilder) -> Result<Response, SendFailure> {
        let failed = |error: reqwest::Error| {
            let kind = if error.is_connect() { FailureKind::Unreachable } else { FailureKind::Temporary };
            SendFailure::new(kind, format_args!("{service} did not answer: {}", root_cause(&error.without_url())))
        };
        let request = request.build().map_err(failed)?;

        // The resolver enforces the denied ranges, but it is not asked about an IP address or a name that goes to a
        // proxy.
        let denied = |error| SendFailure::new(FailureKind::Rejected, format_args!("the address of {service}, {error}"));
        self.dns.ensure_not_denied(&Address::of_url(request.url())?.host).await.map_err(denied)?;

        let mut response = self.client.execute(request).await.map_err(failed)?;
        let retry_after = http_client::retry_after(response.headers(), Timestamp::now());
        let mut body = Vec::new();
        while body.len() < MAX_RESPONSE_BYTES
            && let Ok(Some(chunk)) = response.chunk().await
        {
            body.extend(chunk);
        }
        Ok(Response { service, status: response.status(), retry_after, body })
    }
}

/// `None` if `number` is negative, too large or not a number.
pub fn seconds(number: f64) -> Option<Duration> {
    Duration::try_from_secs_f64(number).ok()
}

/// Appends `path` to that of `url`, unless it already ends in it. Users give either a base URL or the whole endpoint.
pub fn append_path(mut url: Url, path: &str) -> Url {
    let base = url.path().trim_end_matches('/');
    url.set_path(&format!("{}{path}", base.strip_suffix(path).unwrap_or(base)));
    url
}

impl Response {
    /// The body as JSON, or null if it is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// The result by the usual meaning of the status. Only a status that blames the request itself is a rejection.
    pub fn result(&self) -> SendResult {
        let is_rejection = matches!(self.status.as_u16(), 400 | 413 | 422);
        self.result_or(if is_rejection { FailureKind::Rejected } else { FailureKind::Temporary })
    }

    /// Like [`Self::result`], for a service whose answer confirms a message. A login page or a proxy answers 200 too.
    pub fn confirmed_result(&self, is_confirmed: bool) -> SendResult {
        self.result()?;
        if is_confirmed { Ok(String::new()) } else { Err(self.unconfirmed()) }
    }

    /// The failure for a 2xx status without the service's confirmation.
    pub fn unconfirmed(&self) -> SendFailure {
        self.failure(FailureKind::Temporary, " without confirming the message; is the URL right?")
    }

    /// Success for a 2xx status, and otherwise a failure of this `kind`.
    pub fn result_or(&self, kind: FailureKind) -> SendResult {
        if self.status.is_success() { Ok(String::new()) } else { Err(self.failure(kind, "")) }
    }

    /// A failure that lasts until someone corrects the alert or its account, and so is seldom retried.
    pub fn needs_correction(&self, advice: &str) -> SendFailure {
        self.failure(FailureKind::NEEDS_CORRECTION, advice)
    }

    /// A failure whose reason is the status and then `advice`. A temporary one honours `retry_after`.
    pub fn failure(&self, kind: FailureKind, advice: &str) -> SendFailure {
        let kind = match (kind, self.retry_after) {
            (FailureKind::Temporary, Some(wait)) => FailureKind::Throttled(wait),
            _ => kind,
        };
        let failure = SendFailure::new(kind, format_args!("{} answered {}{advice}", self.service, self.status));
        SendFailure { is_rate_limit: self.status == StatusCode::TOO_MANY_REQUESTS, ..failure }
    }
}
