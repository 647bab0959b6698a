//! The host names of pages, and which namespace each is reserved for.

use std::{collections::BTreeMap, str::FromStr};

use super::Page;
use crate::model::{Host, Invalid, access::is_namespace, invalid, namespace_of};

/// A DNS name of several labels in lower case and Punycode, without a final dot.
///
/// `None` for an IP address or a name like `localhost`, under which readers expect the default page.
pub fn host_name(text: &str) -> Option<String> {
    let Ok(Host::Name(name)) = text.parse() else { return None };
    Some(name.trim_end_matches('.').to_owned()).filter(|name| name.contains('.'))
}

/// For some hosts, the only namespace whose pages may have them. It is written as `status.example.com=shop,…`.
#[derive(Debug, Clone, Default)]
pub struct ReservedHosts(BTreeMap<String, String>);

impl ReservedHosts {
    /// Whether the page may have its host. One in no namespace may have any.
    pub fn allow(&self, page: &Page) -> bool {
        let owner = page.host_name().and_then(|host| self.0.get(&host));
        owner.zip(namespace_of(&page.name)).is_none_or(|(owner, namespace)| owner == namespace)
    }
}

impl FromStr for ReservedHosts {
    type Err = Invalid;

    fn from_str(list: &str) -> Result<Self, Invalid> {
        let parse = |entry: &str| {
            let (host, namespace) = entry.split_once('=').filter(|(_, namespace)| is_namespace(namespace))?;
            Some((host_name(host)?, namespace.to_owned()))
        };
        let entries = list.split([',', ' ']).filter(|entry| !entry.is_empty()).map(parse).collect::<Option<_>>();
        entries.map(Self).ok_or_else(|| invalid!("write each entry like status.example.com=shop"))
    }
}
