//! The list of settings, and how one source of them is read: flags, the environment or `node.yaml`.

use std::{
    env::VarError,
    fmt,
    net::IpAddr,
    num::{NonZeroU16, NonZeroU32, NonZeroUsize},
    path::{Path, PathBuf},
    str::FromStr,
};

use http::HeaderName;
use serde::{Deserialize, Deserializer, de::Error};

use super::{
    HttpAddr, JoinTargets, NodeRole, RecoveryRequest, VipAddresses,
    values::{BoolSetting, DelayOrOff},
};
use crate::{
    model::{
        Address, Invalid, IpRanges, Location, NodeId, Period, ProbeCredential, ReservedHosts, RoleMapping, Secret,
        invalid, yaml,
    },
    os::files,
    web::MetricLabels,
};

/// The limit on `node.yaml`, and on a file that holds a variable's value.
const MAX_FILE_BYTES: u64 = 1 << 20;

/// Declares each setting once: its key in `node.yaml`, its type and its variable.
///
/// The doc comments are written for users: `docs/reference/settings.md` is generated from them.
macro_rules! layer {
    ($($(#[$doc:meta])* $field:ident: $type:ty = $variable:literal,)*) => {
        /// The settings from one source. A field is `None` if that source does not set it.
        #[derive(Debug, Clone, Default, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct SettingsLayer {
            $(
                $(#[$doc])*
                #[serde(default, deserialize_with = "deserialize_scalar")]
                pub $field: Option<$type>,
            )*
        }

        impl SettingsLayer {
            pub fn from_environment() -> Result<Self, Invalid> {
                Ok(Self { $($field: env_var($variable)?,)* })
            }

            /// Merges two layers. Where both set a value, this one wins.
            pub fn over(self, lower: Self) -> Self {
                Self { $($field: self.$field.or(lower.$field),)* }
            }
        }
    };
}

layer! {
    /// The node's name. It cannot change once the node is a member. [default: a UUID]
    node_id: NodeId = "QUPTIME_NODE_ID",
    /// The IP address to listen on for peers. [default: `0.0.0.0`]
    bind_addr: IpAddr = "QUPTIME_BIND_ADDR",
    /// The port to listen on for peers. [default: `9901`]
    bind_port: NonZeroU16 = "QUPTIME_BIND_PORT",
    /// The `host:port` that peers connect to. [default: the bind address, or `127.0.0.1`]
    advertise: Address = "QUPTIME_ADVERTISE",
    /// The secret for creating or joining a cluster. `qu init --secret` also sets it. [default: generated]
    cluster_secret: Secret = "QUPTIME_CLUSTER_SECRET",
    /// Where to find peers: `host:port,…`, `dns://name:port`, `srv://name`, `etcd://…` or `consul://…`.
    join: JoinTargets = "QUPTIME_JOIN",
    /// How many nodes create a new cluster together. [default: the length of the join list]
    bootstrap_expect: NonZeroUsize = "QUPTIME_BOOTSTRAP_EXPECT",
    /// The voter with the highest priority is the preferred master. [default: `0`]
    priority: i32 = "QUPTIME_PRIORITY",
    /// How long a preferred node must be live before it displaces a working master. [default: `2m`]
    master_cooldown: Period = "QUPTIME_MASTER_COOLDOWN",
    /// Where to serve the dashboard, the API, health and metrics, or `off`. If the default port is taken, qu only
    /// warns. [default: `127.0.0.1:9902`]
    http_addr: HttpAddr = "QUPTIME_HTTP_ADDR",
    /// Where to serve the public status page. [default: `off`]
    public_addr: HttpAddr = "QUPTIME_PUBLIC_ADDR",
    /// A name for the cluster, shown in every notification.
    cluster_name: String = "QUPTIME_CLUSTER_NAME",
    /// Where people reach the pages. Notifications link to it, and signing in with a provider or a proxy needs it.
    external_url: String = "QUPTIME_EXTERNAL_URL",
    /// How long one of qu's own problems must last before it is notified, from 1s to 1h. [default: `1m`]
    concern_delay: Period = "QUPTIME_CONCERN_DELAY",
    /// How long every member must support a higher feature level before the level rises, or `off`. [default: `10m`]
    auto_finalize: DelayOrOff = "QUPTIME_AUTO_FINALIZE",
    /// The maximum round-trip time between voters, from 50ms to 2s. Use the same value on all nodes. [default: `400ms`]
    raft_heartbeat: Period = "QUPTIME_RAFT_HEARTBEAT",
    /// The number of Raft log entries between snapshots. [default: `2000`]
    snapshot_every: NonZeroU32 = "QUPTIME_SNAPSHOT_EVERY",
    /// The DNS servers for every lookup, as `ip[:port],…`. [default: the system's]
    dns_servers: String = "QUPTIME_DNS_SERVERS",
    /// Address ranges that probes and alerts may not connect to. [default: none; link-local on a probe node]
    deny_ranges: IpRanges = "QUPTIME_DENY_RANGES",
    /// Whether this node's probes keep the start of the body of an HTTP error response. [default: `true`]
    error_bodies: BoolSetting = "QUPTIME_ERROR_BODIES",
    /// A shared token with which anyone may read the pages and the API.
    http_token: Secret = "QUPTIME_HTTP_TOKEN",
    /// The path of a file that holds the shared token. A change of it takes effect within a second.
    http_token_file: PathBuf = "QUPTIME_HTTP_TOKEN_FILE",
    /// Whether anyone may read the pages and the API without a token. [default: `false`]
    http_open: BoolSetting = "QUPTIME_HTTP_OPEN",
    /// The path of a certificate chain, with which the pages and the API are served over TLS. It is reloaded.
    http_tls_cert: PathBuf = "QUPTIME_HTTP_TLS_CERT",
    /// The path of that certificate's key.
    http_tls_key: PathBuf = "QUPTIME_HTTP_TLS_KEY",
    /// A path, such as `/qu`, under which the pages and the API are also served. [default: that of the external URL]
    http_path_prefix: String = "QUPTIME_HTTP_PATH_PREFIX",
    /// The path of a certificate chain, with which the status page is served over TLS. It is reloaded.
    public_tls_cert: PathBuf = "QUPTIME_PUBLIC_TLS_CERT",
    /// The path of that certificate's key.
    public_tls_key: PathBuf = "QUPTIME_PUBLIC_TLS_KEY",
    /// A path, such as `/status`, under which the status page is also served.
    public_path_prefix: String = "QUPTIME_PUBLIC_PATH_PREFIX",
    /// The roles of people who sign in, as in `sre=admin, shop-team=editor:shop, user:ann@example.com=viewer`.
    role_bindings: RoleMapping = "QUPTIME_ROLE_BINDINGS",
    /// How long a browser stays signed in. [default: `7d`]
    session_lifetime: Period = "QUPTIME_SESSION_LIFETIME",
    /// The issuer URL of the OpenID Connect provider with which people sign in.
    oidc_issuer: String = "QUPTIME_OIDC_ISSUER",
    /// The id of qu's client at that provider.
    oidc_client_id: String = "QUPTIME_OIDC_CLIENT_ID",
    /// That client's secret, unless it is a public client.
    oidc_client_secret: Secret = "QUPTIME_OIDC_CLIENT_SECRET",
    /// The scopes to ask for. [default: `openid email profile`, and `groups` if the provider offers it]
    oidc_scopes: String = "QUPTIME_OIDC_SCOPES",
    /// The claim that names a user. [default: `email`]
    oidc_username_claim: String = "QUPTIME_OIDC_USERNAME_CLAIM",
    /// The claim that lists a user's groups. It may be a path, such as `realm_access.roles`. [default: `groups`]
    oidc_groups_claim: String = "QUPTIME_OIDC_GROUPS_CLAIM",
    /// The path of the CA certificates to trust for the provider. [default: the system's]
    oidc_ca: PathBuf = "QUPTIME_OIDC_CA",
    /// The addresses or ranges of the reverse proxies whose `X-Forwarded-For` and user headers are believed.
    trusted_proxies: IpRanges = "QUPTIME_TRUSTED_PROXIES",
    /// The header in which a trusted proxy names the user, such as `X-Forwarded-Email`.
    proxy_user_header: HeaderName = "QUPTIME_PROXY_USER_HEADER",
    /// The header in which it lists the user's groups, such as `X-Forwarded-Groups`.
    proxy_groups_header: HeaderName = "QUPTIME_PROXY_GROUPS_HEADER",
    /// What the proxy sends with its user header: as `X-Qu-Proxy-Secret`, or as the password of basic authentication.
    proxy_secret: Secret = "QUPTIME_PROXY_SECRET",
    /// Whether `/metrics` needs no credential. It has the names of the checks of all namespaces. [default: `true`,
    /// unless there is a metrics token]
    metrics_open: BoolSetting = "QUPTIME_METRICS_OPEN",
    /// A bearer token for Prometheus, which gives access to `/metrics` and nothing else.
    metrics_token: Secret = "QUPTIME_METRICS_TOKEN",
    /// A file that holds that token. A change takes effect without a restart.
    metrics_token_file: PathBuf = "QUPTIME_METRICS_TOKEN_FILE",
    /// The title of the default status page. [default: `Status`]
    public_title: String = "QUPTIME_PUBLIC_TITLE",
    /// The host name of the default status page, which no other page can then have.
    public_host: String = "QUPTIME_PUBLIC_HOST",
    /// The namespaces whose checks may appear on the default status page, such as `shop,bank`. [default: all]
    public_namespaces: String = "QUPTIME_PUBLIC_NAMESPACES",
    /// Host names that only the status pages of one namespace can have, such as `status.shop.example.com=shop`.
    page_hosts: ReservedHosts = "QUPTIME_PAGE_HOSTS",
    /// Whether `/metrics` has series for each check. [default: `true`]
    check_metrics: BoolSetting = "QUPTIME_CHECK_METRICS",
    /// The labels of checks that `qu_check_info` has, such as `team,tier`.
    metrics_labels: MetricLabels = "QUPTIME_METRICS_LABELS",
    /// Whether the master's `/metrics` has the `probe_*` series of blackbox_exporter, which show targets. [default: `false`]
    blackbox_metrics: BoolSetting = "QUPTIME_BLACKBOX_METRICS",
    /// `voter`, `witness` or `probe`. [default: `voter`]
    role: NodeRole = "QUPTIME_ROLE",
    /// The location that a voter probes from. A probe node's location comes from its credential. [default: `cluster`]
    location: Location = "QUPTIME_LOCATION",
    /// A probe node's credential.
    probe_credential: ProbeCredential = "QUPTIME_PROBE_CREDENTIAL",
    /// The machine that this node runs on, for the warning about voters that would fail together.
    host: String = "QUPTIME_HOST",
    /// The zone that this node runs in, for the warnings about voters that would fail, or keep failing a check, together.
    zone: String = "QUPTIME_ZONE",
    /// `NODE:CLUSTER_ID`: when that node starts, it recovers that cluster from a lost majority.
    recover: RecoveryRequest = "QUPTIME_RECOVER",
    /// Whether a preferred node displaces a working master at all. [default: `true`]
    preempt: BoolSetting = "QUPTIME_PREEMPT",
    /// The floating addresses that the master holds.
    vip: VipAddresses = "QUPTIME_VIP",
    /// The network interface for the floating addresses. [default: the one on their network]
    vip_interface: String = "QUPTIME_VIP_INTERFACE",
    /// A hook that runs when this node has become the master.
    on_promote: String = "QUPTIME_ON_PROMOTE",
    /// A hook that runs when this node is no longer the master.
    on_demote: String = "QUPTIME_ON_DEMOTE",
    /// A hook that runs when this node has settled as a follower.
    on_backup: String = "QUPTIME_ON_BACKUP",
    /// A hook that runs when this node has a fault, such as finding no master.
    on_fault: String = "QUPTIME_ON_FAULT",
    /// How long a hook may run, from 1s to 10m. [default: `30s`]
    hook_timeout: Period = "QUPTIME_HOOK_TIMEOUT",
    /// The path of the CA certificate of etcd or Consul.
    discovery_ca: PathBuf = "QUPTIME_DISCOVERY_CA",
    /// The path of a client certificate for etcd or Consul.
    discovery_cert: PathBuf = "QUPTIME_DISCOVERY_CERT",
    /// The path of that client certificate's key.
    discovery_key: PathBuf = "QUPTIME_DISCOVERY_KEY",
    /// The user name for etcd.
    discovery_user: String = "QUPTIME_DISCOVERY_USER",
    /// The password for etcd.
    discovery_password: Secret = "QUPTIME_DISCOVERY_PASSWORD",
    /// The ACL token for Consul.
    discovery_token: Secret = "QUPTIME_DISCOVERY_TOKEN",
}

impl SettingsLayer {
    /// Reads a `node.yaml`. Returns `None` if there is no such file.
    pub fn read(path: &Path) -> Result<Option<Self>, Invalid> {
        let Some(bytes) = files::read(path, MAX_FILE_BYTES).map_err(|error| invalid!("{error}"))? else {
            return Ok(None);
        };
        let layer: Option<Self> = yaml::parse(&bytes).map_err(|error| error.context(path.display()))?;
        // An empty file sets nothing.
        Ok(Some(layer.unwrap_or_default()))
    }
}

/// Parses an environment variable. If it is unset or blank, parses the file that `NAME_FILE` names instead, if any.
pub fn env_var<T: FromStr<Err: fmt::Display>>(name: &str) -> Result<Option<T>, Invalid> {
    let text = match std::env::var(name) {
        Ok(text) => text,
        Err(VarError::NotPresent) => String::new(),
        Err(VarError::NotUnicode(_)) => return Err(invalid!("{name} is not valid: it is not UTF-8")),
    };
    if let Some(value) = parse_unless_blank(&text).map_err(|error| invalid!("{name} is not valid: {error}"))? {
        return Ok(Some(value));
    }
    let Some(path) = std::env::var_os(format!("{name}_FILE")).filter(|path| !path.is_empty()) else {
        return Ok(None);
    };
    let bytes = files::read_input(path.as_ref(), MAX_FILE_BYTES).map_err(|error| invalid!("{name}_FILE: {error}"))?;
    parse_unless_blank(&String::from_utf8_lossy(&bytes))
        .map_err(|error| invalid!("the content of {name}_FILE is not valid: {error}"))
}

/// Parses a value in `node.yaml` from its text, so that it has the same syntax as in the environment.
fn deserialize_scalar<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: fmt::Display>,
{
    let text = Option::<String>::deserialize(deserializer)?.unwrap_or_default();
    parse_unless_blank(&text).map_err(D::Error::custom)
}

fn parse_unless_blank<T: FromStr>(text: &str) -> Result<Option<T>, T::Err> {
    match text.trim() {
        "" => Ok(None),
        text => text.parse().map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::server::settings::Settings;

    fn layer(text: &str) -> SettingsLayer {
        yaml::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn the_upper_layer_wins_and_a_blank_value_is_unset() {
        let file = layer("node_id: 123\nbind_addr: 0.0.0.0\nbind_port: 9901\nadvertise: \"\"\nhttp_addr: off\n");
        let settings = Settings::from_layer(layer("bind_port: 7").over(file)).unwrap();
        assert_eq!(settings.node_id.as_str(), "123");
        assert_eq!(settings.advertise.to_string(), "127.0.0.1:7");
        assert_eq!(settings.http_addr, Some(HttpAddr::Off));
    }

    #[test]
    fn auto_finalize_is_a_duration_or_off_and_a_bare_zero_is_an_error() {
        let delay = |text: &str| text.parse::<DelayOrOff>().map(|delay| delay.0.map(|delay| delay.as_secs())).ok();
        assert_eq!(
            ["OFF", "false", "0s", "1h", "0"].map(delay),
            [Some(None), Some(None), Some(Some(0)), Some(Some(3600)), None]
        );
    }

    #[test]
    fn a_boolean_may_be_written_in_any_common_way() {
        let settings =
            Settings::from_layer(layer("{node_id: a, preempt: False, http_open: yes, check_metrics: 0}")).unwrap();
        assert_eq!([settings.preempt, settings.web.is_open, settings.web.check_metrics], [false, true, false]);
    }

    #[test]
    fn a_secret_that_runs_into_its_key_is_not_quoted() {
        for text in ["{cluster_secret:hunter2}", "cluster_secret hunter2: x", "cluster_secret=hunter2: x"] {
            let error = yaml::parse::<SettingsLayer>(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains("cluster_secret…") && !error.contains("hunter2"), "{error}");
        }
    }

    #[test]
    fn a_misspelt_key_is_named_with_its_line() {
        let error = yaml::parse::<SettingsLayer>(b"node_id: a\nbind_prot: 1\n").unwrap_err().to_string();
        assert!(error.contains("bind_prot") && error.contains("line 2"), "{error}");
    }
}
