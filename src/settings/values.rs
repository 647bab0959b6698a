//! Settings that have a spelling of their own.

use std::{net::SocketAddr, str::FromStr};

use crate::model::{ClusterId, Invalid, NodeId, invalid};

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
pub enum Role {
    #[default]
    Voter,
    Probe,
}

impl FromStr for Role {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.to_lowercase().as_str() {
            "voter" => Ok(Self::Voter),
            "probe" => Ok(Self::Probe),
            _ => Err(invalid!("unknown role {text:?}; use voter or probe")),
        }
    }
}

/// `NODE:CLUSTER`. Recovery gives the cluster a new id, so an order that is left in place cannot act twice.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RecoveryOrder {
    pub survivor: NodeId,
    pub lost: ClusterId,
}

impl FromStr for RecoveryOrder {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parts =
            text.rsplit_once(':').and_then(|(node, id)| Some((node.parse().ok()?, u64::from_str_radix(id, 16).ok()?)));
        let (survivor, lost) =
            parts.ok_or_else(|| invalid!("write the survivor's id, a colon, and the cluster's id from `qu status`"))?;
        Ok(Self { survivor, lost: ClusterId(lost) })
    }
}
