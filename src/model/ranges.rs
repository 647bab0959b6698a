//! IP address ranges that probes and alerts may not connect to.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    str::FromStr,
    sync::Arc,
};

use ipnet::IpNet;

use super::{Invalid, invalid};

/// `64:ff9b::/96`. A NAT64 gateway forwards these addresses to the IPv4 address in their last 32 bits.
const NAT64_PREFIX: [u16; 6] = [0x64, 0xff9b, 0, 0, 0, 0];

/// A list of CIDR ranges. It is written with commas, and a plain address counts as a range of one.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct IpRanges(Arc<[IpNet]>);

impl IpRanges {
    /// The first range that contains `ip`, or the address at which a packet for `ip` would arrive.
    pub fn containing(&self, ip: IpAddr) -> Option<IpNet> {
        let destination = effective_destination(ip);
        self.0.iter().copied().find(|range| range.contains(&ip) || range.contains(&destination))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromStr for IpRanges {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let entries = text.split(',').map(str::trim).filter(|entry| !entry.is_empty());
        entries.map(parse_range).collect::<Result<_, _>>().map(Self)
    }
}

fn parse_range(text: &str) -> Result<IpNet, Invalid> {
    if let Ok(ip) = text.parse::<IpAddr>() {
        return Ok(ip.into());
    }
    text.parse().map_err(|_| invalid!("{text:?} is not an address range; write it like 169.254.0.0/16 or fe80::/10"))
}

/// Where a packet for `ip` arrives. Some addresses are another way to write a different one.
fn effective_destination(ip: IpAddr) -> IpAddr {
    match ip.to_canonical() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        IpAddr::V6(ip) if ip.segments().starts_with(&NAT64_PREFIX) => Ipv4Addr::from(ip.to_bits() as u32).into(),
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_an_address_is_in_its_range() {
        let ranges: IpRanges = "127.0.0.0/24, ::1".parse().unwrap();
        for denied in ["127.0.0.9", "::ffff:127.0.0.9", "64:ff9b::127.0.0.9", "0.0.0.0", "::ffff:0.0.0.0", "::", "::1"]
        {
            assert!(ranges.containing(denied.parse().unwrap()).is_some(), "{denied}");
        }
        assert_eq!(ranges.containing("127.0.1.1".parse().unwrap()), None);
        assert!("127.0.0.0/33".parse::<IpRanges>().is_err());
    }
}
