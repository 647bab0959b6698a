//! `QUPTIME_JOIN`: where an empty node looks for its peers.

use std::{fmt, str::FromStr};

use crate::model::{Address, Host, Invalid, invalid, serde_as_text, text::list};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Join {
    List(Vec<Address>),
    /// Every address of the name, at this port.
    Dns(Address),
    Srv(Host),
}
serde_as_text!(Join);

impl FromStr for Join {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.trim().split_once("://") {
            Some(("dns", rest)) => rest.parse().map(Self::Dns),
            Some(("srv", rest)) => rest.parse().map(Self::Srv),
            Some((scheme, _)) => {
                Err(invalid!("{scheme}:// is not known; use host:port,…, dns://name:port or srv://name"))
            }
            None => {
                let mut addresses = Vec::new();
                for entry in text.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
                    let address = entry.parse()?;
                    if !addresses.contains(&address) {
                        addresses.push(address);
                    }
                }
                if addresses.is_empty() { Err(invalid!("it lists no address")) } else { Ok(Self::List(addresses)) }
            }
        }
    }
}

impl fmt::Display for Join {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::List(addresses) => f.write_str(&list(addresses)),
            Self::Dns(address) => write!(f, "dns://{address}"),
            Self::Srv(name) => write!(f, "srv://{name}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_parses_and_prints_alike() {
        for text in ["a.test:1, [::1]:2", "dns://qu.test:9901", "srv://_qu._tcp.qu.test"] {
            assert_eq!(text.parse::<Join>().unwrap().to_string(), text);
        }
        assert_eq!("a:1,a:1,".parse::<Join>().unwrap().to_string(), "a:1");
        for bad in [",", "a.test", "dns://qu.test", "zookeeper://a:1"] {
            assert!(bad.parse::<Join>().is_err(), "{bad}");
        }
    }
}
