//! `qu cluster upgrade`: shows the progress of a rolling upgrade, and raises the feature level at its end.

use anyhow::Result;
use clap::Subcommand;
use serde::Serialize;

use super::output::{Format, optional_cell, say, table};
use crate::{
    client::Client,
    engine::membership::upgrade::MemberReleases,
    model::{FeatureLevel, NodeId, Release},
    protocol::{
        control::{FinalizeUpgrade, GetAutoFinalize, GetCluster},
        hostnames::Hostnames,
        status::ClusterStatus,
    },
};

/// The subcommands of `qu cluster upgrade`.
#[derive(Subcommand)]
pub enum Command {
    /// Show each member's version and feature level
    Status(Format),
    /// Raise the feature level now. After that, no member can go back to an older release
    Finalize,
}

/// What `qu cluster upgrade status` prints.
#[derive(Serialize)]
struct UpgradeStatus {
    feature_level: FeatureLevel,
    /// The highest level that every member is known to support.
    supported_level: FeatureLevel,
    nodes: Vec<NodeRelease>,
}

/// The release of a member or a probe node, which is unknown until the node has been heard from.
#[derive(Serialize)]
struct NodeRelease {
    node_id: NodeId,
    role: &'static str,
    live: bool,
    version: Option<String>,
    feature_level: Option<FeatureLevel>,
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Status(format) => {
                let cluster = daemon.call(GetCluster {}).await?;
                let releases = member_releases(&cluster);
                let next_step = next_step(daemon, &cluster, &releases).await;
                let describe = |status: &UpgradeStatus| status.describe(&Hostnames::of(&cluster), &next_step);
                format.print(&UpgradeStatus::of(&cluster, &releases), describe)?
            }
            Self::Finalize => say!("the cluster is at feature level {}", daemon.call(FinalizeUpgrade {}).await?),
        }
        Ok(())
    }
}

impl NodeRelease {
    fn new(node_id: &NodeId, role: &'static str, live: bool, release: Option<&Release>) -> Self {
        Self {
            node_id: node_id.clone(),
            role,
            live,
            version: release.map(|release| release.version.clone()),
            feature_level: release.map(|release| release.feature_level),
        }
    }
}

impl UpgradeStatus {
    fn of(cluster: &ClusterStatus, releases: &MemberReleases) -> Self {
        let mut nodes = Vec::new();
        for peer in &cluster.peers {
            nodes.push(NodeRelease::new(&peer.node_id, cluster.role_of(peer), peer.live, peer.release.as_ref()));
        }
        for node in &cluster.probes {
            nodes.push(NodeRelease::new(&node.node_id, "probe", node.live, node.release.as_ref()));
        }
        Self {
            feature_level: cluster.feature_level,
            supported_level: releases.common_level().max(cluster.feature_level),
            nodes,
        }
    }

    fn describe(&self, hostnames: &Hostnames, next_step: &str) -> String {
        let row = |node: &NodeRelease| {
            [
                hostnames.label(&node.node_id),
                node.role.to_owned(),
                node.live.to_string(),
                optional_cell(node.version.as_ref()),
                optional_cell(node.feature_level),
            ]
        };
        let nodes = table(["NODE_ID", "ROLE", "LIVE", "VERSION", "LEVEL"], self.nodes.iter().map(row));
        format!("feature level {}\n\n{nodes}\n\n{next_step}", self.feature_level)
    }
}

/// The release of each live member. One that is down may come back with any release.
fn member_releases(cluster: &ClusterStatus) -> MemberReleases {
    let releases = cluster.peers.iter().map(|peer| (peer.node_id.clone(), peer.release.clone().filter(|_| peer.live)));
    MemberReleases(releases.collect())
}

/// A sentence that says what the upgrade is waiting for, if anything.
async fn next_step(daemon: &Client, cluster: &ClusterStatus, releases: &MemberReleases) -> String {
    let latest = FeatureLevel::LATEST;
    if cluster.feature_level >= latest {
        "The cluster uses every feature of this release.".into()
    } else if cluster.peers.is_empty() {
        "This node is not in a cluster.".into()
    } else if cluster.peers.iter().all(|peer| peer.release.is_none()) {
        "This node's daemon is too old to know the members' versions; run this on an upgraded node.".into()
    } else if let Some(obstacles) = releases.obstacles_to(latest) {
        format!("The level cannot rise to {latest} while {obstacles}.")
    } else {
        let automatic = match daemon.call(GetAutoFinalize {}).await {
            Ok(Some(delay)) => {
                format!("The master raises it {delay:#} after the last member was upgraded, or when a feature needs it")
            }
            Ok(None) => "The level stays, because the master's QUPTIME_AUTO_FINALIZE is off".into(),
            Err(_) => "The level rises automatically unless QUPTIME_AUTO_FINALIZE is off".into(),
        };
        format!("Every member supports level {latest}. {automatic}; `qu cluster upgrade finalize` raises it now.")
    }
}
