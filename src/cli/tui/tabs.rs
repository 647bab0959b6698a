//! The tabs of the terminal UI: their columns, their rows, and what a search matches in each.

use std::borrow::Cow;

use jiff::Timestamp;
use ratatui::{
    layout::Constraint::{self, Fill, Length},
    style::Stylize,
    text::Span,
    widgets::Row,
};

use super::snapshot::Snapshot;
use crate::{
    cli::silence,
    model::{Health, Labels, NodeId, SearchQuery, text::format_duration_rough},
    protocol::{
        hostnames::Hostnames,
        incidents::IncidentSummary,
        status::{AlertStatus, CheckStatus, ClusterStatus},
    },
};

/// Keys, each with a word for what it does.
pub type KeyHints = &'static [(&'static str, &'static str)];

/// One of the lists. Its items are addressed by their index in the [`Snapshot`].
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Tab {
    #[default]
    Checks,
    Alerts,
    Silences,
    /// The members, followed by the probe nodes.
    Peers,
    /// The open ones, followed by the latest closed ones.
    Incidents,
}

impl Tab {
    pub const ALL: [Self; 5] = [Self::Checks, Self::Alerts, Self::Silences, Self::Peers, Self::Incidents];

    pub fn title(self) -> &'static str {
        match self {
            Self::Checks => "Checks",
            Self::Alerts => "Alerts",
            Self::Silences => "Silences",
            Self::Peers => "Peers",
            Self::Incidents => "Incidents",
        }
    }

    pub fn key_hints(self) -> KeyHints {
        match self {
            Self::Checks => &[
                ("↵", "open"),
                ("/", "search"),
                ("a", "add"),
                ("e", "edit"),
                ("t", "test"),
                ("s", "silence"),
                ("p", "pause"),
                ("d", "remove"),
                ("r", "probe now"),
                ("A", "acknowledge"),
                ("U", "unacknowledge"),
                ("n", "note"),
                ("q", "quit"),
            ],
            Self::Alerts => &[
                ("/", "search"),
                ("a", "add"),
                ("e", "edit"),
                ("t", "test"),
                ("p", "pause"),
                ("d", "remove"),
                ("q", "quit"),
            ],
            Self::Silences => &[("/", "search"), ("a", "add"), ("d", "end"), ("q", "quit")],
            Self::Peers => &[("/", "search"), ("q", "quit")],
            Self::Incidents => &[
                ("↵", "open"),
                ("/", "search"),
                ("A", "acknowledge"),
                ("C", "acknowledge all with its cause"),
                ("U", "unacknowledge"),
                ("n", "note"),
                ("q", "quit"),
            ],
        }
    }

    /// The title and the width of each column.
    pub fn columns(self) -> &'static [(&'static str, Constraint)] {
        match self {
            Self::Checks => &[
                ("STATE", Length(10)),
                ("NAME", Fill(2)),
                ("TYPE", Length(9)),
                ("OK", Length(5)),
                ("FOR", Length(4)),
                ("TARGET OR ERROR", Fill(3)),
            ],
            Self::Alerts => &[
                ("STATE", Length(10)),
                ("NAME", Fill(1)),
                ("TYPE", Length(12)),
                ("DEFAULT", Length(7)),
                ("QUEUE", Length(5)),
                ("ERROR", Fill(1)),
            ],
            Self::Silences => &[
                ("NAME", Length(14)),
                ("STATE", Length(7)),
                ("CHECKS", Fill(1)),
                ("WHEN", Fill(2)),
                ("COMMENT", Fill(1)),
            ],
            Self::Peers => {
                &[("STATE", Length(10)), ("NODE", Fill(1)), ("ROLE", Length(8)), ("ADDRESS OR LOCATION", Fill(1))]
            }
            Self::Incidents => &[
                ("STATE", Length(10)),
                ("CHECK", Fill(1)),
                ("AGE", Length(4)),
                ("LENGTH", Length(6)),
                ("STATUS", Length(12)),
                ("CAUSE OR ERROR", Fill(2)),
            ],
        }
    }

    /// How many items the tab has, whatever the search.
    pub fn count(self, snapshot: &Snapshot) -> usize {
        match self {
            Self::Checks => snapshot.checks.len(),
            Self::Alerts => snapshot.alerts.len(),
            Self::Silences => snapshot.silences.len(),
            Self::Peers => snapshot.cluster.as_ref().map_or(0, |cluster| cluster.peers.len() + cluster.probes.len()),
            Self::Incidents => snapshot.incidents().len(),
        }
    }

    pub fn id(self, snapshot: &Snapshot, index: usize) -> Cow<'_, str> {
        match self {
            Self::Checks => Cow::from(&snapshot.checks[index].id),
            Self::Alerts => Cow::from(&snapshot.alerts[index].id),
            Self::Silences => Cow::from(&snapshot.silences[index].silence.id),
            Self::Peers => node_id(snapshot, index).map_or("", NodeId::as_str).into(),
            Self::Incidents => snapshot.incidents()[index].id.to_string().into(),
        }
    }

    /// For an incident, the name of its check.
    pub fn name(self, snapshot: &Snapshot, index: usize) -> &str {
        match self {
            Self::Checks => &snapshot.checks[index].name,
            Self::Alerts => &snapshot.alerts[index].name,
            Self::Silences => &snapshot.silences[index].silence.name,
            Self::Peers => node_id(snapshot, index).map_or("", |id| snapshot.hostnames.get(id).unwrap_or(id.as_str())),
            Self::Incidents => &snapshot.incidents()[index].check,
        }
    }

    /// The indexes of the items that match `query`. Checks, nodes and incidents match by more than their names.
    pub fn search(self, snapshot: &Snapshot, query: &str) -> Vec<usize> {
        let search = SearchQuery::new(query);
        let is_match = |index: &usize| match self {
            Self::Checks => {
                let CheckStatus { name, target, kind, state, labels, .. } = &*snapshot.checks[*index];
                search.matches(&[name, target, kind.word(), state.word()], labels)
            }
            Self::Peers => {
                search.matches(&[&self.id(snapshot, *index), self.name(snapshot, *index)], &Labels::default())
            }
            Self::Incidents => {
                let incident @ IncidentSummary { check, state, labels, common_cause, .. } =
                    &snapshot.incidents()[*index];
                let cause = common_cause.as_deref().unwrap_or_default();
                search
                    .matches(&[check, &incident.id.to_string(), state.word(), incident_status(incident), cause], labels)
            }
            Self::Alerts | Self::Silences => search.matches(&[self.name(snapshot, *index)], &Labels::default()),
        };
        (0..self.count(snapshot)).filter(is_match).collect()
    }

    pub fn row(self, snapshot: &Snapshot, index: usize) -> Row<'static> {
        match self {
            Self::Checks => check_row(&snapshot.checks[index]),
            Self::Alerts => alert_row(&snapshot.alerts[index]),
            Self::Silences => Row::new(silence::row(&snapshot.silences[index])),
            Self::Peers => snapshot
                .cluster
                .as_ref()
                .map(|cluster| peer_row(cluster, &snapshot.hostnames, index))
                .unwrap_or_default(),
            Self::Incidents => incident_row(&snapshot.incidents()[index]),
        }
    }
}

/// The id of the node in a row of the Peers tab.
fn node_id(snapshot: &Snapshot, index: usize) -> Option<&NodeId> {
    let cluster = snapshot.cluster.as_ref()?;
    let members = cluster.peers.iter().map(|peer| &peer.node_id);
    let probe_nodes = cluster.probes.iter().map(|node| &node.node_id);
    members.chain(probe_nodes).nth(index)
}

fn check_row(check: &CheckStatus) -> Row<'static> {
    let votes = format!("{}/{}", check.count.ok, check.count.total);
    let age = check.since.map(|since| format_duration_rough(Timestamp::now().duration_since(since).unsigned_abs()));
    let silenced = if check.silenced_by.is_empty() { "" } else { "(silenced) " };
    let acknowledged = if check.acknowledged { "(acknowledged) " } else { "" };
    let detail = check.detail();
    let target_or_error = if detail.is_empty() { &check.target } else { &detail };
    let cells = [
        check.name.clone(),
        check.kind.to_string(),
        votes,
        age.unwrap_or_default(),
        format!("{silenced}{acknowledged}{target_or_error}"),
    ];
    row_with_state(badge(check.state, check.disabled), cells)
}

fn incident_row(incident: &IncidentSummary) -> Row<'static> {
    let now = Timestamp::now();
    let time_until = |end: Timestamp| format_duration_rough(end.duration_since(incident.started).unsigned_abs());
    let cells = [
        incident.check.clone(),
        time_until(now),
        time_until(incident.ended.unwrap_or(now)),
        incident_status(incident).into(),
        incident.common_cause.clone().unwrap_or_else(|| incident.detail.clone()),
    ];
    let row = row_with_state(badge(incident.state, false), cells);
    if incident.ended.is_some() { row.dim() } else { row }
}

fn incident_status(incident: &IncidentSummary) -> &'static str {
    if incident.ended.is_some() {
        "ended"
    } else if incident.acknowledged {
        "acknowledged"
    } else {
        "open"
    }
}

fn alert_row(alert: &AlertStatus) -> Row<'static> {
    let state = if alert.disabled {
        badge(Health::Unknown, true)
    } else if alert.failure.is_some() {
        "✕ failing".red().bold()
    } else {
        "● enabled".green()
    };
    let default = if alert.default { "yes" } else { "" };
    let error = alert.failure.clone().unwrap_or_default();
    row_with_state(
        state,
        [alert.name.clone(), alert.kind.to_string(), default.into(), alert.pending.to_string(), error],
    )
}

fn peer_row(cluster: &ClusterStatus, hostnames: &Hostnames, index: usize) -> Row<'static> {
    let state = |is_live| if is_live { "● live".green() } else { "✕ offline".red().bold() };
    if let Some(peer) = cluster.peers.get(index) {
        let cells =
            [hostnames.label_host_first(&peer.node_id), cluster.role_of(peer).into(), peer.advertise.to_string()];
        row_with_state(state(peer.live), cells)
    } else {
        let node = &cluster.probes[index - cluster.peers.len()];
        row_with_state(state(node.live), [node.node_id.to_string(), "probe".into(), node.location.to_string()])
    }
}

fn row_with_state(state: Span<'static>, cells: impl IntoIterator<Item = String>) -> Row<'static> {
    Row::new(std::iter::once(state).chain(cells.into_iter().map(Span::from)))
}

/// A check's state as a coloured symbol and word, so that it is readable without colour too.
pub fn badge(state: Health, is_disabled: bool) -> Span<'static> {
    match state {
        _ if is_disabled => "‖ disabled".dim(),
        Health::Up => "● up".green(),
        Health::Degraded => "▲ degraded".yellow(),
        Health::Down => "✕ down".red().bold(),
        Health::Unknown => "? unknown".dim(),
    }
}
