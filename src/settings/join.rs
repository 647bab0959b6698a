//! `QUPTIME_JOIN`: where a node looks for its peers.

use std::{fmt, str::FromStr};

use crate::model::{Address, Host, Invalid, invalid, text::list};

/// With both parts, the listed addresses are the founders, and the lookup only finds members.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Join {
    pub listed: Vec<Address>,
    pub lookup: Option<Lookup>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Lookup {
    /// Every address of the name, at this port.
    Dns(Address),
    Srv(Host),
}

impl FromStr for Join {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let mut join = Self::default();
        for entry in text.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
            match entry.split_once("://") {
                Some(_) if join.lookup.is_some() => return Err(invalid!("it may hold only one dns:// or srv:// name")),
                Some(("dns", rest)) => join.lookup = Some(Lookup::Dns(rest.parse()?)),
                Some(("srv", rest)) => join.lookup = Some(Lookup::Srv(rest.parse()?)),
                Some((scheme, _)) => {
                    return Err(invalid!("{scheme}:// is not known; use host:port,…, dns://name:port or srv://name"));
                }
                None => join.listed.extend(Some(entry.parse()?).filter(|address| !join.listed.contains(address))),
            }
        }
        if join == Self::default() { Err(invalid!("it lists no address")) } else { Ok(join) }
    }
}

impl fmt::Display for Join {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lookup = self.lookup.as_ref().map(|lookup| match lookup {
            Lookup::Dns(address) => format!("dns://{address}"),
            Lookup::Srv(name) => format!("srv://{name}"),
        });
        f.write_str(&list(self.listed.iter().map(Address::to_string).chain(lookup)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_parses_and_prints_alike() {
        for text in ["a.test:1, [::1]:2", "dns://qu.test:9901", "srv://_qu._tcp.qu.test", "a.test:1, dns://qu.test:1"] {
            assert_eq!(text.parse::<Join>().unwrap().to_string(), text);
        }
        assert_eq!("a:1,a:1,".parse::<Join>().unwrap().to_string(), "a:1");
        for bad in [",", "a.test", "dns://qu.test", "zookeeper://a:1", "dns://a:1,srv://b"] {
            assert!(bad.parse::<Join>().is_err(), "{bad}");
        }
    }
}
