//! The buffer in which probe results wait until the leader has counted them.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use crate::{
    engine::verdict::ResultReport,
    model::{Health, ItemKey, ProbeResult, RecentResults},
};

/// The diagnostics in one batch. With the longest details, a probe node's batch then still fits in its frame.
const MAX_BATCH_DIAGNOSTICS_BYTES: usize = 256 << 10;
/// The diagnostics of all latest results. It also bounds what the leader holds for this node.
const MAX_BUFFERED_DIAGNOSTICS_BYTES: usize = 16 << 20;

/// A probe result, with when and why it was measured.
#[derive(Clone)]
pub struct BufferedResult {
    /// The revision of the check that was probed.
    pub revision: u64,
    pub result: ProbeResult,
    /// The confirmation round that it answers. `None` for a scheduled probe.
    pub round: Option<u64>,
    pub started: Instant,
    pub ended: Instant,
    /// The node abstains because it was overloaded, though the probe might have failed.
    pub is_overloaded: bool,
    pub reporting: Reporting,
}

/// Whether the leader needs a result that only repeats a pass.
#[derive(Clone, Copy, PartialEq)]
pub enum Reporting {
    Always,
    /// Only changes are reported: the check is shared, and the leader is not watching it.
    OnChange,
    /// As with `OnChange`, but the leader is new, and needs the result after this one.
    OnceMore,
}

impl BufferedResult {
    /// Whether it is a pass that the leader assumes unless it hears otherwise.
    fn is_assumed(&self) -> bool {
        self.reporting != Reporting::Always && self.health() == Health::Up
    }

    pub(super) fn health(&self) -> Health {
        self.result.outcome.health()
    }

    fn diagnostics_size(&self) -> usize {
        self.result.details.diagnostics_size()
    }
}

/// The latest result of each check, and which results the leader has yet to receive.
///
/// It holds at most two results for each check, however long there is no leader.
#[derive(Default)]
pub struct ResultBuffer {
    latest: BTreeMap<ItemKey, Box<BufferedResult>>,
    /// The states of the scheduled probes, for the pages.
    recent: BTreeMap<ItemKey, RecentResults>,
    /// The checks whose entry in `latest` has yet to be sent.
    unsent: BTreeSet<ItemKey>,
    /// Unsent answers to confirmation rounds. They are kept apart so that a scheduled result cannot replace one.
    round_results: BTreeMap<ItemKey, BufferedResult>,
    /// The size of the diagnostics in `latest`.
    diagnostics_bytes: usize,
    /// The term of the leader that counted the last batch.
    pub term: Option<u64>,
}

/// Results that were taken from the buffer to be sent. Hand it back to [`ResultBuffer::finish_batch`].
pub struct ResultBatch(Vec<(ItemKey, BufferedResult)>);

impl ResultBatch {
    /// The results as the leader receives them, with their age at `now`.
    ///
    /// Diagnostics that do not fit are left out, those of passing results first, so that they never delay a vote.
    pub fn reports(&self, now: Instant) -> Vec<ResultReport> {
        let report = |(key, buffered): (ItemKey, BufferedResult)| ResultReport {
            check: key,
            revision: buffered.revision,
            outcome: buffered.result.outcome,
            details: buffered.result.details,
            age_ms: now.duration_since(buffered.ended).as_millis() as u64,
            round: buffered.round,
        };
        let mut reports: Vec<ResultReport> = self.0.iter().cloned().map(report).collect();
        let mut with_diagnostics: Vec<&mut ResultReport> =
            reports.iter_mut().filter(|report| report.details.diagnostics.is_some()).collect();
        with_diagnostics.sort_by_key(|report| report.outcome.health() == Health::Up);
        let mut room = MAX_BATCH_DIAGNOSTICS_BYTES;
        for report in with_diagnostics {
            match room.checked_sub(report.details.diagnostics_size()) {
                Some(left) => room = left,
                None => report.details.diagnostics = None,
            }
        }
        reports
    }
}

impl ResultBuffer {
    /// Whether the leader should receive this result at once.
    pub(super) fn is_urgent(&self, key: ItemKey, result: &BufferedResult) -> bool {
        result.round.is_some() || self.is_change(key, result)
    }

    /// Whether this is the check's first result, or its health differs from that of the last one.
    pub(super) fn is_change(&self, key: ItemKey, result: &BufferedResult) -> bool {
        self.latest.get(&key).is_none_or(|latest| latest.health() != result.health())
    }

    pub(super) fn add(&mut self, key: ItemKey, mut result: BufferedResult) {
        let details = &mut result.result.details;
        if details.diagnostics.is_some() {
            let of_others = self.diagnostics_bytes - self.latest(key).map_or(0, BufferedResult::diagnostics_size);
            if of_others + details.diagnostics_size() > MAX_BUFFERED_DIAGNOSTICS_BYTES {
                details.diagnostics = None;
            }
        }
        // A slow probe that started during an outage must not replace a later, quick one that saw it end.
        if self.latest.get(&key).is_none_or(|latest| latest.started <= result.started) {
            let replaced = self.latest.insert(key, Box::new(BufferedResult { round: None, ..result.clone() }));
            self.diagnostics_bytes += result.diagnostics_size();
            self.diagnostics_bytes -= replaced.as_ref().map_or(0, |replaced| replaced.diagnostics_size());
            if result.round.is_none() {
                let is_known_up =
                    replaced.is_some_and(|last| last.health() == Health::Up && last.reporting != Reporting::OnceMore);
                if !(result.is_assumed() && is_known_up) {
                    self.unsent.insert(key);
                }
                self.recent.entry(key).or_default().push(result.health());
            }
        }
        if result.round.is_some() {
            self.round_results.insert(key, result);
        }
    }

    /// Queues a check's latest result, if it may have been withheld.
    pub(super) fn release(&mut self, key: ItemKey) {
        if self.latest.get(&key).is_some_and(|latest| latest.is_assumed()) {
            self.unsent.insert(key);
        }
    }

    pub(super) fn remove(&mut self, key: ItemKey) {
        self.diagnostics_bytes -= self.latest.remove(&key).map_or(0, |removed| removed.diagnostics_size());
        self.unsent.remove(&key);
        self.round_results.remove(&key);
        self.recent.remove(&key);
    }

    pub fn recent(&self, key: ItemKey) -> RecentResults {
        self.recent.get(&key).copied().unwrap_or_default()
    }

    pub fn latest(&self, key: ItemKey) -> Option<&BufferedResult> {
        self.latest.get(&key).map(Box::as_ref)
    }

    pub(super) fn has_unsent(&self, key: ItemKey) -> bool {
        self.unsent.contains(&key) || self.round_results.contains_key(&key)
    }

    /// How many results have yet to be sent.
    pub fn pending(&self) -> usize {
        self.unsent.len() + self.round_results.len()
    }

    /// Takes up to `max` unsent results, answers to confirmation rounds first.
    pub fn take_batch(&mut self, max: usize) -> ResultBatch {
        let rounds = std::iter::from_fn(|| self.round_results.pop_first());
        let unsent = std::iter::from_fn(|| self.unsent.pop_first());
        let scheduled = unsent.filter_map(|key| Some((key, BufferedResult::clone(self.latest.get(&key)?))));
        ResultBatch(rounds.chain(scheduled).take(max).collect())
    }

    /// Records in which term a leader counted `batch`, or that none did.
    ///
    /// A batch that was not counted is queued again. A new leader has no votes yet, so it is sent every latest result.
    pub fn finish_batch(&mut self, batch: ResultBatch, counted_in: Option<u64>) {
        if counted_in.is_none() {
            self.requeue(batch);
        } else if counted_in != self.term {
            self.term = counted_in;
            self.queue_all_except(&batch);
        }
    }

    fn requeue(&mut self, batch: ResultBatch) {
        for (key, result) in batch.0 {
            if !self.latest.contains_key(&key) {
                continue;
            }
            if result.round.is_some() {
                self.round_results.entry(key).or_insert(result);
            } else {
                self.unsent.insert(key);
            }
        }
    }

    /// Queues every latest result but those in `counted`, which would otherwise count twice in a row.
    ///
    /// The passes of shared checks wait for their next probe, so that they cannot delay a failure.
    fn queue_all_except(&mut self, counted: &ResultBatch) {
        for (key, latest) in &mut self.latest {
            if latest.is_assumed() {
                latest.reporting = Reporting::OnceMore;
            } else {
                self.unsent.insert(*key);
            }
        }
        for (key, sent) in &counted.0 {
            if self.latest.get(key).is_some_and(|latest| latest.ended == sent.ended) {
                self.unsent.remove(key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{
        model::{Diagnostics, Outcome},
        prober::tests::result_at,
        protocol::{MAX_PROBE_NODE_FRAME, probe_node::MAX_REPORTS_PER_SYNC},
    };

    const A: ItemKey = ItemKey(1);
    const B: ItemKey = ItemKey(2);

    fn passed(round: Option<u64>) -> BufferedResult {
        BufferedResult { round, ..result_at(Outcome::Pass, Instant::now()) }
    }

    fn contents(batch: &ResultBatch) -> Vec<(ItemKey, Option<u64>)> {
        batch.0.iter().map(|(key, result)| (*key, result.round)).collect()
    }

    #[test]
    fn a_result_that_started_earlier_does_not_replace_a_later_one() {
        let start = Instant::now();
        let mut buffer = ResultBuffer::default();
        buffer.add(A, result_at(Outcome::Pass, start + Duration::from_secs(1)));
        buffer.add(A, result_at(Outcome::fail("timeout"), start));
        assert_eq!(buffer.latest(A).unwrap().health(), Health::Up);
    }

    fn failed_with_body() -> BufferedResult {
        let mut failed = result_at(Outcome::fail("🔔".repeat(1000)), Instant::now());
        let diagnostics = Diagnostics { error_body: "\"".repeat(2048), ..Diagnostics::default() };
        failed.result.details.diagnostics = Some(diagnostics.into());
        failed
    }

    #[test]
    fn a_batch_of_the_largest_results_keeps_every_vote_and_fits_in_a_probe_nodes_frame() {
        let mut buffer = ResultBuffer::default();
        for key in 0..MAX_REPORTS_PER_SYNC {
            buffer.add(ItemKey(key as _), failed_with_body());
        }
        let reports = buffer.take_batch(MAX_REPORTS_PER_SYNC).reports(Instant::now());
        assert_eq!(reports.len(), MAX_REPORTS_PER_SYNC);
        assert_eq!(reports[0].details.error_body().len(), 2048);
        assert!(serde_json::to_vec(&reports).unwrap().len() < MAX_PROBE_NODE_FRAME);
    }

    #[test]
    fn diagnostics_beyond_the_limit_are_dropped_until_there_is_room() {
        let mut buffer = ResultBuffer::default();
        for key in 0..5000 {
            buffer.add(ItemKey(key), failed_with_body());
        }
        let mut keeps_body = |key, result| {
            buffer.add(key, result);
            buffer.latest(key).unwrap().diagnostics_size() > 0
        };
        assert!(keeps_body(A, failed_with_body()), "a result takes the room of the one that it replaces");
        assert!(!keeps_body(ItemKey(4999), failed_with_body()));
        assert!(!keeps_body(A, passed(None)));
        assert!(keeps_body(ItemKey(4999), failed_with_body()));
    }

    #[test]
    fn round_results_go_first_and_survive_scheduled_ones() {
        let mut buffer = ResultBuffer::default();
        buffer.add(A, passed(None));
        buffer.add(B, passed(Some(7)));
        buffer.add(B, passed(None));
        assert_eq!(contents(&buffer.take_batch(2)), [(B, Some(7)), (A, None)]);
        assert_eq!(contents(&buffer.take_batch(2)), [(B, None)]);
    }

    #[test]
    fn an_uncounted_batch_is_sent_again_without_removed_checks() {
        let mut buffer = ResultBuffer::default();
        buffer.add(A, passed(Some(7)));
        buffer.add(A, passed(None));
        buffer.add(B, passed(None));
        let batch = buffer.take_batch(10);
        buffer.remove(B);
        buffer.finish_batch(batch, None);
        assert_eq!(contents(&buffer.take_batch(10)), [(A, Some(7)), (A, None)]);
    }

    #[test]
    fn a_new_leader_is_sent_every_result_that_it_has_not_counted() {
        let mut buffer = ResultBuffer::default();
        buffer.add(A, passed(None));
        for (term, pending) in [(1, 0), (1, 0), (2, 1)] {
            buffer.add(B, passed(None));
            let batch = buffer.take_batch(10);
            buffer.finish_batch(batch, Some(term));
            assert_eq!(buffer.pending(), pending, "term {term}");
        }
        assert_eq!(contents(&buffer.take_batch(10)), [(A, None)]);
    }
}
