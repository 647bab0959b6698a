//! The settings of the HTTP listeners, and of who may use them.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use url::Url;

use super::{HttpAddr, SettingsLayer};
use crate::{
    model::{
        Invalid, NodeId, Page, Record, Secret, base_url, invalid, parse_authorities, parse_url,
        text::{one_line, shorten},
    },
    os::files,
    web::{ListenerOptions, OidcOptions, Options, ProxyOptions, SharedToken, TlsFiles},
};

const DEFAULT_PUBLIC_TITLE: &str = "Status";
const MAX_PUBLIC_TITLE_LENGTH: usize = 120;
const DEFAULT_SESSION_LIFETIME: Duration = Duration::from_hours(7 * 24);
const MAX_SESSION_LIFETIME: Duration = Duration::from_hours(365 * 24);
/// The shortest proxy secret. Wrong guesses are not rate-limited, because that would block all users behind the proxy.
const MIN_PROXY_SECRET_LENGTH: usize = 16;
const MAX_FILE_BYTES: u64 = 1 << 20;

/// Fills in the defaults, and validates the result.
pub fn web_options(layer: &SettingsLayer, node_id: &NodeId, cluster_name: &str) -> Result<Options, Invalid> {
    let external_url = layer.external_url.as_deref().map(parse_url).transpose();
    let external_url = external_url.map_err(|error| invalid!("QUPTIME_EXTERNAL_URL {error}"))?.map(base_url);
    let session_lifetime = layer.session_lifetime.map_or(DEFAULT_SESSION_LIFETIME, |lifetime| lifetime.0);
    if !(Duration::from_secs(1)..=MAX_SESSION_LIFETIME).contains(&session_lifetime) {
        return Err(invalid!("QUPTIME_SESSION_LIFETIME is out of range; use 1s to 365d"));
    }
    // Unless told otherwise, the pages are served where the external URL says that they are.
    let path_prefix = layer.http_path_prefix.as_deref().or(external_url.as_ref().map(Url::path));
    let metrics_token = shared_token(&layer.metrics_token, &layer.metrics_token_file)?;
    Ok(Options {
        node_id: node_id.clone(),
        cluster_name: cluster_name.to_owned(),
        default_page: default_page(layer)?.into(),
        page_hosts: layer.page_hosts.clone().unwrap_or_default(),
        private: ListenerOptions {
            tls: tls_files("HTTP", &layer.http_tls_cert, &layer.http_tls_key)?,
            path_prefix: normalized_prefix(path_prefix),
        },
        public: ListenerOptions {
            tls: tls_files("PUBLIC", &layer.public_tls_cert, &layer.public_tls_key)?,
            path_prefix: normalized_prefix(layer.public_path_prefix.as_deref()),
        },
        public_port: match layer.public_addr {
            Some(HttpAddr::On(address)) => Some(address.port()),
            Some(HttpAddr::Off) | None => None,
        },
        shared_token: shared_token(&layer.http_token, &layer.http_token_file)?,
        is_open: layer.http_open.is_some_and(bool::from),
        role_mapping: layer.role_bindings.clone().unwrap_or_default(),
        session_lifetime,
        oidc: oidc(layer)?,
        proxy: proxy(layer)?,
        metrics_open: layer.metrics_open.map_or(metrics_token.is_none(), bool::from),
        metrics_token,
        check_metrics: layer.check_metrics.is_none_or(bool::from),
        blackbox_metrics: layer.blackbox_metrics.is_some_and(bool::from),
        metric_labels: layer.metrics_labels.clone().unwrap_or_default(),
        external_url,
    })
}

fn tls_files(listener: &str, cert: &Option<PathBuf>, key: &Option<PathBuf>) -> Result<Option<TlsFiles>, Invalid> {
    match (cert.clone(), key.clone()) {
        (Some(cert), Some(key)) => Ok(Some(TlsFiles { cert, key })),
        (None, None) => Ok(None),
        _ => Err(invalid!("set both or neither of QUPTIME_{listener}_TLS_CERT and QUPTIME_{listener}_TLS_KEY")),
    }
}

/// With a slash at its start and none at its end, or empty.
fn normalized_prefix(path: Option<&str>) -> String {
    path.unwrap_or_default()
        .split('/')
        .filter(|segment| !segment.is_empty())
        .flat_map(|segment| ["/", segment])
        .collect()
}

/// Where a token comes from. The settings layer also reads `file` into `token`, so a `token` that differs from the file
/// was set directly, and takes precedence.
fn shared_token(token: &Option<Secret>, file: &Option<PathBuf>) -> Result<Option<SharedToken>, Invalid> {
    match (token, file) {
        (token, None) => Ok(token.clone().map(SharedToken::Fixed)),
        (Some(token), Some(path)) if read_text(path).ok().is_none_or(|text| text.trim() != token.expose()) => {
            Ok(Some(SharedToken::Fixed(token.clone())))
        }
        (Some(_), Some(path)) => Ok(Some(SharedToken::File(path.clone()))),
        (None, Some(path)) => read_text(path).map(|_| Some(SharedToken::File(path.clone()))),
    }
}

fn oidc(layer: &SettingsLayer) -> Result<Option<OidcOptions>, Invalid> {
    let (issuer, client_id) = match (layer.oidc_issuer.clone(), layer.oidc_client_id.clone()) {
        (Some(issuer), Some(client_id)) => (issuer, client_id),
        (None, None) => return Ok(None),
        _ => return Err(invalid!("set both or neither of QUPTIME_OIDC_ISSUER and QUPTIME_OIDC_CLIENT_ID")),
    };
    parse_url(&issuer).map_err(|error| invalid!("QUPTIME_OIDC_ISSUER {error}"))?;
    if layer.external_url.is_none() {
        return Err(invalid!(
            "QUPTIME_OIDC_ISSUER needs QUPTIME_EXTERNAL_URL, to which the provider sends people back"
        ));
    }
    let trust_roots = match &layer.oidc_ca {
        Some(path) => parse_authorities(&read_text(path)?).map_err(|error| invalid!("QUPTIME_OIDC_CA: {error}"))?,
        None => Vec::new(),
    };
    let scopes = layer.oidc_scopes.as_ref().map(|scopes| {
        let others = scopes.split([' ', ',']).filter(|scope| !["", "openid"].contains(scope));
        Vec::from_iter(["openid"].into_iter().chain(others)).join(" ")
    });
    Ok(Some(OidcOptions {
        issuer,
        client_id,
        client_secret: layer.oidc_client_secret.clone(),
        scopes,
        username_claim: layer.oidc_username_claim.clone().unwrap_or_else(|| "email".into()),
        groups_claim: layer.oidc_groups_claim.clone().unwrap_or_else(|| "groups".into()),
        trust_roots,
    }))
}

fn proxy(layer: &SettingsLayer) -> Result<ProxyOptions, Invalid> {
    let addresses = layer.trusted_proxies.clone().unwrap_or_default();
    if layer.proxy_user_header.is_some() && addresses.is_empty() {
        return Err(invalid!("QUPTIME_PROXY_USER_HEADER needs QUPTIME_TRUSTED_PROXIES, which says who may send it"));
    }
    if layer.proxy_groups_header.is_some() && layer.proxy_user_header.is_none() {
        return Err(invalid!("QUPTIME_PROXY_GROUPS_HEADER needs QUPTIME_PROXY_USER_HEADER"));
    }
    let secret = layer.proxy_secret.clone().unwrap_or_default();
    if layer.proxy_user_header.is_some() && secret.expose().len() < MIN_PROXY_SECRET_LENGTH {
        return Err(invalid!(
            "QUPTIME_PROXY_USER_HEADER needs a QUPTIME_PROXY_SECRET of at least {MIN_PROXY_SECRET_LENGTH} characters; \
             generate one with `openssl rand -hex 32`"
        ));
    }
    Ok(ProxyOptions {
        secret,
        addresses,
        user_header: layer.proxy_user_header.clone(),
        groups_header: layer.proxy_groups_header.clone(),
    })
}

fn read_text(path: &Path) -> Result<String, Invalid> {
    let bytes = files::read_input(path, MAX_FILE_BYTES).map_err(|error| invalid!("{error}"))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// The page that is served at `/` unless another is made the default.
fn default_page(layer: &SettingsLayer) -> Result<Page, Invalid> {
    let title =
        shorten(&one_line(layer.public_title.as_deref().unwrap_or(DEFAULT_PUBLIC_TITLE)), MAX_PUBLIC_TITLE_LENGTH);
    let host = layer.public_host.clone().unwrap_or_default();
    let list = layer.public_namespaces.as_deref().unwrap_or_default();
    let namespaces = Vec::from_iter(list.split([',', ' ']).filter(|name| !name.is_empty()).map(String::from));
    let page = Page { title, host, namespaces, default: true, ..Page::default() };
    page.validate_host_and_namespaces()
        .map_err(|error| Page::reword(error, |field| Some(format!("QUPTIME_PUBLIC_{}", field.key.to_uppercase()))))?;
    Ok(page)
}
