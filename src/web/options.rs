//! The node's settings that affect the HTTP listeners.

use std::{path::PathBuf, time::Duration};

use axum::http::HeaderName;
use rustls::pki_types::CertificateDer;
use url::Url;

use crate::model::{IpRanges, NodeId, RoleMapping, Secret};

/// The settings of both listeners.
#[derive(Debug, Clone)]
pub struct Options {
    pub node_id: NodeId,
    /// Shown in the header of the pages.
    pub cluster_name: String,
    /// Where users reach the pages, with a slash at its end.
    pub external_url: Option<Url>,
    /// The title of the public status page.
    pub public_title: String,
    pub private: ListenerOptions,
    pub public: ListenerOptions,

    /// The token that lets anyone read, if there is one.
    pub shared_token: Option<SharedToken>,
    /// Without a shared token, whether anyone may read.
    pub is_open: bool,
    pub role_mapping: RoleMapping,
    pub session_lifetime: Duration,
    pub oidc: Option<OidcOptions>,
    pub proxy: ProxyOptions,

    /// Whether `/metrics` needs no credential.
    pub metrics_open: bool,
    /// Whether `/metrics` has series for each check.
    pub check_metrics: bool,
}

/// How one listener is reached.
#[derive(Debug, Clone, Default)]
pub struct ListenerOptions {
    pub tls: Option<TlsFiles>,
    /// A path such as `/qu`, under which every route is also served. Empty if there is none.
    pub path_prefix: String,
}

/// The files of a certificate chain and its key, in PEM.
#[derive(Debug, Clone)]
pub struct TlsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
}

/// Where `QUPTIME_HTTP_TOKEN` comes from.
#[derive(Debug, Clone)]
pub enum SharedToken {
    Fixed(Secret),
    /// A file, whose changes take effect.
    File(PathBuf),
}

/// The OpenID Connect provider with which people sign in.
#[derive(Debug, Clone)]
pub struct OidcOptions {
    pub issuer: String,
    pub client_id: String,
    /// `None` for a public client.
    pub client_secret: Option<Secret>,
    /// Separated by spaces. `None` for the default, which depends on the provider.
    pub scopes: Option<String>,
    pub username_claim: String,
    pub groups_claim: String,
    /// Empty to trust the system's.
    pub trust_roots: Vec<CertificateDer<'static>>,
}

/// The reverse proxies whose headers are believed.
#[derive(Debug, Clone)]
pub struct ProxyOptions {
    pub addresses: IpRanges,
    /// `None` if the proxies sign nobody in, and only give the client's address.
    pub user_header: Option<HeaderName>,
    pub groups_header: Option<HeaderName>,
}
