//! The node's settings that affect the HTTP listeners.

use std::{collections::BTreeMap, path::PathBuf, str::FromStr, sync::Arc, time::Duration};

use axum::http::HeaderName;
use rustls::pki_types::CertificateDer;
use url::Url;

use crate::model::{
    Invalid, IpRanges, Labels, NodeId, Page, ReservedHosts, RoleMapping, Secret, invalid, is_label_char,
};

/// The settings of both listeners.
#[derive(Debug, Clone)]
pub struct Options {
    pub node_id: NodeId,
    /// Shown in the header of the pages.
    pub cluster_name: String,
    /// Where users reach the pages, with a slash at its end.
    pub external_url: Option<Url>,
    /// The built-in default status page. Its host and its namespaces also hold for a page that replaces it.
    pub default_page: Arc<Page>,
    pub page_hosts: ReservedHosts,
    pub private: ListenerOptions,
    pub public: ListenerOptions,
    /// The port of the public listener. `None` if that is off.
    pub public_port: Option<u16>,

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
    /// A token that lets its holder read `/metrics`, and nothing else.
    pub metrics_token: Option<SharedToken>,
    /// Whether `/metrics` has series for each check.
    pub check_metrics: bool,
    pub metric_labels: MetricLabels,
    /// Whether `/metrics` has the series of blackbox_exporter.
    pub blackbox_metrics: bool,
}

impl Options {
    /// Where a browser on this host finds the default status page, without a slash at its end.
    pub fn local_public_url(&self) -> Option<String> {
        let scheme = if self.public.tls.is_some() { "https" } else { "http" };
        Some(format!("{scheme}://localhost:{}{}", self.public_port?, self.public.path_prefix))
    }

    /// Whether a page may have its host, as far as these settings say.
    pub fn allow_host_of(&self, page: &Page) -> bool {
        let is_of_default_page = page.host_name().is_some() && page.host_name() == self.default_page.host_name();
        page.default || (!is_of_default_page && self.page_hosts.allow(page))
    }
}

/// The labels of checks that `qu_check_info` has, by their names there.
#[derive(Debug, Clone, Default)]
pub struct MetricLabels(BTreeMap<String, String>);

impl MetricLabels {
    /// The name in the metric and the value of each chosen label that `labels` has.
    pub fn values_in<'a>(&'a self, labels: &'a Labels) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0.iter().filter_map(|(in_metric, name)| Some((in_metric.as_str(), labels.get(name)?.as_str())))
    }
}

impl FromStr for MetricLabels {
    type Err = Invalid;

    /// Names them as kube-state-metrics does, so `app.test/team` becomes `label_app_test_team`.
    fn from_str(list: &str) -> Result<Self, Invalid> {
        let mut names = BTreeMap::new();
        for name in list.split([',', ' ']).filter(|name| !name.is_empty()) {
            if !name.chars().all(is_label_char) {
                return Err(invalid!("{name:?} is not the name of a label"));
            }
            let in_metric =
                format!("label_{}", name.replace(|character: char| !character.is_ascii_alphanumeric(), "_"));
            if let Some(other) = names.insert(in_metric.clone(), name.to_owned()).filter(|other| other != name) {
                return Err(invalid!("{other} and {name} would both be {in_metric}"));
            }
        }
        Ok(Self(names))
    }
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

/// Where `QUPTIME_HTTP_TOKEN` or `QUPTIME_METRICS_TOKEN` comes from.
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
    /// Required with a user header. An address is no proof, since a node's own probes may come from a proxy's.
    pub secret: Secret,
}
