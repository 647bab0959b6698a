//! Reading the history in this node's replica.

use crate::{
    cluster::{Node, SLICE},
    engine::{history::Span, state::Refusal},
    model::{Check, Key, Selector},
    protocol::history::{CheckHistory, Report, ReportLine},
};

impl Node {
    pub fn history(&self, reference: &str, period: Span) -> Result<CheckHistory, Refusal> {
        let (now, state) = (self.cluster_time(), self.replica.read());
        let (key, check) = state.config.checks.require(reference)?;
        Ok(CheckHistory::of(check, &state.history.record(key, self.vouched_until()), period, now))
    }

    pub fn report(&self, period: Span, selector: &Selector) -> Report {
        let is_wanted = |check: &Check| selector.is_empty() || selector.selects(&check.labels);
        let keys: Vec<Key> =
            self.replica.read().config.checks.iter().filter(|(_, it)| is_wanted(it)).map(|(key, _)| key).collect();
        let (until, mut checks) = (self.vouched_until(), Vec::with_capacity(keys.len()));
        for keys in keys.chunks(SLICE / 10) {
            let state = self.replica.read();
            let line = |key: &Key| {
                Some(ReportLine::of(&state.config.checks.get(*key)?.item, &state.history.record(*key, until), period))
            };
            checks.extend(keys.iter().filter_map(line));
        }
        checks.sort_by(|a, b| a.name.cmp(&b.name));
        Report { from: period.start(), to: period.end().unwrap_or(until), checks }
    }

    /// A node without a master knows nothing of the time since it last had one.
    pub fn vouched_until(&self) -> jiff::Timestamp {
        let lost = self.master().is_none().then(|| self.watch.lock().until).flatten();
        lost.unwrap_or_else(|| self.cluster_time())
    }
}
