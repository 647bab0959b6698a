//! The types of the settings that have a syntax of their own.

use std::{
    net::{IpAddr, SocketAddr},
    str::FromStr,
    time::Duration,
};

use ipnet::IpNet;

use crate::model::{ClusterId, Invalid, NodeId, Period, invalid, text::parse_bool};

/// A boolean, which may also be written as `yes`, `on` or `1`, and as `no`, `off` or `0`.
#[derive(Debug, Clone, Copy)]
pub struct BoolSetting(bool);

impl From<BoolSetting> for bool {
    fn from(setting: BoolSetting) -> Self {
        setting.0
    }
}

impl FromStr for BoolSetting {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        parse_bool(text).map(Self).ok_or_else(|| invalid!("{text:?} is neither true nor false"))
    }
}

/// A duration, or `None` for `off`.
#[derive(Debug, Clone, Copy)]
pub struct DelayOrOff(pub Option<Duration>);

impl FromStr for DelayOrOff {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text == "0" {
            return Err(invalid!("0 could mean never or immediately; write `off` or `0s`"));
        }
        // Any word for false is accepted, because YAML tools rewrite `off` as `false`.
        if parse_bool(text) == Some(false) {
            return Ok(Self(None));
        }
        match text.parse::<Period>() {
            Ok(delay) => Ok(Self(Some(delay.0))),
            Err(_) => Err(invalid!("{text:?} is neither `off` nor a duration, such as 10m or 24h")),
        }
    }
}

/// Where an HTTP server listens: `IP:PORT`, `:PORT` for all IPv4 addresses, or `off`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum HttpAddr {
    Off,
    On(SocketAddr),
}

impl FromStr for HttpAddr {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let with_host = if text.starts_with(':') { format!("0.0.0.0{text}") } else { text.to_owned() };
        match with_host.parse() {
            Ok(address) => Ok(Self::On(address)),
            Err(_) if text.eq_ignore_ascii_case("off") => Ok(Self::Off),
            Err(_) => Err(invalid!("{text:?} is neither `off` nor an IP address with a port, such as 127.0.0.1:9902")),
        }
    }
}

/// What a node does in the cluster.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum NodeRole {
    /// A full member, which probes, votes in Raft and can be the leader.
    #[default]
    Voter,
    /// A member that votes in Raft, to break ties, but does not probe.
    Witness,
    /// A node that only probes for a location, and is not a member.
    Probe,
}

impl FromStr for NodeRole {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.to_lowercase().as_str() {
            "voter" => Ok(Self::Voter),
            "witness" => Ok(Self::Witness),
            "probe" => Ok(Self::Probe),
            _ => Err(invalid!("unknown role {text:?}; use voter, witness or probe")),
        }
    }
}

/// The floating addresses that the leader holds, each with the length of its prefix.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct VipAddresses(pub Vec<IpNet>);

impl FromStr for VipAddresses {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        text.split(',').map(parse_vip).collect::<Result<_, _>>().map(Self)
    }
}

fn parse_vip(text: &str) -> Result<IpNet, Invalid> {
    let is_assignable = |ip: IpAddr| !(ip.is_unspecified() || ip.is_multicast() || ip.is_loopback());
    match text.trim().parse::<IpNet>() {
        Ok(vip) if is_assignable(vip.addr()) && vip.prefix_len() > 0 => Ok(vip),
        _ => Err(invalid!("{text:?} is not a host address with a prefix length, such as 192.0.2.10/24")),
    }
}

/// A request to recover a cluster from a lost majority, written as `NODE:CLUSTER_ID`.
///
/// Recovery gives the cluster a new id, so a request that is left in the settings cannot take effect twice.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RecoveryRequest {
    /// The node that carries on alone.
    pub survivor: NodeId,
    pub lost_cluster: ClusterId,
}

impl FromStr for RecoveryRequest {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if let Some((node, cluster)) = text.rsplit_once(':')
            && let Ok(survivor) = node.parse()
            && let Ok(cluster) = u64::from_str_radix(cluster, 16)
        {
            return Ok(Self { survivor, lost_cluster: ClusterId(cluster) });
        }
        Err(invalid!("write NODE:CLUSTER_ID, with the id of the surviving node and the cluster's id from `qu status`"))
    }
}
