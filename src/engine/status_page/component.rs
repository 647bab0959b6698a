//! A row of a page with its state, its history and its outages, all of which follow from its checks.

use std::sync::Arc;

use jiff::Timestamp;

use super::{layout::Row, short_digest};
use crate::{
    engine::{
        history::{Category, CombinedHistory, Span, UptimeHistory},
        state::State,
    },
    model::{Check, Health, Impact, ItemKey, Silence},
};

/// What a page says of a component, from the best to the worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ComponentState {
    Up,
    Unknown,
    Maintenance,
    Degraded,
    /// Some of its checks are down.
    PartlyDown,
    Down,
}

impl ComponentState {
    pub fn word(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Unknown => "unknown",
            Self::Maintenance => "maintenance",
            Self::Degraded => "degraded",
            Self::PartlyDown => "partly down",
            Self::Down => "down",
        }
    }

    /// The state that an incident of this impact gives its components, unless their checks say worse.
    pub fn of_impact(impact: Impact) -> Self {
        match impact {
            Impact::None => Self::Up,
            Impact::Minor => Self::Degraded,
            Impact::Major => Self::PartlyDown,
            Impact::Critical => Self::Down,
        }
    }
}

/// What a page needs of one check. It borrows nothing, so the state need not stay locked.
pub struct CheckRecord {
    key: ItemKey,
    check: Arc<Check>,
    state: ComponentState,
    history: UptimeHistory,
}

impl CheckRecord {
    pub fn of(state: &State, key: ItemKey, check: &Arc<Check>, as_of: Timestamp) -> Self {
        let history = state.history.of_check(key, as_of);
        // A silence means maintenance, but it does not hide an outage that began before it.
        let is_in_outage = matches!(history.latest_category(), Category::Down | Category::Degraded);
        let shown = match state.health(key) {
            _ if !is_in_outage && state.active_silences_for(check).next().is_some() => ComponentState::Maintenance,
            Health::Up => ComponentState::Up,
            Health::Degraded => ComponentState::Degraded,
            Health::Down => ComponentState::Down,
            // A disabled check is unknown too.
            Health::Unknown => ComponentState::Unknown,
        };
        Self { key, check: check.clone(), state: shown, history }
    }
}

/// One row. Its checks are private to this module, so that nothing of them can reach a page.
pub struct Component {
    /// It stays the same for as long as the name does.
    pub id: String,
    pub name: String,
    pub group: String,
    pub description: String,
    pub state: ComponentState,
    checks: Vec<Arc<CheckRecord>>,
}

/// A time in which at least one check of a component was down or degraded.
#[derive(Debug, Clone, Copy)]
pub struct Outage {
    /// The check that failed first.
    pub first: ItemKey,
    pub span: Span,
    /// The worst state that it reached.
    pub state: ComponentState,
}

impl Component {
    pub fn new(Row { name, group, description, .. }: Row, checks: Vec<Arc<CheckRecord>>) -> Self {
        let states = || checks.iter().map(|check| check.state);
        let state = match states().max() {
            None => ComponentState::Unknown,
            Some(ComponentState::Down) if states().any(|state| state != ComponentState::Down) => {
                ComponentState::PartlyDown
            }
            Some(worst) => worst,
        };
        Self { id: short_digest(&name), name, group, description, state, checks }
    }

    pub fn history(&self) -> CombinedHistory<'_> {
        CombinedHistory::of(self.checks.iter().map(|check| &check.history))
    }

    pub(super) fn is_covered_by(&self, silence: &Silence) -> bool {
        self.checks.iter().any(|record| silence.matches(&record.check))
    }

    pub(super) fn has_public_check_in(&self, silence: &Silence) -> bool {
        self.checks.iter().any(|record| record.check.public && silence.matches(&record.check))
    }

    /// When the maintenance that goes on began, if any does.
    pub(super) fn maintenance_since(&self) -> Option<i64> {
        self.checks.iter().filter_map(|check| check.history.maintenance_since()).min()
    }

    /// Its outages, oldest first. Overlapping incidents of its checks make one outage, and those that lie entirely
    /// within maintenance are left out.
    pub(super) fn outages(&self) -> Vec<Outage> {
        let mut incidents = Vec::new();
        for CheckRecord { key, history, .. } in self.checks.iter().map(Arc::as_ref) {
            let has_counted = |span: Span| history.has_counted_failure_in(span);
            let counted = history.incidents().filter(|incident| has_counted(incident.span));
            incidents.extend(counted.map(|incident| (*key, incident.span, incident.health)));
        }
        incidents.sort_by_key(|(key, span, _)| (span.from, *key));

        let mut outages: Vec<Outage> = Vec::new();
        // The checks that were down in the last outage.
        let mut down = Vec::new();
        for (key, span, health) in incidents {
            if outages.last().is_none_or(|last| last.span.to < span.from) {
                outages.push(Outage { first: key, span, state: ComponentState::Degraded });
                down.clear();
            }
            let outage = outages.last_mut().expect("there is one by now");
            outage.span.to = outage.span.to.max(span.to);
            if health == Health::Down && !down.contains(&key) {
                down.push(key);
                let is_whole = down.len() == self.checks.len();
                outage.state = if is_whole { ComponentState::Down } else { ComponentState::PartlyDown };
            }
        }
        outages
    }
}
