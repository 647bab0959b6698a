//! Results on their way to the master.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use crate::{
    engine::verdict::ResultReport,
    model::{ItemKey, ProbeResult},
};

#[derive(Clone)]
pub struct BufferedResult {
    pub revision: u64,
    pub result: ProbeResult,
    pub round: Option<u64>,
    pub started: Instant,
    pub ended: Instant,
    /// The node was under strain, and abstains though the probe might have failed.
    pub is_overloaded: bool,
}

/// Two entries for each check at most, however long there is no master.
#[derive(Default)]
pub struct ResultBuffer {
    latest: BTreeMap<ItemKey, Box<BufferedResult>>,
    unsent: BTreeSet<ItemKey>,
    /// Kept apart, so that a regular result cannot replace one before it is sent.
    round_answers: BTreeMap<ItemKey, BufferedResult>,
    /// The master's tenure in which the last batch was counted.
    pub term: Option<u64>,
}

pub struct ResultBatch(Vec<(ItemKey, BufferedResult)>);

impl ResultBatch {
    pub fn reports(&self, now: Instant) -> Vec<ResultReport> {
        let report = |(check, BufferedResult { revision, result: seen, round, ended, .. })| ResultReport {
            check,
            revision,
            outcome: seen.outcome,
            details: seen.details,
            age_ms: Instant::duration_since(&now, ended).as_millis() as u64,
            round,
        };
        self.0.iter().cloned().map(report).collect()
    }
}

impl ResultBuffer {
    /// Says whether the master should hear of it at once.
    pub(super) fn is_news(&self, key: ItemKey, finding: &BufferedResult) -> bool {
        finding.round.is_some() || self.is_change(key, finding)
    }

    /// Whether it speaks for another state than the check's last result.
    pub(super) fn is_change(&self, key: ItemKey, finding: &BufferedResult) -> bool {
        self.latest.get(&key).is_none_or(|latest| latest.result.outcome.health() != finding.result.outcome.health())
    }

    pub(super) fn add(&mut self, key: ItemKey, finding: BufferedResult) {
        // A slow probe that began during an outage must not undo the quick one that saw it end.
        if self.latest.get(&key).is_none_or(|latest| latest.started <= finding.started) {
            self.latest.insert(key, BufferedResult { round: None, ..finding.clone() }.into());
            self.unsent.extend(finding.round.is_none().then_some(key));
        }
        if finding.round.is_some() {
            self.round_answers.insert(key, finding);
        }
    }

    pub(super) fn forget(&mut self, key: ItemKey) {
        self.latest.remove(&key);
        self.unsent.remove(&key);
        self.round_answers.remove(&key);
    }

    pub fn latest(&self, key: ItemKey) -> Option<&BufferedResult> {
        Some(self.latest.get(&key)?)
    }

    pub fn pending(&self) -> usize {
        self.unsent.len() + self.round_answers.len()
    }

    pub fn take_batch(&mut self, most: usize) -> ResultBatch {
        let answers = std::iter::from_fn(|| self.round_answers.pop_first());
        let regular = std::iter::from_fn(|| self.unsent.pop_first())
            .filter_map(|key| Some((key, BufferedResult::clone(self.latest.get(&key)?))));
        ResultBatch(answers.chain(regular).take(most).collect())
    }

    /// A batch that was not counted is sent again, and a new master is sent everything.
    pub fn finish_batch(&mut self, batch: ResultBatch, counted_in: Option<u64>) {
        if counted_in.is_none() {
            for (key, finding) in batch.0.into_iter().filter(|(key, _)| self.latest.contains_key(key)) {
                match finding.round {
                    Some(_) => drop(self.round_answers.entry(key).or_insert(finding)),
                    None => drop(self.unsent.insert(key)),
                }
            }
        } else if counted_in != std::mem::replace(&mut self.term, counted_in) {
            self.unsent = self.latest.keys().copied().collect();
            // What it has just counted would otherwise count twice in a row.
            batch
                .0
                .iter()
                .filter(|(key, sent)| self.latest.get(key).is_some_and(|latest| latest.ended == sent.ended))
                .for_each(|(key, _)| {
                    self.unsent.remove(key);
                });
        }
    }
}
