//! `qu status`, and the parts of it that `node list` and `check list` show.

use std::fmt::Write;

use anyhow::Result;

use super::output::{Format, or_dash, table};
use crate::{
    control::Client,
    model::text::whole_seconds,
    protocol::{
        control::GetStatus,
        status::{CheckStatus, ClusterStatus, PeerStatus, ProbeStatus, Route, Status},
    },
};

pub async fn show(daemon: &Client, format: Format) -> Result<()> {
    format.print(&daemon.call(GetStatus {}).await?, |Status { cluster, checks }| {
        let mut text = format!(
            "{}\n\nCHECKS\n{}\n(alerts marked * are attached as defaults)",
            members(cluster),
            checks_table(checks)
        );
        if !cluster.probes.is_empty() {
            let row = |probe: &ProbeStatus| {
                [
                    probe.node_id.to_string(),
                    probe.location.to_string(),
                    probe.live.to_string(),
                    whole_seconds(probe.last_seen),
                ]
            };
            let _ = write!(
                text,
                "\n\nPROBE NODES\n{}",
                table(["NODE_ID", "LOCATION", "LIVE", "LAST_SEEN"], cluster.probes.iter().map(row))
            );
        }
        if let Some(change) = &cluster.last_master_change {
            let _ = write!(
                text,
                "\n\nLAST MASTER CHANGE\n{} took over at {}: {}",
                change.node,
                whole_seconds(change.at),
                change.reason
            );
        }
        if !cluster.warnings.is_empty() {
            let _ = write!(text, "\n\nWARNINGS\n{}", cluster.warnings.join("\n"));
        }
        text
    })
}

pub fn members(cluster: &ClusterStatus) -> String {
    let ClusterStatus { node_id, term, quorum, quorum_size, config_version, .. } = cluster;
    let master =
        cluster.master.as_ref().map_or("(none — no quorum or election in progress)", |master| master.as_str());
    let row = |peer: &PeerStatus| {
        let mark = if peer.node_id == *node_id { "*" } else { "" };
        let last_seen = or_dash(peer.last_seen.map(whole_seconds).unwrap_or_default());
        [mark.into(), peer.node_id.to_string(), peer.advertise.to_string(), peer.live.to_string(), last_seen]
    };
    let peers = table(["", "NODE_ID", "ADVERTISE", "LIVE", "LAST_SEEN"], cluster.peers.iter().map(row));
    format!(
        "node       {node_id}\nterm       {term}\nmaster     {master}\nquorum     {quorum} (need {quorum_size})\n\
         config ver {config_version}\n\nPEERS\n{peers}\n(* = this node)"
    )
}

pub fn checks_table(checks: &[CheckStatus]) -> String {
    let route = |route: &Route| format!("{}{}", route.name, if route.default { "*" } else { "" });
    let row =
        |CheckStatus { id, name, disabled, state, count, alerts, silenced_by, held_back_by, .. }: &CheckStatus| {
            let state = format!("{}{state}", if *disabled { "(disabled) " } else { "" });
            let held = held_back_by.iter().filter(|_| state != "up").map(|parent| format!("(held back by {parent}) "));
            let notes =
                silenced_by.first().map(|_| "(silenced) ".to_owned()).into_iter().chain(held).collect::<String>();
            let alerts = or_dash(alerts.iter().map(route).collect::<Vec<_>>().join(","));
            [id.clone(), name.clone(), state, format!("{}/{}", count.ok, count.total), alerts, notes + &count.detail]
        };
    table(["ID", "NAME", "STATE", "OK/TOTAL", "ALERTS", "DETAIL"], checks.iter().map(row))
}
