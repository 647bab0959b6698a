//! Address ranges that probes and alerts may not reach.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    str::FromStr,
    sync::Arc,
};

use ipnet::IpNet;

use super::{Invalid, invalid};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct IpRanges(Arc<[IpNet]>);

impl IpRanges {
    /// The range that holds `ip`, or holds the address at which a packet for `ip` would arrive.
    pub fn containing(&self, ip: IpAddr) -> Option<IpNet> {
        let actual: IpAddr = match ip.to_canonical() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
            // NAT64.
            IpAddr::V6(ip) if ip.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0] => {
                Ipv4Addr::from(ip.to_bits() as u32).into()
            }
            other => other,
        };
        self.0.iter().copied().find(|range| range.contains(&ip) || range.contains(&actual))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromStr for IpRanges {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let range = |entry: &str| {
            (entry.parse().or_else(|_| entry.parse::<IpAddr>().map(IpNet::from)))
                .map_err(|_| invalid!("{entry:?} is not an address range; write it like 169.254.0.0/16 or fe80::/10"))
        };
        text.split(',').map(str::trim).filter(|entry| !entry.is_empty()).map(range).collect::<Result<_, _>>().map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_an_address_is_covered() {
        let ranges: IpRanges = "127.0.0.0/24, ::1".parse().unwrap();
        for denied in ["127.0.0.9", "::ffff:127.0.0.9", "64:ff9b::127.0.0.9", "0.0.0.0", "::ffff:0.0.0.0", "::", "::1"]
        {
            assert!(ranges.containing(denied.parse().unwrap()).is_some(), "{denied}");
        }
        assert_eq!(ranges.containing("127.0.1.1".parse().unwrap()), None);
        assert!("127.0.0.0/33".parse::<IpRanges>().is_err());
    }
}
