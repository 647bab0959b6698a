//! Reading the history in this node's replica.

use crate::{
    cluster::{CHECKS_PER_READ, Node},
    engine::{history::Span, state::Refusal},
    model::{Check, ItemKey, Selector},
    protocol::history::{CheckHistory, UptimeReport, UptimeReportRow},
};

impl Node {
    pub fn history(&self, reference: &str, period: Span) -> Result<CheckHistory, Refusal> {
        let (now, state) = (self.cluster_time(), self.replica.read());
        let (key, check) = state.config.checks.require(reference)?;
        Ok(CheckHistory::of(check, &state.history.of_check(key, self.monitored_until()), period, now))
    }

    pub fn report(&self, period: Span, selector: &Selector) -> UptimeReport {
        let is_wanted = |check: &Check| selector.is_empty() || selector.matches(&check.labels);
        let keys: Vec<ItemKey> =
            self.replica.read().config.checks.iter().filter(|(_, it)| is_wanted(it)).map(|(key, _)| key).collect();
        let (until, mut checks) = (self.monitored_until(), Vec::with_capacity(keys.len()));
        for keys in keys.chunks(CHECKS_PER_READ / 10) {
            let state = self.replica.read();
            let line = |key: &ItemKey| {
                Some(UptimeReportRow::of(
                    &state.config.checks.get(*key)?.item,
                    &state.history.of_check(*key, until),
                    period,
                ))
            };
            checks.extend(keys.iter().filter_map(line));
        }
        checks.sort_by(|a, b| a.name.cmp(&b.name));
        UptimeReport { from: period.start(), to: period.end().unwrap_or(until), checks }
    }

    /// A node without a master knows nothing of the time since it last had one.
    pub fn monitored_until(&self) -> jiff::Timestamp {
        let lost = self.leader().is_none().then(|| self.watch.lock().leader_seen_at).flatten();
        lost.unwrap_or_else(|| self.cluster_time())
    }
}
