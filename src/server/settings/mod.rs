//! A node's own settings. A flag beats the environment, which beats `node.yaml`.

mod join;
mod layer;
mod paths;
mod values;

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::Duration,
};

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
        parse_url,
        text::{one_line, shorten},
    },
};

pub const DEFAULT_PORT: u16 = 9901;
pub const DEFAULT_BIND: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

#[derive(Debug, Clone)]
pub struct Settings {
    pub node_id: NodeId,
    pub bind: SocketAddr,
    pub advertise: Address,
    /// For founding or joining. A member goes by the replicated secret.
    pub cluster_secret: Option<Secret>,
    pub join: Option<JoinTargets>,
    pub bootstrap_expect: Option<usize>,
    pub priority: i32,
    pub leader_cooldown: Duration,
    /// `None` if nobody chose one.
    pub http_addr: Option<HttpAddr>,
    pub public_addr: Option<HttpAddr>,
    pub cluster_name: String,
    pub external_url: Option<String>,
    pub problem_delay: Duration,
    /// `None` if only `qu cluster upgrade finalize` raises the feature level.
    pub auto_finalize: Option<Duration>,
    pub raft_heartbeat: Duration,
    pub snapshot_every: u64,
    /// In place of the system's.
    pub dns_servers: Vec<SocketAddr>,
    pub deny_ranges: IpRanges,
    pub http_token: Option<Secret>,
    /// Without a token, anyone who reaches the view may see it.
    pub http_open: bool,
    pub public_title: String,
    pub check_metrics: bool,
    pub role: NodeRole,
    pub location: Option<Location>,
    pub probe_credential: Option<ProbeCredential>,
    pub placement: Placement,
    pub recover: Option<RecoveryRequest>,
    pub preempt: bool,
    pub vip: VipAddresses,
    pub vip_interface: Option<String>,
    /// Commands for `sh`.
    pub hooks: BTreeMap<Hook, String>,
    pub hook_timeout: Duration,
}

impl Settings {
    pub fn from_layer(layer: SettingsLayer) -> Result<Self, Invalid> {
        let bind =
            SocketAddr::new(layer.bind_addr.unwrap_or(DEFAULT_BIND), layer.bind_port.map_or(DEFAULT_PORT, u16::from));
        let reachable = if bind.ip().is_unspecified() { Ipv4Addr::LOCALHOST.into() } else { bind.ip() };
        let servers = layer.dns_servers.unwrap_or_default();
        let hooks = [
            (Hook::Promote, layer.on_promote),
            (Hook::Demote, layer.on_demote),
            (Hook::Backup, layer.on_backup),
            (Hook::Fault, layer.on_fault),
        ];
        let access = RegistryAccess {
            ca: layer.discovery_ca,
            cert: layer.discovery_cert,
            key: layer.discovery_key,
            user: layer.discovery_user,
            password: layer.discovery_password,
            token: layer.discovery_token,
        };
        let settings = Self {
            preempt: layer.preempt.is_none_or(|it| it.0),
            vip: layer.vip.unwrap_or_default(),
            vip_interface: layer.vip_interface,
            hooks: hooks.into_iter().filter_map(|(hook, command)| Some((hook, command?))).collect(),
            hook_timeout: layer.hook_timeout.unwrap_or(Period::seconds(30)).0,
            node_id: layer
                .node_id
                .ok_or_else(|| invalid!("node.yaml lacks `node_id`; add it, or set QUPTIME_NODE_ID"))?,
            bind,
            advertise: layer.advertise.unwrap_or_else(|| SocketAddr::new(reachable, bind.port()).into()),
            cluster_secret: layer.cluster_secret,
            join: layer.join.map(|join| join.with_access(access)).transpose()?,
            bootstrap_expect: layer.bootstrap_expect.map(usize::from),
            priority: layer.priority.unwrap_or(0),
            leader_cooldown: layer.master_cooldown.unwrap_or(Period::seconds(120)).0,
            http_addr: layer.http_addr,
            public_addr: layer.public_addr,
            cluster_name: shorten(&one_line(&layer.cluster_name.unwrap_or_default()), 64),
            external_url: layer.external_url,
            problem_delay: layer.concern_delay.unwrap_or(Period::seconds(60)).0,
            auto_finalize: layer.auto_finalize.map_or(Some(Duration::from_secs(600)), |delay| delay.0),
            raft_heartbeat: layer.raft_heartbeat.map_or(Duration::from_millis(400), |period| period.0),
            snapshot_every: layer.snapshot_every.map_or(2000, |records| u32::from(records).into()),
            // A probe node runs what others ask of it, often on a cloud host with a metadata service.
            deny_ranges: match layer.deny_ranges {
                None if layer.role == Some(NodeRole::Probe) => "169.254.0.0/16, fe80::/10".parse()?,
                chosen => chosen.unwrap_or_default(),
            },
            http_token: layer.http_token,
            http_open: layer.http_open.is_some_and(|it| it.0),
            public_title: layer.public_title.map_or_else(|| "Status".into(), |title| shorten(&one_line(&title), 120)),
            check_metrics: layer.check_metrics.is_none_or(|it| it.0),
            role: layer.role.unwrap_or_default(),
            location: layer.location,
            probe_credential: layer.probe_credential,
            placement: Placement {
                host: layer.host.as_deref().map(one_line),
                zone: layer.zone.as_deref().map(one_line),
            },
            recover: layer.recover,
            dns_servers: (servers.split(',').map(str::trim).filter(|server| !server.is_empty()))
                .map(Address::parse_resolver)
                .collect::<Result<_, _>>()?,
        };
        settings.validate().map(|()| settings)
    }

    pub fn template_context(&self) -> SenderInfo {
        let (cluster_name, external_url) = (self.cluster_name.clone(), self.external_url.clone());
        SenderInfo { node: self.node_id.to_string(), cluster_name, external_url }
    }

    fn validate(&self) -> Result<(), Invalid> {
        self.external_url
            .as_deref()
            .map(parse_url)
            .transpose()
            .map_err(|why| invalid!("QUPTIME_EXTERNAL_URL {why}"))?;
        if !(1..=3600).contains(&self.problem_delay.as_secs()) {
            return Err(invalid!("QUPTIME_CONCERN_DELAY is out of range; use 1s to 1h"));
        }
        self.cluster_secret.iter().try_for_each(Secret::validate_as_cluster_secret)?;
        if !(1..=600).contains(&self.hook_timeout.as_secs()) {
            return Err(invalid!("QUPTIME_HOOK_TIMEOUT is out of range; use 1s to 10m"));
        }
        let is_own = |ip| self.bind.ip() == ip || self.advertise.host == Host::Ip(ip);
        if self.vip.0.iter().any(|vip| is_own(vip.addr())) {
            return Err(invalid!("QUPTIME_VIP is this node's own address, which must stay with it; choose a free one"));
        }
        if self.role != NodeRole::Voter && !self.vip.0.is_empty() {
            return Err(invalid!("only a voter can hold QUPTIME_VIP; leave it out here"));
        }
        if self.role != NodeRole::Probe && self.probe_credential.is_some() {
            return Err(invalid!("QUPTIME_PROBE_CREDENTIAL is for probe nodes; set QUPTIME_ROLE=probe"));
        }
        if self.join.is_none() && self.bootstrap_expect.is_some_and(|expect| expect > 1) {
            return Err(invalid!(
                "QUPTIME_BOOTSTRAP_EXPECT needs QUPTIME_JOIN, which says where the other founders are"
            ));
        }
        if !(Duration::from_millis(50)..=Duration::from_secs(2)).contains(&self.raft_heartbeat) {
            return Err(invalid!("the Raft heartbeat {} is out of range; use 50ms to 2s", Period(self.raft_heartbeat)));
        }
        match self.advertise.host {
            Host::Ip(ip) if ip.is_unspecified() => {
                Err(invalid!("peers cannot dial {}; advertise a name or address of this host", self.advertise))
            }
            _ => Ok(()),
        }
    }
}
