//! The HTTP probe: a GET that follows redirects, and is judged by its final status and body.

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use http::{Request, Response, header};
use http_body_util::Empty;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use percent_encoding::percent_decode_str;
use rustls::{CertificateError, pki_types::ServerName};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;
use url::{Position, Url};

use super::{Attempt, body, cookies::Jar};
use crate::{
    model::{Address, Check, Host, parse_url, text::root_cause},
    net::{NetError, public_tls},
};

const MOST_REDIRECTS: usize = 9;
const LARGEST_HEAD: usize = 256 << 10;

/// A response, and the task that feeds its body.
type Exchange = (Response<Incoming>, AbortOnDropHandle<()>);

pub async fn get(attempt: &Attempt, check: &Check, first: Url) -> Result<(), NetError> {
    let (mut url, mut jar) = (first.clone(), Jar::default());
    for _ in 0..=MOST_REDIRECTS {
        // Credentials stay with the origin that they were written for.
        let login = basic_login(&url).or_else(|| basic_login(&first).filter(|_| url.origin() == first.origin()));
        let (response, _connection) = fetch(attempt, &url, request(&url, login, jar.header_for(&url))?).await?;
        let Some(next) = redirection(&response, &url)? else {
            return judge(attempt, check, response).await;
        };
        jar.take_from(response.headers(), &url);
        url = next;
    }
    Err(NetError::remote(format_args!("stopped after {MOST_REDIRECTS} redirects; is there a loop?")))
}

async fn judge(attempt: &Attempt, check: &Check, response: Response<Incoming>) -> Result<(), NetError> {
    let status = response.status();
    if status != check.expected_status() {
        return Err(NetError::remote(format_args!(
            "status {} {}",
            status.as_u16(),
            status.canonical_reason().unwrap_or("")
        )));
    }
    if check.body_match.is_empty() {
        return Ok(());
    }
    attempt.enter("reading the body");
    body::search(response, &check.body_match).await.map_err(NetError::remote)
}

fn request(url: &Url, login: Option<String>, cookies: Option<String>) -> Result<Request<Empty<Bytes>>, NetError> {
    let mut request = Request::get(&url[Position::BeforePath..Position::AfterQuery])
        .header(header::HOST, &url[Position::BeforeHost..Position::AfterPort])
        .header(header::USER_AGENT, "quptime/1.0")
        .header(header::ACCEPT, "*/*")
        .header(header::ACCEPT_ENCODING, "gzip")
        .header(header::CONNECTION, "close");
    for (name, value) in [(header::AUTHORIZATION, login), (header::COOKIE, cookies)] {
        if let Some(value) = value {
            request = request.header(name, value);
        }
    }
    request.body(Empty::new()).map_err(|why| NetError::remote(format_args!("the URL cannot be requested: {why}")))
}

fn basic_login(url: &Url) -> Option<String> {
    let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    (pair != ":").then(|| format!("Basic {}", BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<u8>>())))
}

fn redirection(response: &Response<Incoming>, from: &Url) -> Result<Option<Url>, NetError> {
    let is_redirect = matches!(response.status().as_u16(), 301..=303 | 307 | 308);
    let Some(location) = response.headers().get(header::LOCATION).filter(|_| is_redirect) else { return Ok(None) };
    let next =
        from.join(&String::from_utf8_lossy(location.as_bytes())).ok().and_then(|next| parse_url(next.as_str()).ok());
    next.map(Some).ok_or_else(|| NetError::remote("it redirects to something that is not an http or https URL"))
}

async fn fetch(attempt: &Attempt, url: &Url, request: Request<Empty<Bytes>>) -> Result<Exchange, NetError> {
    let address = Address::of_url(url).map_err(NetError::remote)?;
    let socket = attempt.connect(&address).await?;
    if url.scheme() == "http" {
        return exchange(attempt, socket, request).await;
    }
    attempt.enter("in the TLS handshake");
    let name = match address.host {
        Host::Ip(ip) => ServerName::from(ip),
        Host::Name(name) => name.trim_end_matches('.').to_owned().try_into().map_err(NetError::remote)?,
    };
    exchange(attempt, TlsConnector::from(public_tls()).connect(name, socket).await.map_err(explain_tls)?, request).await
}

async fn exchange(
    attempt: &Attempt,
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Empty<Bytes>>,
) -> Result<Exchange, NetError> {
    attempt.enter("waiting for the response");
    let failed = |error: hyper::Error| NetError::remote(format_args!("no valid response: {}", root_cause(&error)));
    let mut client = hyper::client::conn::http1::Builder::new();
    // What browsers put up with is not an outage.
    client
        .title_case_headers(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .ignore_invalid_headers_in_responses(true);
    client.max_headers(500).max_buf_size(LARGEST_HEAD);
    let (mut sender, connection) = client.handshake(TokioIo::new(stream)).await.map_err(failed)?;
    let connection = AbortOnDropHandle::new(tokio::spawn(async { drop(connection.await) }));
    Ok((sender.send_request(request).await.map_err(failed)?, connection))
}

fn explain_tls(error: std::io::Error) -> NetError {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer)) => {
            NetError::remote("tls: the certificate's issuer is unknown, or the server leaves out an intermediate")
        }
        Some(rustls::Error::InvalidCertificate(CertificateError::ExpiredContext { not_after, .. })) => {
            let end = jiff::Timestamp::from_second(not_after.as_secs() as i64).unwrap_or_default();
            NetError::remote(format_args!("tls: a certificate expired at {end}"))
        }
        _ => NetError::io("tls", &error),
    }
}
