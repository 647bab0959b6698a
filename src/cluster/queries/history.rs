//! Queries about the history in this node's replica.

use jiff::Timestamp;

use super::Queries;
use crate::{
    cluster::CHECKS_PER_READ,
    engine::{history::Span, state::Refusal},
    model::{ItemKey, Scope, Selector},
    protocol::history::{CheckHistory, GroupTotals, UptimeReport, UptimeReportRow},
};

/// Summing a check's history takes longer than reading its status, so the state is locked for fewer checks at a time.
pub(super) const HISTORIES_PER_READ: usize = CHECKS_PER_READ / 10;

impl Queries {
    pub fn history(&self, reference: &str, period: Span) -> Result<CheckHistory, Refusal> {
        let now = self.context.cluster_time();
        let until = self.monitored_until();
        let state = self.context.replica.read();
        let (key, check) = state.config.checks.require(reference)?;
        Ok(CheckHistory::of(check, &state.history.of_check(key, until), period, now))
    }

    /// The uptime of the checks in `scope` that `selector` matches, by name. An empty selector matches all.
    pub fn report(&self, period: Span, selector: &Selector, group_by: Option<String>, scope: &Scope) -> UptimeReport {
        let keys: Vec<ItemKey> = {
            let state = self.context.replica.read();
            let checks = state.config.checks.iter().filter(|(_, check)| scope.contains(&check.name));
            let selected = checks.filter(|(_, check)| selector.is_empty() || selector.matches(&check.labels));
            selected.map(|(key, _)| key).collect()
        };
        let until = self.monitored_until();
        let mut rows = Vec::with_capacity(keys.len());
        let mut groups = GroupTotals::default();
        for keys in keys.chunks(HISTORIES_PER_READ) {
            let state = self.context.replica.read();
            for key in keys {
                let Some(check) = state.config.checks.get(*key) else { continue };
                let history = state.history.of_check(*key, until);
                rows.push(UptimeReportRow::of(&check.item, &history, period));
                if let Some(label) = &group_by {
                    groups.add(check.item.labels.get(label), history.totals(period), check.item.options.objective);
                }
            }
        }
        rows.sort_by(|a, b| a.name.cmp(&b.name));
        let groups = group_by.is_some().then(|| groups.into_groups());
        UptimeReport { from: period.start(), to: period.end().unwrap_or(until), checks: rows, group_by, groups }
    }

    /// The time up to which this node's history is known: now, or when it last saw a leader.
    pub fn monitored_until(&self) -> Timestamp {
        if self.context.leader().is_none()
            && let Some(last_seen) = self.context.own.gaps.read(|gaps| gaps.leader_seen_at)
        {
            return last_seen;
        }
        self.context.cluster_time()
    }
}
