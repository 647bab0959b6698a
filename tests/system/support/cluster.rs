//! A cluster of daemons on loopback.

use std::ops::{Deref, DerefMut};

use super::{Node, eventually};

/// The cluster secret of every test cluster.
pub const SECRET: &str = "a-secret-for-tests-only";

/// Nodes named `a`, `b`, `c` and so on.
pub struct Cluster(pub Vec<Node>);

impl Cluster {
    /// Nodes that are configured to form one cluster, but are not running yet.
    pub fn unstarted(size: usize) -> Self {
        let mut cluster = Self(('a'..).take(size).map(|id| Node::new(&id.to_string())).collect());
        cluster.set_join_addresses();
        cluster
    }

    /// Gives every node the secret and all the nodes' current addresses.
    pub fn set_join_addresses(&mut self) {
        let addresses = self.iter().map(Node::address).collect::<Vec<_>>().join(",");
        for node in self.iter_mut() {
            node.set("CLUSTER_SECRET", SECRET).set("JOIN", &addresses);
        }
    }

    pub fn started(size: usize) -> Self {
        let mut cluster = Self::unstarted(size);
        cluster.start();
        cluster
    }

    pub fn start(&mut self) {
        for node in self.iter_mut() {
            node.start();
        }
        self.await_converged();
    }

    /// Waits until every node sees all nodes as live voters, and all have the same master and the same `cluster.yaml`.
    #[track_caller]
    pub fn await_converged(&self) {
        let mut ids: Vec<&str> = self.iter().map(|node| node.id.as_str()).collect();
        ids.sort();
        eventually("the cluster is whole", || {
            let master = self[0].master();
            let file = self[0].read("cluster.yaml");
            let agrees =
                |node: &Node| node.voters() == ids && node.master() == master && node.read("cluster.yaml") == file;
            master.is_some()
                && file.starts_with(&format!("version: {}\n", self[0].version()))
                && self.iter().all(agrees)
        });
    }

    /// Waits for a node that reports itself as the master, and returns its index.
    pub fn master(&self) -> usize {
        let mut found = None;
        eventually("there is a master", || {
            found = self.iter().position(|node| node.master().as_ref() == Some(&node.id));
            found.is_some()
        });
        found.unwrap()
    }
}

impl Deref for Cluster {
    type Target = Vec<Node>;

    fn deref(&self) -> &Vec<Node> {
        &self.0
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut Vec<Node> {
        &mut self.0
    }
}
