//! Settings that have a spelling of their own.

use std::{net::SocketAddr, str::FromStr, time::Duration};

use ipnet::IpNet;

use crate::model::{ClusterId, Invalid, NodeId, Period, invalid, text::parse_bool};

#[derive(Debug, Clone, Copy)]
pub struct BoolSetting(pub bool);

impl FromStr for BoolSetting {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        parse_bool(text).map(Self).ok_or_else(|| invalid!("{text:?} is neither true nor false"))
    }
}

/// A duration, or `off`.
#[derive(Debug, Clone, Copy)]
pub struct DelayOrOff(pub Option<Duration>);

impl FromStr for DelayOrOff {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.parse::<Period>() {
            _ if text == "0" => Err(invalid!("0 could mean never or at once; write `off` or `0s`")),
            Ok(delay) => Ok(Self(Some(delay.0))),
            // YAML tools rewrite `off` as `false`.
            Err(_) if parse_bool(text) == Some(false) => Ok(Self(None)),
            Err(_) => Err(invalid!("{text:?} is neither `off` nor a duration, such as 10m or 24h")),
        }
    }
}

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

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum NodeRole {
    #[default]
    Voter,
    Witness,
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

/// `QUPTIME_VIP`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct VipAddresses(pub Vec<IpNet>);

impl FromStr for VipAddresses {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parse = |entry: &str| {
            let is_usable = |net: &IpNet| {
                !(net.addr().is_unspecified() || net.addr().is_multicast() || net.addr().is_loopback())
                    && net.prefix_len() > 0
            };
            let net = entry.trim().parse().ok().filter(is_usable);
            net.ok_or_else(|| {
                invalid!("{entry:?} is not a host's address with the length of its prefix, such as 192.0.2.10/24")
            })
        };
        text.split(',').map(parse).collect::<Result<_, _>>().map(Self)
    }
}

/// `NODE:CLUSTER`. Recovery gives the cluster a new id, so an order that is left in place cannot act twice.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RecoveryRequest {
    pub survivor: NodeId,
    pub lost_cluster: ClusterId,
}

impl FromStr for RecoveryRequest {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parts =
            text.rsplit_once(':').and_then(|(node, id)| Some((node.parse().ok()?, u64::from_str_radix(id, 16).ok()?)));
        let (survivor, lost) =
            parts.ok_or_else(|| invalid!("write the survivor's id, a colon, and the cluster's id from `qu status`"))?;
        Ok(Self { survivor, lost_cluster: ClusterId(lost) })
    }
}
