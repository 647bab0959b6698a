//! The four lists: their columns, their rows, and what a search looks at.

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
    model::{Health, text::format_duration_rough},
    protocol::status::CheckStatus,
};

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Tab {
    #[default]
    Checks,
    Alerts,
    Silences,
    Peers,
}

impl Tab {
    pub const ALL: [Self; 4] = [Self::Checks, Self::Alerts, Self::Silences, Self::Peers];

    pub fn title(self) -> &'static str {
        ["Checks", "Alerts", "Silences", "Peers"][self as usize]
    }

    pub fn key_hints(self) -> &'static str {
        match self {
            Self::Checks => "↵ open  / search  a add  e edit  t test  s silence  p pause  d remove  q quit",
            Self::Alerts => "/ search  a add  e edit  t test  p pause  d remove  q quit",
            Self::Silences => "/ search  a add  d end  q quit",
            Self::Peers => "/ search  q quit",
        }
    }

    pub fn columns(self) -> &'static [(&'static str, Constraint)] {
        match self {
            Self::Checks => &[
                ("STATE", Length(10)),
                ("NAME", Fill(2)),
                ("TYPE", Length(4)),
                ("OK", Length(5)),
                ("FOR", Length(4)),
                ("TARGET OR CAUSE", Fill(3)),
            ],
            Self::Alerts => &[
                ("STATE", Length(10)),
                ("NAME", Fill(1)),
                ("TYPE", Length(12)),
                ("DEFAULT", Length(7)),
                ("QUEUE", Length(5)),
                ("CAUSE", Fill(1)),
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
        }
    }

    pub fn count(self, picture: &Snapshot) -> usize {
        match self {
            Self::Checks => picture.checks.len(),
            Self::Alerts => picture.alerts.len(),
            Self::Silences => picture.silences.len(),
            Self::Peers => picture.cluster.as_ref().map_or(0, |cluster| cluster.peers.len() + cluster.probes.len()),
        }
    }

    /// Its id and its name.
    pub fn id_and_name(self, picture: &Snapshot, at: usize) -> (&str, &str) {
        match self {
            Self::Checks => (&picture.checks[at].id, &picture.checks[at].name),
            Self::Alerts => (&picture.alerts[at].id, &picture.alerts[at].name),
            Self::Silences => (&picture.silences[at].silence.id, &picture.silences[at].silence.name),
            Self::Peers => {
                let ids = picture.cluster.iter().flat_map(|it| {
                    it.peers.iter().map(|peer| &peer.node_id).chain(it.probes.iter().map(|probe| &probe.node_id))
                });
                ids.map(|id| (id.as_str(), id.as_str())).nth(at).unwrap_or_default()
            }
        }
    }

    pub fn search(self, picture: &Snapshot, query: &str) -> Vec<usize> {
        let search = crate::model::SearchQuery::new(query);
        let is_found = |at: &usize| match self {
            Self::Checks => {
                let CheckStatus { name, target, kind, state, labels, .. } = &*picture.checks[*at];
                search.matches(&[name, target, kind.word(), state.word()], labels)
            }
            _ => search.matches(&[self.id_and_name(picture, *at).1], &Default::default()),
        };
        (0..self.count(picture)).filter(is_found).collect()
    }

    pub fn row(self, picture: &Snapshot, at: usize) -> Row<'static> {
        let with = |first: Span<'static>, rest: &[&dyn ToString]| {
            Row::new([first].into_iter().chain(rest.iter().map(|cell| cell.to_string().into())))
        };
        match (self, &picture.cluster) {
            (Self::Checks, _) => {
                let check = &picture.checks[at];
                let age = check
                    .since
                    .map(|since| format_duration_rough(Timestamp::now().duration_since(since).unsigned_abs()))
                    .unwrap_or_default();
                let silenced = if check.silenced_by.is_empty() { "" } else { "(silenced) " };
                let remark = if check.count.detail.is_empty() { &check.target } else { &check.count.detail };
                let votes = format!("{}/{}", check.count.ok, check.count.total);
                with(
                    badge(check.state, check.disabled),
                    &[&check.name, &check.kind, &votes, &age, &format!("{silenced}{remark}")],
                )
            }
            (Self::Alerts, _) => {
                let alert = &picture.alerts[at];
                let state = match alert.failure {
                    _ if alert.disabled => badge(Health::Unknown, true),
                    Some(_) => "✕ failing".red().bold(),
                    None => "● enabled".green(),
                };
                let default = if alert.default { "yes" } else { "" };
                with(
                    state,
                    &[
                        &alert.name,
                        &alert.kind,
                        &default,
                        &alert.pending,
                        &alert.failure.as_deref().unwrap_or_default(),
                    ],
                )
            }
            (Self::Silences, _) => Row::new(silence::row(&picture.silences[at])),
            (Self::Peers, None) => Row::default(),
            (Self::Peers, Some(cluster)) => {
                let state = |is_live| if is_live { "● live".green() } else { "✕ silent".red().bold() };
                match cluster.peers.get(at) {
                    Some(peer) => with(state(peer.live), &[&peer.node_id, &cluster.role_of(peer), &peer.advertise]),
                    None => {
                        let probe = &cluster.probes[at - cluster.peers.len()];
                        with(state(probe.live), &[&probe.node_id, &"probe", &probe.location])
                    }
                }
            }
        }
    }
}

/// The sign and the word say it without the colour.
pub fn badge(state: Health, is_disabled: bool) -> Span<'static> {
    match state {
        _ if is_disabled => "‖ disabled".dim(),
        Health::Up => "● up".green(),
        Health::Degraded => "▲ degraded".yellow(),
        Health::Down => "✕ down".red().bold(),
        Health::Unknown => "? unknown".dim(),
    }
}
