//! Host names to show beside node ids.
//!
//! A node's id is a generated UUID unless someone has chosen one, and a UUID does not say which machine it is. Each
//! member sends its host name in its heartbeats. The name is only for display, and is not part of the replicated state.

use std::collections::HashMap;

use super::status::ClusterStatus;
use crate::model::{
    NodeId, is_uuid,
    text::{one_line, shorten},
};

const MAX_HOSTNAME_LENGTH: usize = 64;

/// The host names of the nodes whose ids are UUIDs. An id that someone has chosen is a name already.
#[derive(Debug, Clone, Default)]
pub struct Hostnames(HashMap<NodeId, String>);

impl Hostnames {
    pub fn of(cluster: &ClusterStatus) -> Self {
        let mut hostnames = Self::default();
        for peer in &cluster.peers {
            if let Some(hostname) = &peer.hostname {
                hostnames.insert(&peer.node_id, hostname);
            }
        }
        hostnames
    }

    /// Records a node's host name, if it is worth showing, in a form that is safe to print.
    pub fn insert(&mut self, id: &NodeId, hostname: &str) {
        if is_uuid(id.as_str()) && !hostname.is_empty() {
            self.0.insert(id.clone(), shorten(&one_line(hostname), MAX_HOSTNAME_LENGTH));
        }
    }

    pub fn get(&self, id: &NodeId) -> Option<&str> {
        self.0.get(id).map(String::as_str)
    }

    /// `id (hostname)`, or the id alone.
    pub fn label(&self, id: &NodeId) -> String {
        self.get(id).map_or_else(|| id.to_string(), |hostname| format!("{id} ({hostname})"))
    }

    /// `hostname (id)`, or the id alone. This is for narrow places, which cut off the end.
    pub fn label_host_first(&self, id: &NodeId) -> String {
        self.get(id).map_or_else(|| id.to_string(), |hostname| format!("{hostname} ({id})"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    const UUID: &str = "3f2a91c0-7b1e-4c55-9a0d-5e6f7a8b9c0d";

    fn label(id: &str, hostname: &str) -> String {
        let mut hostnames = Hostnames::default();
        hostnames.insert(&node(id), hostname);
        hostnames.label(&node(id))
    }

    #[test]
    fn only_a_uuid_gets_a_host_name() {
        assert_eq!(label(UUID, "web-1"), format!("{UUID} (web-1)"));
        assert_eq!(label(UUID, ""), UUID);
        assert_eq!(label("quptime-0", "web-1"), "quptime-0");
    }

    #[test]
    fn a_host_name_is_one_short_line() {
        let label = label(UUID, &format!("web\n\x1b[2J{}", "x".repeat(1000)));
        assert!(!label.contains(char::is_control) && label.len() < 120, "{label:?}");
    }
}
