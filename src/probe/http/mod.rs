//! The HTTP probe: one request, its redirects, and a judgement of the final answer.

mod body;
mod cookies;

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, header};
use http_body_util::Full;
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use tokio::net::TcpStream;
use url::{Position, Url};

use self::cookies::CookieJar;
use super::{
    Probe,
    attempt::{Attempt, Phase},
    exchange::{Connection, Stream, exchange},
    line_protocol::send_and_read,
    tls_client::Handshake,
};
use crate::{
    model::{Address, Check, Host, HttpVersion, Reason, parse_url},
    net::NetError,
};

/// One request of a probe.
struct Hop<'a> {
    probe: &'a Probe,
    url: &'a Url,
    method: &'a Method,
    has_body: bool,
    /// Credentials stay with the origin that they were written for.
    own_origin: Option<&'a Url>,
    cookies: Option<String>,
}

pub async fn run(attempt: &Attempt, probe: &Probe, first: &Url) -> Result<(), NetError> {
    let options = &*probe.check.options;
    let (mut method, mut has_body) = (options.parsed_method()?, !options.body.is_empty());
    let (mut moved_to, mut jar) = (None, CookieJar::default());
    for _ in 0..=options.max_redirects {
        let url = moved_to.as_ref().unwrap_or(first);
        let own_origin = Some(first).filter(|first| is_same_origin(first, url));
        if has_body && own_origin.is_none() {
            return Err(NetError::new(Reason::Redirect, "it redirects the request's body to another origin"));
        }
        let hop = Hop { probe, url, method: &method, has_body, own_origin, cookies: jar.header_for(url) };
        let (response, mut connection) = hop.fetch(attempt).await?;
        let status = response.status().as_u16();
        let is_followed = options.max_redirects > 0 && matches!(status, 301..=303 | 307 | 308);
        let Some(location) = response.headers().get(header::LOCATION).filter(|_| is_followed) else {
            return connection.drive(verify_response(attempt, probe, response)).await;
        };
        jar.store(response.headers(), url);
        let next =
            url.join(&String::from_utf8_lossy(location.as_bytes())).ok().and_then(|next| parse_url(next.as_str()).ok());
        moved_to = Some(next.ok_or_else(|| {
            NetError::new(Reason::Redirect, "it redirects to something that is not an http or https URL")
        })?);
        if status == 303 && method != Method::HEAD || status < 303 && method == Method::POST {
            (method, has_body) = (Method::GET, false);
        }
    }
    Err(NetError::new(
        Reason::Redirect,
        format_args!("stopped after {} redirects; is there a loop?", options.max_redirects),
    ))
}

async fn verify_response(attempt: &Attempt, probe: &Probe, response: Response<Incoming>) -> Result<(), NetError> {
    let status = response.status();
    if !probe.check.expect_status.contains(status.as_u16()) {
        let words = status.canonical_reason().unwrap_or("");
        return Err(NetError::new(Reason::Status, format_args!("status {} {words}", status.as_u16())));
    }
    let Some(expectations) = &probe.expectations else { return Ok(()) };
    let mismatch = |why| NetError::new(Reason::Mismatch, why);
    expectations.verify_headers(response.headers(), |text| probe.redact(text)).map_err(mismatch)?;
    if !expectations.needs_body() {
        return Ok(());
    }
    attempt.enter(Phase::Body);
    let enough = Some(expectations.contains.as_str()).filter(|_| !expectations.needs_whole_body());
    let judge =
        |text: &str, is_cut| expectations.verify_body(text, is_cut, |text| probe.redact(text)).map_err(mismatch);
    Box::pin(body::read(response, enough, judge)).await
}

/// Moving up from HTTP to HTTPS on one host's usual ports counts as staying.
fn is_same_origin(first: &Url, url: &Url) -> bool {
    let is_upgrade = url.scheme() == "https" && first.port().or(url.port()).is_none();
    first.host_str() == url.host_str() && (is_upgrade || first.scheme() == url.scheme() && first.port() == url.port())
}

/// The headers that may follow a redirect to another origin. Any other might be a credential.
pub fn is_safe_cross_origin(name: &str) -> bool {
    ["accept", "accept-encoding", "accept-language", "user-agent", "cache-control", "content-type"]
        .iter()
        .any(|harmless| harmless.eq_ignore_ascii_case(name))
}

pub fn authorization(check: &Check, url: &Url) -> Option<String> {
    match (&check.options.username, check.options.password.expose(), check.options.bearer_token.expose()) {
        (user, "", "") if user.is_empty() => authorization_from_url(url),
        (user, password, "") => Some(format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}")))),
        (.., token) => Some(format!("Bearer {token}")),
    }
}

fn authorization_from_url(url: &Url) -> Option<String> {
    (!url.username().is_empty() || url.password().is_some()).then(|| {
        let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        format!("Basic {}", BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<u8>>()))
    })
}

impl Hop<'_> {
    async fn fetch(self, attempt: &Attempt) -> Result<(Response<Incoming>, Connection), NetError> {
        let (options, address) = (&*self.probe.check.options, Address::of_url(self.url)?);
        let (proxy, headers) = (options.parsed_proxy()?, self.headers()?);
        let (is_secure, mut is_http2) = (self.url.scheme() == "https", options.http_version == HttpVersion::Http2);
        let needs_tunnel = is_secure || is_http2;
        let socket = match &proxy {
            Some(proxy) => Box::pin(through_proxy(attempt, proxy, &address, needs_tunnel)).await?,
            None => attempt.connect(&address).await?,
        };
        let stream: Box<dyn Stream> = if is_secure {
            let protocols: &[&str] = match options.http_version {
                HttpVersion::Http1 => &[],
                HttpVersion::Http2 => &["h2"],
                HttpVersion::Auto => &["h2", "http/1.1"],
            };
            let name = self.server_name(&headers).unwrap_or(address.host);
            let handshake = Handshake { name: &name, protocols, sends_client_certificate: self.own_origin.is_some() };
            let stream = Box::new(Box::pin(self.probe.tls.connect(attempt, socket, handshake)).await?);
            let is_offered = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            if is_http2 && !is_offered {
                return Err(NetError::new(Reason::Protocol, "the server does not offer HTTP/2"));
            }
            is_http2 = is_offered;
            stream
        } else {
            Box::new(socket)
        };
        let request = self.request(headers, is_http2, proxy.filter(|_| !needs_tunnel));
        let request = request
            .map_err(|why| NetError::new(Reason::Protocol, format_args!("the URL cannot be requested: {why}")))?;
        exchange(attempt, stream, request, is_http2).await
    }

    /// The check's own.
    fn headers(&self) -> Result<HeaderMap, NetError> {
        let mut headers = self.probe.check.options.parsed_headers()?;
        let private: Vec<_> = headers
            .keys()
            .filter(|name| self.own_origin.is_none() && !is_safe_cross_origin(name.as_str()))
            .cloned()
            .collect();
        private.into_iter().for_each(|name| drop(headers.remove(name)));
        Ok(headers)
    }

    fn server_name(&self, headers: &HeaderMap) -> Option<Host> {
        let chosen = Some(self.probe.check.tls_server_name.as_str())
            .filter(|name| !name.is_empty() && self.own_origin.is_some());
        let name = chosen.or_else(|| headers.get(header::HOST)?.to_str().ok())?;
        Some(Address::parse_with_port(name, 443).ok()?.host)
    }

    fn request(self, mut headers: HeaderMap, is_http2: bool, proxy: Option<Url>) -> http::Result<Request<Full<Bytes>>> {
        let Self { probe, url, .. } = self;
        let host =
            headers.remove(header::HOST).map_or_else(|| url[Position::BeforeHost..Position::AfterPort].parse(), Ok)?;
        // Browsers send these as they are, and the URI type would refuse some.
        let path = percent_encoding::utf8_percent_encode(&url[Position::BeforePath..Position::AfterQuery], UNSAFE);
        let request = Request::builder().method(self.method);
        let mut request = match &proxy {
            _ if is_http2 => {
                request.uri(format!("{}://{}{path}", url.scheme(), String::from_utf8_lossy(host.as_bytes())))
            }
            Some(_) => request.uri(format!("http://{}{path}", &url[Position::BeforeHost..Position::AfterPort])),
            None => request.uri(path.to_string()),
        };
        if !is_http2 {
            request = request.header(header::HOST, host);
            headers.entry(header::CONNECTION).or_insert(HeaderValue::from_static("close"));
        }
        for (name, usual) in
            [(header::USER_AGENT, "quptime/1.0"), (header::ACCEPT, "*/*"), (header::ACCEPT_ENCODING, "gzip")]
        {
            headers.entry(name).or_insert(HeaderValue::from_static(usual));
        }
        let own_cookies =
            headers.remove(header::COOKIE).map(|own| String::from_utf8_lossy(own.as_bytes()).into_owned());
        let is_empty_upload = !self.has_body && [Method::POST, Method::PUT, Method::PATCH].contains(self.method);
        for (name, value) in [
            (
                header::AUTHORIZATION,
                self.own_origin
                    .and_then(|first| authorization(&probe.check, first))
                    .or_else(|| authorization_from_url(url)),
            ),
            (header::PROXY_AUTHORIZATION, proxy.as_ref().and_then(authorization_from_url)),
            (header::COOKIE, own_cookies.into_iter().chain(self.cookies).reduce(|own, set| format!("{own}; {set}"))),
            (header::CONTENT_LENGTH, is_empty_upload.then(|| "0".into())),
        ] {
            if let Some(value) = value {
                headers.insert(name, value.parse()?);
            }
        }
        let body = if self.has_body { probe.check.options.body.expose() } else { "" };
        let mut request = request.body(Bytes::copy_from_slice(body.as_bytes()).into())?;
        request.headers_mut().extend(headers);
        Ok(request)
    }
}

const UNSAFE: &percent_encoding::AsciiSet = &percent_encoding::CONTROLS.add(b'`').add(b'<').add(b'>').add(b' ');

async fn through_proxy(
    attempt: &Attempt,
    proxy: &Url,
    to: &Address,
    needs_tunnel: bool,
) -> Result<TcpStream, NetError> {
    let of_proxy =
        |error: NetError| NetError { detail: format!("the proxy: {error}"), ..error }.with_reason(Reason::Proxy);
    attempt.enter(Phase::Dns);
    attempt.dns.ensure_not_denied(&to.host).await?;
    let mut socket = attempt.connect(&Address::of_url(proxy)?).await.map_err(of_proxy)?;
    if !needs_tunnel {
        return Ok(socket);
    }
    attempt.enter(Phase::Proxy);
    let login =
        authorization_from_url(proxy).map(|login| format!("Proxy-Authorization: {login}\r\n")).unwrap_or_default();
    let request = format!("CONNECT {to} HTTP/1.1\r\nHost: {to}\r\n{login}\r\n");
    let has_head = |answer: &[u8]| answer.ends_with(b"\n\n") || memchr::memmem::find(answer, b"\r\n\r\n").is_some();
    let answer = send_and_read(&mut socket, request.as_bytes(), has_head).await.map_err(of_proxy)?;
    match String::from_utf8_lossy(&answer).split(' ').nth(1).and_then(|status| status.get(..3)?.parse::<u16>().ok()) {
        Some(200..=299) => Ok(socket),
        Some(status) => Err(NetError::new(Reason::Proxy, format_args!("the proxy answered {status}"))),
        None => Err(NetError::new(Reason::Proxy, "the proxy does not speak HTTP")),
    }
}
