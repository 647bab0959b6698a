//! Sends requests and follows their redirects, with the cookies and the credentials that each may have.

use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use percent_encoding::{CONTROLS, percent_encode};
use url::Url;

use super::{
    body,
    cookies::CookieJar,
    credentials::is_same_origin,
    hop::{Hop, StepHeaders},
    oauth2::Bearer,
};
use crate::{
    model::{FinalScheme, HttpSpec, Reason, parse_url},
    net::NetError,
    probe::{
        Probe,
        attempt::{Attempt, Phase},
        exchange::Body,
        tls_client::TlsClient,
    },
};

/// The limit on a body that is read as a whole.
pub const MAX_TEXT_BYTES: usize = 1 << 20;

/// The HTTP client of one run of a probe.
pub struct Client<'a> {
    /// The options that all its requests share: the headers, the credentials, the proxy and the HTTP version.
    pub spec: &'a HttpSpec,
    tls: &'a TlsClient,
    /// The URL whose origin gets the headers and the credentials of `spec`.
    pub target: &'a Url,
    pub cookies: CookieJar,
    /// The OAuth2 token, which is one of those credentials.
    bearer: Option<Bearer<'a>>,
}

/// A response that is not followed any further. Its body has not been read.
pub struct FinalResponse {
    pub response: Response<Body>,
    /// Where it came from, if that is not the URL that was asked for.
    pub redirected_to: Option<Url>,
}

/// A response of any status, with its decoded body.
pub struct Fetched {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

/// Makes one GET without credentials, and follows its redirects. `accept` is the value of the Accept header.
pub async fn get(attempt: &Attempt, tls: &TlsClient, url: &Url, accept: &str) -> Result<Fetched, NetError> {
    let mut spec = HttpSpec::default();
    spec.request.headers.insert("Accept".into(), accept.into());
    fetch(attempt, tls, url, &spec).await
}

/// Makes the request that `spec` describes, and reads the response.
pub async fn fetch(attempt: &Attempt, tls: &TlsClient, url: &Url, spec: &HttpSpec) -> Result<Fetched, NetError> {
    let FinalResponse { response, .. } = Client::new(spec, tls, url).send(attempt, url, None).await?;
    let status = response.status().as_u16();
    let headers = response.headers().clone();
    attempt.enter(Phase::Body);
    let text = body::read_text(response, MAX_TEXT_BYTES).await?;
    Ok(Fetched { status, headers, text })
}

impl<'a> Client<'a> {
    pub fn new(spec: &'a HttpSpec, tls: &'a TlsClient, target: &'a Url) -> Self {
        Self { spec, tls, target, cookies: CookieJar::default(), bearer: None }
    }

    /// Gets the OAuth2 token for the requests that follow, if the check uses one.
    pub async fn authorize(&mut self, attempt: &Attempt, probe: &'a Probe) -> Result<(), NetError> {
        if let Some(tokens) = &probe.tokens {
            self.bearer = Some(Box::pin(tokens.bearer(attempt)).await?);
        }
        Ok(())
    }

    /// Requests `first_url`, and follows its redirects. The request is that of `step`, or else the check's own.
    pub async fn send(
        &mut self,
        attempt: &Attempt,
        first_url: &Url,
        step: Option<&HttpSpec>,
    ) -> Result<FinalResponse, NetError> {
        let request = step.unwrap_or(self.spec);
        let max_redirects = request.options.max_redirects;
        let mut method = request.method()?;
        let mut body = request.options.body.expose();
        let mut redirected_to = None;
        let mut redirects = 0;
        loop {
            let url = redirected_to.as_ref().unwrap_or(first_url);
            let is_first_origin = is_same_origin(first_url, url);
            if !body.is_empty() && !is_first_origin {
                return Err(NetError::new(Reason::Redirect, "it redirects the request's body to another origin"));
            }
            let hop = Hop {
                spec: self.spec,
                tls: self.tls,
                target: self.target,
                url,
                is_same_origin: is_same_origin(self.target, url),
                step: step.map(|step| StepHeaders { options: &step.request, is_same_origin: is_first_origin }),
                bearer: self.bearer.as_ref(),
                method: &method,
                body,
                cookies: self.cookies.header_for(url),
            };
            let sends_token = hop.sends_token();
            let response = hop.fetch(attempt).await?;
            attempt.record_http_status(response.status().as_u16());
            // Only this request is repeated, so a POST that has redirected here is not made twice.
            if sends_token
                && response.status() == StatusCode::UNAUTHORIZED
                && !request.expect_status.contains(StatusCode::UNAUTHORIZED.as_u16())
                && let Some(bearer) = &mut self.bearer
                && bearer.renew(attempt).await?
            {
                continue;
            }
            let Some(location) = location_to_follow(&response, request) else {
                verify_scheme(url, self.spec.options.expect_scheme)?;
                return Ok(FinalResponse { response, redirected_to });
            };
            if redirects == max_redirects {
                let detail = format!("stopped after {max_redirects} redirects; is there a loop?");
                return Err(NetError::new(Reason::Redirect, detail));
            }
            redirects += 1;
            self.cookies.store(response.headers(), url);
            redirected_to = Some(resolve_location(url, location)?);
            if redirects_to_get(response.status().as_u16(), &method) {
                method = Method::GET;
                body = "";
            }
        }
    }
}

fn verify_scheme(url: &Url, expected: FinalScheme) -> Result<(), NetError> {
    if expected == FinalScheme::Any || url.scheme() == expected.word() {
        return Ok(());
    }
    Err(NetError::new(Reason::Mismatch, format_args!("the final URL is {}, and not {expected}", url.scheme())))
}

/// The Location to follow, if the response is a redirect. As in curl, any 3xx can be one, but an unusual status is
/// final if the check expects it.
fn location_to_follow<'r>(response: &'r Response<Body>, request: &HttpSpec) -> Option<&'r HeaderValue> {
    let is_redirect = match response.status().as_u16() {
        301..=303 | 307 | 308 => true,
        status @ 300..=399 => !request.expect_status.contains(status),
        _ => false,
    };
    if !is_redirect || request.options.max_redirects == 0 {
        return None;
    }
    response.headers().get(header::LOCATION).filter(|location| !location.is_empty())
}

fn resolve_location(base: &Url, location: &HeaderValue) -> Result<Url, NetError> {
    // Bytes that are not ASCII go back as they came, whatever their charset is.
    let joined = base.join(&percent_encode(location.as_bytes(), CONTROLS).to_string());
    let url = joined.ok().and_then(|url| parse_url(url.as_str()).ok());
    url.ok_or_else(|| NetError::new(Reason::Redirect, "it redirects to something that is not an http or https URL"))
}

/// Whether a browser would follow this redirect with a GET and no body.
fn redirects_to_get(status: u16, method: &Method) -> bool {
    match status {
        301 | 302 => method == Method::POST,
        303 => method != Method::HEAD,
        _ => false,
    }
}
