//! `qu cluster upgrade`.

use anyhow::Result;
use clap::Subcommand;
use serde::Serialize;

use super::output::{Format, or_dash, say, table};
use crate::{
    client::Client,
    engine::membership::upgrade::MemberReleases,
    model::{FeatureLevel, NodeId, Release},
    protocol::{
        control::{FinalizeUpgrade, GetCluster},
        status::ClusterStatus,
    },
};

#[derive(Subcommand)]
pub enum Command {
    /// Show each member's version and feature level
    Status(Format),
    /// Raise the feature level now; after that, no member can go back to an older release
    Finalize,
}

/// What `qu cluster upgrade status` prints.
#[derive(Serialize)]
struct UpgradeStatus {
    feature_level: FeatureLevel,
    /// The highest that every member is known to support.
    supported_level: FeatureLevel,
    nodes: Vec<NodeRelease>,
    #[serde(skip)]
    next_step: String,
}

/// One member or probe node. Its release is unknown until it has been heard from.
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
                format.print(&UpgradeStatus::of(&daemon.call(GetCluster {}).await?), UpgradeStatus::describe)?
            }
            Self::Finalize => say!("the cluster is at feature level {}", daemon.call(FinalizeUpgrade {}).await?),
        }
        Ok(())
    }
}

impl UpgradeStatus {
    fn of(cluster: &ClusterStatus) -> Self {
        let row = |node_id: &NodeId, role, live, release: &Option<Release>| NodeRelease {
            node_id: node_id.clone(),
            role,
            live,
            version: release.as_ref().map(|release| release.version.clone()),
            feature_level: release.as_ref().map(|release| release.feature_level),
        };
        let members = cluster.peers.iter().map(|it| row(&it.node_id, cluster.role_of(it), it.live, &it.release));
        let probe_nodes = cluster.probes.iter().map(|it| row(&it.node_id, "probe", it.live, &it.release));
        let releases = cluster.peers.iter().map(|it| (it.node_id.clone(), it.release.clone().filter(|_| it.live)));
        let releases = MemberReleases(releases.collect());
        let latest = FeatureLevel::LATEST;
        let next_step = if cluster.feature_level >= latest {
            "The cluster uses every feature of this release.".into()
        } else if cluster.peers.is_empty() {
            "This node is in no cluster.".into()
        } else if cluster.peers.iter().all(|peer| peer.release.is_none()) {
            "This node's daemon is too old to know the members' versions; ask an upgraded one.".into()
        } else if let Some(obstacles) = releases.obstacles_to(latest) {
            format!("The level cannot rise to {latest} while {obstacles}.")
        } else {
            format!(
                "Every member supports level {latest}. It rises by itself unless QUPTIME_AUTO_FINALIZE is off; \
                 `qu cluster upgrade finalize` raises it now."
            )
        };
        Self {
            feature_level: cluster.feature_level,
            supported_level: releases.common_level().max(cluster.feature_level),
            nodes: members.chain(probe_nodes).collect(),
            next_step,
        }
    }

    fn describe(&self) -> String {
        let row = |node: &NodeRelease| {
            [
                node.node_id.to_string(),
                node.role.to_owned(),
                node.live.to_string(),
                or_dash(node.version.clone().unwrap_or_default()),
                or_dash(node.feature_level.map(|level| level.to_string()).unwrap_or_default()),
            ]
        };
        let nodes = table(["NODE_ID", "ROLE", "LIVE", "VERSION", "LEVEL"], self.nodes.iter().map(row));
        format!("feature level {}\n\n{nodes}\n\n{}", self.feature_level, self.next_step)
    }
}
