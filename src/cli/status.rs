//! `qu status`, and the parts of it that `qu node list` and `qu check list` print.
//!
//! The first lines, and the PEERS and CHECKS tables, are laid out as in Go qu, because scripts parse them.

use std::{
    io::{IsTerminal, Write},
    time::Duration,
};

use anyhow::Result;
use clap::Args;
use ratatui::crossterm::{
    cursor::MoveTo,
    terminal::{self, Clear, ClearType},
};

use super::{
    output::{Format, optional_cell, or_dash, say, stream_json, table},
    paging::{StatusPages, supports_pagination},
};
use crate::{
    client::Client,
    model::text::format_timestamp,
    protocol::{
        control::{GetCluster, GetStatus, ListChecks},
        hostnames::Hostnames,
        status::{AlertRoute, CheckStatus, ClusterStatus, PeerStatus, ProbeNodeStatus, Status},
    },
};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// The terminal escapes that turn the wrapping of long lines off and on.
const LINE_WRAP_OFF: &str = "\x1b[?7l";
const LINE_WRAP_ON: &str = "\x1b[?7h";

/// The arguments of `qu status`.
#[derive(Args)]
pub struct Command {
    /// Keep the status up to date. In a pipe, or as JSON lines, print it again whenever it changes
    #[arg(short, long)]
    watch: bool,
    #[command(flatten)]
    format: Format,
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        if self.watch {
            return watch(daemon, daemon.call(GetStatus {}).await?, self.format).await;
        }
        let cluster = daemon.call(GetCluster {}).await?;
        if !supports_pagination(daemon, &cluster) {
            return self.format.print(&daemon.call(GetStatus {}).await?, describe);
        }
        StatusPages::read(daemon, move |mut pages| {
            if self.format.is_json() {
                return stream_json(&Status { cluster, checks: pages.into_list() });
            }
            let first = pages.next().transpose()?.unwrap_or_default();
            say!("{}", describe_start(&cluster, &first));
            print_further_rows(pages)?;
            say!("{}", describe_end(&cluster));
            Ok(())
        })
        .await
    }
}

/// `qu check list`.
pub async fn list_checks(daemon: &Client, format: Format) -> Result<()> {
    if !supports_pagination(daemon, &daemon.call(GetCluster {}).await?) {
        return format.print(&daemon.call(ListChecks {}).await?, |checks| checks_table(checks));
    }
    StatusPages::read(daemon, move |mut pages| {
        if format.is_json() {
            return stream_json(&pages.into_list());
        }
        say!("{}", checks_table(&pages.next().transpose()?.unwrap_or_default()));
        print_further_rows(pages)
    })
    .await
}

/// Continues the table of checks. Each page has column widths of its own.
fn print_further_rows(pages: StatusPages) -> Result<()> {
    for page in pages {
        if let Some((_header, rows)) = checks_table(&page?).split_once('\n')
            && writeln!(std::io::stdout(), "{rows}").is_err()
        {
            break;
        }
    }
    Ok(())
}

/// `qu status --watch`. It keeps running while the daemon restarts, and ends when its output is closed.
async fn watch(daemon: &Client, first: Status, format: Format) -> Result<()> {
    let mut stdout = std::io::stdout();
    let redraws = stdout.is_terminal() && !format.is_json();
    let mut latest: Result<Status, String> = Ok(first);
    let mut last_printed = None;
    loop {
        let written = if redraws {
            write!(stdout, "{}", redraw_screen(&latest.map_or_else(|error| error, describe_failing_first)))
        } else {
            let content = Some(latest.as_ref().map_or_else(String::clone, describe_without_times));
            let is_unchanged = content == last_printed;
            last_printed = content;
            match latest {
                _ if is_unchanged => Ok(()),
                Ok(status) if format.is_json() => writeln!(stdout, "{}", serde_json::to_string(&status)?),
                Ok(status) => writeln!(stdout, "{}\n", describe(&status)),
                Err(error) => writeln!(std::io::stderr(), "warning: {error}"),
            }
        };
        if written.and_then(|()| stdout.flush()).is_err() {
            return Ok(());
        }
        tokio::time::sleep(WATCH_INTERVAL).await;
        latest = daemon.call(GetStatus {}).await.map_err(|error| error.to_string());
    }
}

/// The status with failing checks at the top, where they stay visible on a small screen.
fn describe_failing_first(mut status: Status) -> String {
    status.checks.sort_by_key(CheckStatus::urgency);
    describe(&status)
}

/// The status without the times that change every second, for detecting real changes.
fn describe_without_times(status: &Status) -> String {
    let mut status = status.clone();
    status.cluster.peers.iter_mut().for_each(|peer| peer.last_seen = None);
    status.cluster.probes.iter_mut().for_each(|probe| probe.last_seen = Default::default());
    describe(&status)
}

/// The terminal output that replaces the screen's contents with as much of `text` as fits.
fn redraw_screen(text: &str) -> String {
    let height = terminal::size().map_or(24, |(_, rows)| usize::from(rows));
    // One row is for the count of hidden lines, and one for the cursor.
    let max_lines = height.max(3) - 2;
    let mut lines: Vec<String> =
        text.lines().take(max_lines).map(|line| format!("{line}{}", Clear(ClearType::UntilNewLine))).collect();
    let hidden = text.lines().count().saturating_sub(max_lines);
    if hidden > 0 {
        lines.push(format!("… and {hidden} more lines; see `qu tui`"));
    }
    let clear_rest = Clear(ClearType::FromCursorDown);
    format!("{}{LINE_WRAP_OFF}{}{clear_rest}\n{LINE_WRAP_ON}", MoveTo(0, 0), lines.join("\n"))
}

fn describe(Status { cluster, checks }: &Status) -> String {
    format!("{}\n{}", describe_start(cluster, checks), describe_end(cluster))
}

/// The status up to the last row of `checks`.
fn describe_start(cluster: &ClusterStatus, checks: &[CheckStatus]) -> String {
    let mut sections = vec![describe_members(cluster)];
    if cluster.stale && !checks.is_empty() {
        sections.push("STALE: these are the last known states; new results have not confirmed them yet".into());
    }
    sections.push(format!("CHECKS\n{}", checks_table(checks)));
    sections.join("\n\n")
}

/// The status after the rows of the checks.
fn describe_end(cluster: &ClusterStatus) -> String {
    let mut sections = vec!["(alerts marked * are attached as defaults)".to_owned()];
    if !cluster.probes.is_empty() {
        sections.push(format!("PROBE NODES\n{}", probe_nodes_table(&cluster.probes)));
    }
    if let Some(change) = &cluster.last_leader_change {
        let at = format_timestamp(change.at);
        let node = Hostnames::of(cluster).label(&change.node);
        sections.push(format!("LAST MASTER CHANGE\n{node} took over at {at}: {}", change.reason));
    }
    if !cluster.warnings.is_empty() {
        sections.push(format!("WARNINGS\n{}", cluster.warnings.join("\n")));
    }
    sections.join("\n\n")
}

/// The first part of `qu status`, which is all of `qu node list`.
pub fn describe_members(cluster: &ClusterStatus) -> String {
    let master = cluster.leader.as_ref().map_or("(none — no quorum or election in progress)", |id| id.as_str());
    let mut lines = vec![
        format!("node       {}", cluster.node_id),
        format!("term       {}", cluster.term),
        format!("master     {master}"),
        format!("quorum     {} (need {})", cluster.quorum, cluster.quorum_size),
        format!("config ver {}", cluster.config_version),
        format!("\nPEERS\n{}\n(* = this node)", peers_table(cluster)),
    ];
    // Host names follow the table, so that its columns stay as scripts know them.
    let hostnames = Hostnames::of(cluster);
    for PeerStatus { node_id, .. } in &cluster.peers {
        if let Some(hostname) = hostnames.get(node_id) {
            lines.push(format!("({node_id} is on host {hostname})"));
        }
    }
    for witness in cluster.peers.iter().filter(|peer| peer.witness) {
        lines.push(format!("({} is a witness)", witness.node_id));
    }
    lines.join("\n")
}

/// The members' host names, for a command that prints node ids as text. They are optional, so an error is ignored.
pub async fn fetch_hostnames(daemon: &Client, format: Format) -> Hostnames {
    if format.is_json() {
        return Hostnames::default();
    }
    daemon.call(GetCluster {}).await.map(|cluster| Hostnames::of(&cluster)).unwrap_or_default()
}

fn peers_table(cluster: &ClusterStatus) -> String {
    let row = |peer: &PeerStatus| {
        let mark = if peer.node_id == cluster.node_id { "*" } else { "" };
        let last_seen = optional_cell(peer.last_seen.map(format_timestamp));
        [mark.into(), peer.node_id.to_string(), peer.advertise.to_string(), peer.live.to_string(), last_seen]
    };
    table(["", "NODE_ID", "ADVERTISE", "LIVE", "LAST_SEEN"], cluster.peers.iter().map(row))
}

fn probe_nodes_table(nodes: &[ProbeNodeStatus]) -> String {
    let row = |node: &ProbeNodeStatus| {
        [node.node_id.to_string(), node.location.to_string(), node.live.to_string(), format_timestamp(node.last_seen)]
    };
    table(["NODE_ID", "LOCATION", "LIVE", "LAST_SEEN"], nodes.iter().map(row))
}

/// The CHECKS table of `qu status`, which is all of `qu check list`.
fn checks_table(checks: &[CheckStatus]) -> String {
    table(["ID", "NAME", "STATE", "OK/TOTAL", "ALERTS", "DETAIL"], checks.iter().map(check_row))
}

fn check_row(check: &CheckStatus) -> [String; 6] {
    let state = if check.disabled { format!("(disabled) {}", check.state) } else { check.state.to_string() };
    let votes = format!("{}/{}", check.count.ok, check.count.total);
    let alert_name = |alert: &AlertRoute| if alert.default { format!("{}*", alert.name) } else { alert.name.clone() };
    let alerts: Vec<String> = check.alerts.iter().map(alert_name).collect();

    let mut detail = String::new();
    if !check.silenced_by.is_empty() {
        detail += "(silenced) ";
    }
    if let Some(acknowledgement) = &check.acknowledgement {
        detail += &format!("(acknowledged by {}) ", acknowledgement.by.name);
    }
    if let Some(dependency) = &check.inhibited_by
        && state != "up"
    {
        detail += &format!("(held back by {dependency}) ");
    }
    detail += &check.detail();
    [check.id.clone(), check.name.clone(), state, votes, or_dash(alerts.join(",")), detail]
}
