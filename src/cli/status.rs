//! `qu status`, and the parts of it that `node list` and `check list` show.

use std::{
    fmt::Write,
    io::{IsTerminal, Write as _},
    time::Duration,
};

use anyhow::Result;
use clap::Args;
use ratatui::crossterm::{
    cursor::MoveTo,
    terminal::{self, Clear, ClearType},
};

use super::output::{Format, or_dash, table};
use crate::{
    client::Client,
    model::text::format_timestamp,
    protocol::{
        control::GetStatus,
        status::{AlertRoute, CheckStatus, ClusterStatus, PeerStatus, ProbeNodeStatus, Status},
    },
};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Command {
    /// Keep it up to date; into a pipe, or as JSON lines, print it again at each change
    #[arg(short, long)]
    watch: bool,
    #[command(flatten)]
    format: Format,
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        let status = daemon.call(GetStatus {}).await?;
        if self.watch { watch(daemon, status, self.format).await } else { self.format.print(&status, describe) }
    }
}

/// It outlasts a restart of the daemon, and ends when its reader does.
async fn watch(daemon: &Client, first: Status, format: Format) -> Result<()> {
    let (mut latest, mut printed, mut out) = (Ok(first), None, std::io::stdout());
    let redraws = out.is_terminal() && !format.is_json();
    loop {
        let gist = (!redraws).then(|| latest.as_ref().map_or_else(String::clone, describe_without_times));
        let written = match &mut latest {
            Ok(status) if redraws => {
                status.checks.sort_by_key(CheckStatus::urgency);
                write!(out, "{}", redraw_screen(&describe(status)))
            }
            Err(why) if redraws => write!(out, "{}", redraw_screen(why)),
            _ if gist == printed => Ok(()),
            Ok(status) if format.is_json() => writeln!(out, "{}", serde_json::to_string(status)?),
            Ok(status) => writeln!(out, "{}\n", describe(status)),
            Err(why) => writeln!(std::io::stderr(), "warning: {why}"),
        };
        if written.and_then(|()| out.flush()).is_err() {
            return Ok(());
        }
        printed = gist;
        tokio::time::sleep(WATCH_INTERVAL).await;
        latest = daemon.call(GetStatus {}).await.map_err(|why| why.to_string());
    }
}

/// Without the times that change every second.
fn describe_without_times(status: &Status) -> String {
    let mut status = status.clone();
    status.cluster.peers.iter_mut().for_each(|peer| peer.last_seen = None);
    status.cluster.probes.iter_mut().for_each(|probe| probe.last_seen = Default::default());
    describe(&status)
}

fn redraw_screen(text: &str) -> String {
    let room = terminal::size().map_or(24, |(_, rows)| usize::from(rows)).max(3) - 2;
    let mut lines: Vec<String> =
        text.lines().take(room).map(|line| format!("{line}{}", Clear(ClearType::UntilNewLine))).collect();
    let hidden = text.lines().count().saturating_sub(room);
    lines.extend((hidden > 0).then(|| format!("… and {hidden} more lines; see `qu tui`")));
    // The escapes turn the wrapping of long lines off and on.
    format!("{}\x1b[?7l{}{}\n\x1b[?7h", MoveTo(0, 0), lines.join("\n"), Clear(ClearType::FromCursorDown))
}

fn describe(Status { cluster, checks }: &Status) -> String {
    let mut text = describe_members(cluster);
    if cluster.stale && !checks.is_empty() {
        text.push_str(
            "\n\nSTALE: these are the last states that were decided, and fresh results have not confirmed them",
        );
    }
    let _ = write!(text, "\n\nCHECKS\n{}\n(alerts marked * are attached as defaults)", checks_table(checks));
    if !cluster.probes.is_empty() {
        let row = |probe: &ProbeNodeStatus| {
            [
                probe.node_id.to_string(),
                probe.location.to_string(),
                probe.live.to_string(),
                format_timestamp(probe.last_seen),
            ]
        };
        let _ = write!(
            text,
            "\n\nPROBE NODES\n{}",
            table(["NODE_ID", "LOCATION", "LIVE", "LAST_SEEN"], cluster.probes.iter().map(row))
        );
    }
    if let Some(change) = &cluster.last_leader_change {
        let _ = write!(
            text,
            "\n\nLAST MASTER CHANGE\n{} took over at {}: {}",
            change.node,
            format_timestamp(change.at),
            change.reason
        );
    }
    if !cluster.warnings.is_empty() {
        let _ = write!(text, "\n\nWARNINGS\n{}", cluster.warnings.join("\n"));
    }
    text
}

pub fn describe_members(cluster: &ClusterStatus) -> String {
    let ClusterStatus { node_id, term, quorum, quorum_size, config_version, .. } = cluster;
    let master =
        cluster.leader.as_ref().map_or("(none — no quorum or election in progress)", |master| master.as_str());
    let row = |peer: &PeerStatus| {
        let mark = if peer.node_id == *node_id { "*" } else { "" };
        let last_seen = or_dash(peer.last_seen.map(format_timestamp).unwrap_or_default());
        [mark.into(), peer.node_id.to_string(), peer.advertise.to_string(), peer.live.to_string(), last_seen]
    };
    let peers = table(["", "NODE_ID", "ADVERTISE", "LIVE", "LAST_SEEN"], cluster.peers.iter().map(row));
    let witnesses =
        cluster.peers.iter().filter(|peer| peer.witness).map(|peer| format!("\n({} is a witness)", peer.node_id));
    let witnesses: String = witnesses.collect();
    format!(
        "node       {node_id}\nterm       {term}\nmaster     {master}\nquorum     {quorum} (need {quorum_size})\n\
         config ver {config_version}\n\nPEERS\n{peers}\n(* = this node){witnesses}"
    )
}

pub fn checks_table(checks: &[CheckStatus]) -> String {
    let route = |route: &AlertRoute| format!("{}{}", route.name, if route.default { "*" } else { "" });
    let row = |CheckStatus {
                   id,
                   name,
                   disabled,
                   state,
                   count,
                   alerts,
                   silenced_by,
                   inhibited_by: held_back_by,
                   ..
               }: &CheckStatus| {
        let state = format!("{}{state}", if *disabled { "(disabled) " } else { "" });
        let held = held_back_by.iter().filter(|_| state != "up").map(|parent| format!("(held back by {parent}) "));
        let notes = silenced_by.first().map(|_| "(silenced) ".to_owned()).into_iter().chain(held).collect::<String>();
        let alerts = or_dash(alerts.iter().map(route).collect::<Vec<_>>().join(","));
        [id.clone(), name.clone(), state, format!("{}/{}", count.ok, count.total), alerts, notes + &count.detail]
    };
    table(["ID", "NAME", "STATE", "OK/TOTAL", "ALERTS", "DETAIL"], checks.iter().map(row))
}
