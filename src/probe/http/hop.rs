//! One request of an HTTP probe: the first one, or one that follows a redirect.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, header};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use url::{Position, Url};

use super::{
    credentials::{authorization, authorization_from_url, is_safe_cross_origin},
    oauth2::Bearer,
    proxy,
};
use crate::{
    model::{Address, Host, HttpSpec, HttpVersion, Reason, RequestOptions},
    net::NetError,
    probe::{
        attempt::Attempt,
        exchange::{Body, HeaderSpellings, Stream, exchange},
        tls_client::{Handshake, TlsClient},
    },
};

/// Characters that a `Url` leaves in its path or query, and that a `Uri` refuses.
pub const URI_ESCAPES: &AsciiSet = &CONTROLS.add(b'`').add(b'<').add(b'>').add(b' ');

/// One request, on a connection of its own.
pub struct Hop<'a> {
    pub spec: &'a HttpSpec,
    pub tls: &'a TlsClient,
    /// The check's own URL.
    pub target: &'a Url,
    /// The URL to request.
    pub url: &'a Url,
    /// Whether `url` has the origin of `target`. Only that origin gets the check's credentials.
    pub is_same_origin: bool,
    pub step: Option<StepHeaders<'a>>,
    pub bearer: Option<&'a Bearer<'a>>,
    pub method: &'a Method,
    pub body: &'a str,
    /// The Cookie header for the cookies that earlier responses set. Empty if there are none.
    pub cookies: Vec<u8>,
}

/// The headers of the step of a flow that a request belongs to.
#[derive(Clone, Copy)]
pub struct StepHeaders<'a> {
    pub options: &'a RequestOptions,
    /// Whether the request has the origin of the step's URL. Only that origin gets the step's credentials.
    pub is_same_origin: bool,
}

impl Hop<'_> {
    /// Whether the request has the check's OAuth2 token.
    pub fn sends_token(&self) -> bool {
        self.bearer.is_some() && self.is_same_origin && !self.has_step_authorization()
    }

    /// Whether a step's own Authorization header replaces the check's credentials.
    fn has_step_authorization(&self) -> bool {
        self.step.is_some_and(|step| step.is_same_origin && step.options.header("authorization").is_some())
    }

    /// Connects, sends the request, and returns the response as soon as its head has arrived.
    ///
    /// A TLS server that neither agrees to HTTP/1.1 nor answers in it is asked again in HTTP/2. Offering both at once
    /// would switch most servers to HTTP/2.
    pub async fn fetch(self, attempt: &Attempt) -> Result<Response<Body>, NetError> {
        let version = self.spec.options.version;
        let mut is_version_unconfirmed = false;
        let error = match self.fetch_in(version, attempt, &mut is_version_unconfirmed).await {
            Err(error) if matches!(error.reason, Reason::Protocol | Reason::Closed) => error,
            result => return result,
        };
        if version != HttpVersion::Http1 || !is_version_unconfirmed {
            return Err(error);
        }
        let mut lacks_http2 = false;
        let result = Box::pin(self.fetch_in(HttpVersion::Http2, attempt, &mut lacks_http2)).await;
        if lacks_http2 { Err(error) } else { result }
    }

    /// Sets `is_version_unconfirmed` if the TLS handshake refuses or ignores the offer of `version`.
    async fn fetch_in(
        &self,
        version: HttpVersion,
        attempt: &Attempt,
        is_version_unconfirmed: &mut bool,
    ) -> Result<Response<Body>, NetError> {
        let address = Address::of_url(self.url)?;
        let proxy = self.spec.proxy()?;
        let headers = self.custom_headers()?;
        let is_https = self.url.scheme() == "https";
        let mut is_http2 = version == HttpVersion::Http2;
        let needs_tunnel = is_https || is_http2 || !proxy.as_ref().is_some_and(proxy::can_forward);
        let socket = match &proxy {
            Some(proxy) => Box::pin(proxy::connect(attempt, proxy, &address, needs_tunnel)).await?,
            None => attempt.connect(&address).await?,
        };
        let stream: Box<dyn Stream> = if is_https {
            let name = self.server_name(&headers).unwrap_or(address.host);
            let protocols = alpn_protocols(version);
            let handshake = Handshake { name: &name, protocols, sends_client_certificate: self.is_same_origin };
            let connected = Box::pin(self.tls.connect(attempt, socket, handshake)).await;
            *is_version_unconfirmed = match &connected {
                Ok(stream) => stream.get_ref().1.alpn_protocol().is_none(),
                Err(error) => error.reason == Reason::Protocol,
            };
            let stream = Box::new(connected?);
            let offers_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            if is_http2 && !offers_http2 {
                return Err(NetError::new(Reason::Protocol, "the server does not offer HTTP/2"));
            }
            is_http2 = offers_http2;
            stream
        } else {
            Box::new(socket)
        };
        let forwarding_proxy = if needs_tunnel { None } else { proxy.as_ref() };
        let request = self
            .build_request(headers, is_http2, forwarding_proxy)
            .map_err(|error| NetError::new(Reason::Protocol, format_args!("the URL cannot be requested: {error}")))?;
        exchange(attempt, stream, request, is_http2).await
    }

    /// The headers of the check and of the step.
    fn custom_headers(&self) -> Result<HeaderMap, NetError> {
        let mut headers = allowed_headers(&self.spec.request, self.is_same_origin)?;
        if let Some(step) = self.step {
            headers.extend(allowed_headers(step.options, step.is_same_origin)?);
        }
        Ok(headers)
    }

    /// The Authorization header that the check's credentials or the URL give.
    fn authorization(&self) -> Option<String> {
        if self.has_step_authorization() {
            return None;
        }
        let own = match self.bearer {
            _ if !self.is_same_origin => None,
            Some(bearer) => Some(bearer.authorization()),
            None => authorization(&self.spec.request, self.target),
        };
        own.or_else(|| authorization_from_url(self.url))
    }

    /// The TLS server name from the check's options or its Host header. `None` means the host of the URL.
    fn server_name(&self, headers: &HeaderMap) -> Option<Host> {
        let configured = self.spec.tls.server_name.as_str();
        let name = if self.is_same_origin && !configured.is_empty() {
            configured
        } else {
            headers.get(header::HOST)?.to_str().ok()?
        };
        Some(Address::parse_with_port(name, 443).ok()?.host)
    }

    /// `forwarding_proxy` is a proxy that reads the request itself, as opposed to one that tunnels it.
    fn build_request(
        &self,
        mut headers: HeaderMap,
        is_http2: bool,
        forwarding_proxy: Option<&Url>,
    ) -> http::Result<Request<Bytes>> {
        let authority = &self.url[Position::BeforeHost..Position::AfterPort];
        let path = utf8_percent_encode(&self.url[Position::BeforePath..Position::AfterQuery], URI_ESCAPES);
        let host = match headers.remove(header::HOST) {
            Some(host) => host,
            None => authority.parse()?,
        };
        let uri = if is_http2 {
            format!("{}://{}{path}", self.url.scheme(), String::from_utf8_lossy(host.as_bytes()))
        } else if forwarding_proxy.is_some() {
            format!("http://{authority}{path}")
        } else {
            path.to_string()
        };
        let mut request = Request::builder().method(self.method).uri(uri);
        if !is_http2 {
            request = request.header(header::HOST, host);
            headers.entry(header::CONNECTION).or_insert(HeaderValue::from_static("close"));
        }
        self.complete_headers(&mut headers, forwarding_proxy)?;
        let mut request = request.body(Bytes::copy_from_slice(self.body.as_bytes()))?;
        request.headers_mut().extend(headers);
        let step_names = self.step.into_iter().flat_map(|step| step.options.headers.keys());
        let names: Vec<String> = step_names.chain(self.spec.request.headers.keys()).cloned().collect();
        if !names.is_empty() {
            request.extensions_mut().insert(HeaderSpellings(names));
        }
        Ok(request)
    }

    /// Adds the default headers, the credentials and the cookies to the check's own headers.
    fn complete_headers(&self, headers: &mut HeaderMap, forwarding_proxy: Option<&Url>) -> http::Result<()> {
        headers.entry(header::USER_AGENT).or_insert(HeaderValue::from_static("quptime/1.0"));
        headers.entry(header::ACCEPT).or_insert(HeaderValue::from_static("*/*"));
        headers.entry(header::ACCEPT_ENCODING).or_insert(HeaderValue::from_static("gzip"));

        if let Some(credentials) = self.authorization() {
            headers.insert(header::AUTHORIZATION, credentials.parse()?);
        }
        if let Some(credentials) = forwarding_proxy.and_then(authorization_from_url) {
            headers.insert(header::PROXY_AUTHORIZATION, credentials.parse()?);
        }
        if !self.cookies.is_empty() {
            let cookies = match headers.get(header::COOKIE) {
                Some(custom) => [custom.as_bytes(), b"; ", &self.cookies].concat(),
                None => self.cookies.clone(),
            };
            headers.insert(header::COOKIE, cookies.try_into()?);
        }
        // Some servers refuse these methods without a length.
        if self.body.is_empty() && [Method::POST, Method::PUT, Method::PATCH].contains(self.method) {
            headers.insert(header::CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
        Ok(())
    }
}

/// The headers in `options`, without those that must not go to another origin.
fn allowed_headers(options: &RequestOptions, is_same_origin: bool) -> Result<HeaderMap, NetError> {
    let mut headers = options.parsed_headers()?;
    if !is_same_origin {
        let private: Vec<HeaderName> =
            headers.keys().filter(|name| !is_safe_cross_origin(name.as_str())).cloned().collect();
        for name in private {
            headers.remove(name);
        }
    }
    Ok(headers)
}

fn alpn_protocols(version: HttpVersion) -> &'static [&'static str] {
    match version {
        HttpVersion::Http1 => &["http/1.1"],
        HttpVersion::Http2 => &["h2"],
        HttpVersion::Auto => &["h2", "http/1.1"],
    }
}
