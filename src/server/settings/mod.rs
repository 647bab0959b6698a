//! A node's own settings, which are not replicated. A flag overrides the environment, which overrides `node.yaml`.

mod join;
mod layer;
mod paths;
mod values;
mod web;

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::Duration,
};

use url::Url;

pub use self::{
    join::{JoinTargets, Lookup, Registry, RegistryAccess, RegistryKind},
    layer::{SettingsLayer, env_var},
    paths::{DataDir, socket_path},
    values::{HttpAddr, NodeRole, RecoveryRequest, VipAddresses},
};
use crate::{
    engine::membership::{placement::Placement, role::Hook},
    model::{
        Address, Host, Invalid, IpRanges, Location, NodeId, Period, ProbeCredential, Secret, SenderInfo, invalid,
        text::{one_line, shorten},
    },
    web::{ListenerOptions, Options},
};

pub const DEFAULT_PORT: u16 = 9901;
pub const DEFAULT_BIND: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);
pub const DEFAULT_HTTP_ADDR: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9902);
const DEFAULT_LEADER_COOLDOWN: Period = Period::seconds(120);
const DEFAULT_PROBLEM_DELAY: Period = Period::seconds(60);
const DEFAULT_AUTO_FINALIZE: Duration = Duration::from_secs(600);
const DEFAULT_RAFT_HEARTBEAT: Period = Period(Duration::from_millis(400));
const DEFAULT_SNAPSHOT_EVERY: u32 = 2000;
const DEFAULT_HOOK_TIMEOUT: Period = Period::seconds(30);
/// The ranges that a probe node denies by default. It probes whatever the cluster asks for, and often runs on a cloud
/// host with a metadata service on a link-local address.
const LINK_LOCAL_RANGES: &str = "169.254.0.0/16, fe80::/10";
const MAX_CLUSTER_NAME_LENGTH: usize = 64;

/// The validated settings of a node, with the defaults filled in. [`SettingsLayer`] describes each one.
#[derive(Debug, Clone)]
pub struct Settings {
    // Identity.
    pub node_id: NodeId,
    pub role: NodeRole,
    pub bind: SocketAddr,
    pub advertise: Address,
    pub placement: Placement,

    // Bootstrapping, joining and recovery.
    /// Used only to bootstrap or join. A member uses the replicated secret.
    pub cluster_secret: Option<Secret>,
    pub join: Option<JoinTargets>,
    pub bootstrap_expect: Option<usize>,
    pub recover: Option<RecoveryRequest>,

    // Raft and leadership.
    pub priority: i32,
    pub preempt: bool,
    pub leader_cooldown: Duration,
    pub raft_heartbeat: Duration,
    pub snapshot_every: u64,
    /// `None` if only `qu cluster upgrade finalize` raises the feature level.
    pub auto_finalize: Option<Duration>,

    // What follows the leader.
    pub vip: VipAddresses,
    pub vip_interface: Option<String>,
    /// The shell command of each hook that is set.
    pub hooks: BTreeMap<Hook, String>,
    pub hook_timeout: Duration,

    // Probing.
    pub location: Option<Location>,
    pub probe_credential: Option<ProbeCredential>,
    /// Empty to use the system's.
    pub dns_servers: Vec<SocketAddr>,
    pub deny_ranges: IpRanges,
    pub error_bodies: bool,

    // Notifications.
    pub cluster_name: String,
    pub external_url: Option<String>,
    pub problem_delay: Duration,

    // HTTP.
    /// `None` if it is not set. The default address is then used, and it is no error if that is taken.
    pub http_addr: Option<HttpAddr>,
    pub public_addr: Option<HttpAddr>,
    pub web: Options,
}

impl Settings {
    /// Fills in the defaults, and validates the result.
    pub fn from_layer(layer: SettingsLayer) -> Result<Self, Invalid> {
        let Some(node_id) = layer.node_id.clone() else {
            return Err(invalid!("node.yaml lacks `node_id`; add it, or set QUPTIME_NODE_ID"));
        };
        let cluster_name = one_line(layer.cluster_name.as_deref().unwrap_or_default());
        let cluster_name = shorten(&cluster_name, MAX_CLUSTER_NAME_LENGTH);
        let web = web::web_options(&layer, &node_id, &cluster_name)?;
        let role = layer.role.unwrap_or_default();
        let port = layer.bind_port.map_or(DEFAULT_PORT, u16::from);
        let bind = SocketAddr::new(layer.bind_addr.unwrap_or(DEFAULT_BIND), port);
        let registry_access = RegistryAccess {
            ca: layer.discovery_ca,
            cert: layer.discovery_cert,
            key: layer.discovery_key,
            user: layer.discovery_user,
            password: layer.discovery_password,
            token: layer.discovery_token,
        };
        let hooks = [
            (Hook::Promote, layer.on_promote),
            (Hook::Demote, layer.on_demote),
            (Hook::Backup, layer.on_backup),
            (Hook::Fault, layer.on_fault),
        ];

        let settings = Self {
            node_id,
            role,
            bind,
            advertise: layer.advertise.unwrap_or_else(|| default_advertise(bind)),
            placement: Placement {
                host: layer.host.as_deref().map(one_line),
                zone: layer.zone.as_deref().map(one_line),
            },

            cluster_secret: layer.cluster_secret,
            join: layer.join.map(|join| join.with_access(registry_access)).transpose()?,
            bootstrap_expect: layer.bootstrap_expect.map(usize::from),
            recover: layer.recover,

            priority: layer.priority.unwrap_or(0),
            preempt: layer.preempt.is_none_or(bool::from),
            leader_cooldown: layer.master_cooldown.unwrap_or(DEFAULT_LEADER_COOLDOWN).0,
            raft_heartbeat: layer.raft_heartbeat.unwrap_or(DEFAULT_RAFT_HEARTBEAT).0,
            snapshot_every: layer.snapshot_every.map_or(DEFAULT_SNAPSHOT_EVERY, u32::from).into(),
            auto_finalize: layer.auto_finalize.map_or(Some(DEFAULT_AUTO_FINALIZE), |delay| delay.0),

            vip: layer.vip.unwrap_or_default(),
            vip_interface: layer.vip_interface,
            hooks: hooks.into_iter().filter_map(|(hook, command)| Some((hook, command?))).collect(),
            hook_timeout: layer.hook_timeout.unwrap_or(DEFAULT_HOOK_TIMEOUT).0,

            location: layer.location,
            probe_credential: layer.probe_credential,
            dns_servers: parse_dns_servers(&layer.dns_servers.unwrap_or_default())?,
            error_bodies: layer.error_bodies.is_none_or(bool::from),
            deny_ranges: match layer.deny_ranges {
                Some(ranges) => ranges,
                None if role == NodeRole::Probe => LINK_LOCAL_RANGES.parse()?,
                None => IpRanges::default(),
            },

            cluster_name,
            external_url: layer.external_url,
            problem_delay: layer.concern_delay.unwrap_or(DEFAULT_PROBLEM_DELAY).0,

            http_addr: layer.http_addr,
            public_addr: layer.public_addr,
            web,
        };
        settings.validate()?;
        Ok(settings)
    }

    /// What notifications say about the node and the cluster that sent them.
    pub fn sender_info(&self) -> SenderInfo {
        SenderInfo {
            node: self.node_id.to_string(),
            cluster_name: self.cluster_name.clone(),
            external_url: self.external_url.clone(),
            ..SenderInfo::default()
        }
    }

    /// Where a browser finds the pages: at the external URL, or else at the listener itself.
    pub fn web_url(&self) -> Option<Url> {
        if let Some(url) = &self.web.external_url {
            return Some(url.clone());
        }
        let HttpAddr::On(mut address) = self.http_addr.unwrap_or(HttpAddr::On(DEFAULT_HTTP_ADDR)) else { return None };
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let ListenerOptions { tls, path_prefix } = &self.web.private;
        let scheme = if tls.is_some() { "https" } else { "http" };
        format!("{scheme}://{address}{path_prefix}/").parse().ok()
    }

    fn validate(&self) -> Result<(), Invalid> {
        if !(1..=3600).contains(&self.problem_delay.as_secs()) {
            return Err(invalid!("QUPTIME_CONCERN_DELAY is out of range; use 1s to 1h"));
        }
        if let Some(secret) = &self.cluster_secret {
            secret.validate_as_cluster_secret()?;
        }
        if !(1..=600).contains(&self.hook_timeout.as_secs()) {
            return Err(invalid!("QUPTIME_HOOK_TIMEOUT is out of range; use 1s to 10m"));
        }
        let is_own_address = |ip| self.bind.ip() == ip || self.advertise.host == Host::Ip(ip);
        if self.vip.0.iter().any(|vip| is_own_address(vip.addr())) {
            return Err(invalid!(
                "QUPTIME_VIP is this node's own address, which cannot float; choose an unused address"
            ));
        }
        if self.role != NodeRole::Voter && !self.vip.0.is_empty() {
            return Err(invalid!("only a voter can hold a floating address; unset QUPTIME_VIP on this node"));
        }
        if self.role != NodeRole::Probe && self.probe_credential.is_some() {
            return Err(invalid!("QUPTIME_PROBE_CREDENTIAL is for probe nodes; set QUPTIME_ROLE=probe"));
        }
        if self.join.is_none() && self.bootstrap_expect.is_some_and(|expect| expect > 1) {
            return Err(invalid!("QUPTIME_BOOTSTRAP_EXPECT needs QUPTIME_JOIN, which says where the other nodes are"));
        }
        if !(Duration::from_millis(50)..=Duration::from_secs(2)).contains(&self.raft_heartbeat) {
            return Err(invalid!("QUPTIME_RAFT_HEARTBEAT is out of range; use 50ms to 2s"));
        }
        if matches!(self.advertise.host, Host::Ip(ip) if ip.is_unspecified()) {
            return Err(invalid!(
                "peers cannot connect to {}; advertise a name or address of this host",
                self.advertise
            ));
        }
        Ok(())
    }
}

/// The bind address or, if that is a wildcard, loopback.
fn default_advertise(bind: SocketAddr) -> Address {
    let ip = if bind.ip().is_unspecified() { Ipv4Addr::LOCALHOST.into() } else { bind.ip() };
    SocketAddr::new(ip, bind.port()).into()
}

fn parse_dns_servers(list: &str) -> Result<Vec<SocketAddr>, Invalid> {
    list.split(',').map(str::trim).filter(|server| !server.is_empty()).map(Address::parse_resolver).collect()
}
