//! The request to a token endpoint and its response, as in sections 2.3.1, 4.4 and 5 of RFC 6749.

use std::{fmt::Display, time::Duration};

use http::HeaderValue;
use serde_json::Value;
use url::{Url, form_urlencoded};

use super::cache::Token;
use crate::{
    model::{
        Address, Check, CheckKind, ClientAuth, HttpSpec, Invalid, OAuth2Options, ProbeSpec, Reason, Record, Secret,
        TlsOptions, sha256_digest,
        text::{printable, shorten},
        url_secrets,
    },
    net::NetError,
    os::clock,
    probe::{
        attempt::Attempt,
        http::{
            client::{Fetched, fetch},
            credentials::authorization,
            mask_echoes,
        },
        tls_client::TlsClient,
    },
};

const MAX_TOKEN_BYTES: usize = 16 << 10;
/// A token that claims to last longer is treated as if it lasted this long.
const MAX_LIFETIME: Duration = Duration::from_hours(30 * 24);
/// How much of an error's description is examined. Less is shown.
const MAX_DESCRIPTION_LENGTH: usize = 2000;

/// A token endpoint, and a client's credentials for it.
pub struct Endpoint {
    url: Url,
    options: OAuth2Options,
    /// The request as a check of its own, without the credentials.
    request: Check,
    tls: TlsClient,
    /// A fallback that trusts the system's roots. It is set if `tls` has the target's CA, which may not cover the
    /// endpoint.
    system_tls: Option<TlsClient>,
}

impl Endpoint {
    pub fn of(check: &Check) -> Result<Self, Invalid> {
        let options = check.spec.oauth2().clone();
        let url = options.parsed_token_url()?;
        let tls = tls_options(check, &url)?;
        let system_tls = if options.ca.is_empty() && !tls.ca.is_empty() {
            Some(TlsClient::new(&request_for(check, TlsOptions { ca: String::new(), ..tls.clone() }))?)
        } else {
            None
        };
        let request = request_for(check, tls);
        Ok(Self { url, options, tls: TlsClient::new(&request)?, system_tls, request })
    }

    /// A digest of everything that decides who is asked, and for what.
    pub fn digest(&self) -> String {
        sha256_digest(serde_json::json!([self.request, self.options]).to_string().as_bytes())
    }

    /// Asks for a token. With `auto`, it tries `last_auth` first, and then the other way if that is refused.
    pub async fn request_token(&self, attempt: &Attempt, last_auth: Option<ClientAuth>) -> Result<Token, NetError> {
        let is_auto = self.options.client_auth == ClientAuth::Auto;
        let mut client_auth = if is_auto { last_auth.unwrap_or(ClientAuth::Basic) } else { self.options.client_auth };
        let requested_at = clock::now();
        let mut response = self.post(attempt, client_auth).await?;
        if is_auto && matches!(response.status, 400 | 401 | 403) {
            client_auth = if client_auth == ClientAuth::Basic { ClientAuth::Post } else { ClientAuth::Basic };
            let second = self.post(attempt, client_auth).await?;
            // If one way got past the authentication, its error is the one that helps.
            if second.status != 401 && json_of(&second)["error"] != "invalid_client" {
                response = second;
            }
        }
        let document = json_of(&response);
        if !(200..300).contains(&response.status)
            || (document["access_token"].is_null() && document["error"].is_string())
        {
            return Err(self.refusal(response.status, &document));
        }
        Ok(Token::new(access_token(&document)?, requested_at, lifetime(&document), client_auth))
    }

    async fn post(&self, attempt: &Attempt, client_auth: ClientAuth) -> Result<Fetched, NetError> {
        let spec = self.spec(client_auth);
        let mut result = fetch(attempt, &self.tls, &self.url, &spec).await;
        if let Some(system_tls) = &self.system_tls
            && result.as_ref().is_err_and(|error| error.reason == Reason::CertUntrusted)
        {
            result = fetch(attempt, system_tls, &self.url, &spec).await;
        }
        result.map_err(|error| if error.is_local() { error } else { failure(error) })
    }

    /// The request with its credentials.
    fn spec(&self, client_auth: ClientAuth) -> HttpSpec {
        let OAuth2Options { client_id, client_secret, scopes, params, .. } = &self.options;
        let mut spec = self.request.spec.http().clone();
        let mut form = form_urlencoded::Serializer::new(String::new());
        form.append_pair("grant_type", "client_credentials");
        if !scopes.is_empty() {
            form.append_pair("scope", &scopes.join(" "));
        }
        form.extend_pairs(params.iter().map(|(name, value)| (name, value.expose())));
        if client_auth == ClientAuth::Post {
            form.append_pair("client_id", client_id).append_pair("client_secret", client_secret.expose());
        } else {
            // Unlike in ordinary Basic authentication, both parts are encoded as in a form.
            let encode = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
            spec.request.username = encode(client_id);
            spec.request.password = encode(client_secret.expose()).into();
        }
        spec.options.body = form.finish().into();
        spec
    }

    /// Describes an error response by its code and its description. The rest of it might hold a token.
    fn refusal(&self, status: u16, document: &Value) -> NetError {
        let mut secrets = self.options.secrets();
        secrets.retain(|secret| self.options.identifiers().all(|identifier| identifier != secret));
        secrets.extend(url_secrets(&self.url));
        secrets.extend(authorization(&self.spec(ClientAuth::Basic).request, &self.url));
        let mut detail = format!("status {status}");
        for text in ["error", "error_description"].into_iter().filter_map(|key| document[key].as_str()) {
            detail += ": ";
            detail += &mask_echoes(&printable(&shorten(text, MAX_DESCRIPTION_LENGTH)), &secrets);
        }
        failure(detail)
    }
}

/// The TLS options for the endpoint. On the target's own host they are the check's. Any other host is always verified,
/// because it gets the client secret, and is not shown the client certificate.
fn tls_options(check: &Check, url: &Url) -> Result<TlsOptions, Invalid> {
    let target = match check.target_url() {
        Ok(target) => Address::of_url(&target)?,
        Err(_) => check.target_address()?,
    };
    let own = check.spec.tls();
    let mut options = if target.host == Address::of_url(url)?.host {
        own.clone()
    } else {
        TlsOptions { ca: own.ca.clone(), ..TlsOptions::default() }
    };
    let ca = &check.spec.oauth2().ca;
    if !ca.is_empty() {
        options.ca.clone_from(ca);
        options.verify = None;
    }
    Ok(options)
}

fn request_for(check: &Check, tls: TlsOptions) -> Check {
    let mut spec = HttpSpec::default();
    spec.options.method = "POST".into();
    // The credentials are for this URL alone.
    spec.options.max_redirects = 0;
    spec.options.proxy = check.spec.http().options.proxy.clone();
    spec.request.headers.insert("Content-Type".into(), "application/x-www-form-urlencoded".into());
    spec.request.headers.insert("Accept".into(), "application/json".into());
    *spec.tls = tls;
    let request = Check::new(String::new(), String::new(), CheckKind::Http, check.spec.oauth2().token_url.clone());
    Check { spec: ProbeSpec::Http(spec).into(), resolvers: check.resolvers.clone(), ..request }
}

/// The body as JSON, or `null` if it is not that.
fn json_of(response: &Fetched) -> Value {
    serde_json::from_str(&response.text).unwrap_or_default()
}

fn access_token(document: &Value) -> Result<Secret, NetError> {
    match document["access_token"].as_str() {
        None | Some("") => Err(failure("its response is not JSON with an access_token")),
        Some(token) if token.len() > MAX_TOKEN_BYTES || HeaderValue::from_str(token).is_err() => {
            Err(failure("its access_token is too long for a header, or has a control character"))
        }
        Some(token) => Ok(token.into()),
    }
}

/// The value of `expires_in`. Some endpoints write it as a string, and some write zero for "never".
fn lifetime(document: &Value) -> Option<Duration> {
    let value = &document["expires_in"];
    let seconds = value.as_f64().or_else(|| value.as_str()?.parse().ok())?;
    (seconds > 0.0).then(|| Duration::from_secs_f64(seconds.min(MAX_LIFETIME.as_secs_f64())))
}

fn failure(cause: impl Display) -> NetError {
    NetError::new(Reason::Token, format_args!("the token endpoint: {cause}"))
}
