//! Sends results to the master in batches, and the latest ones again to a new master.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::{sleep, timeout};

use super::Node;
use crate::{
    clock,
    model::{Key, Outcome},
    protocol::peer::{Request, Response},
    verdict::Report,
};

const BATCH: usize = 2000;
/// Results that come within this time share a batch.
const LINGER: Duration = Duration::from_millis(25);
const REVIEW_EVERY: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Finding {
    pub revision: u64,
    pub outcome: Outcome,
    pub round: Option<u64>,
    pub started: Instant,
    pub ended: Instant,
}

/// Two entries for each check at most, however long there is no master.
#[derive(Default)]
pub struct Findings {
    latest: BTreeMap<Key, Finding>,
    unsent: BTreeSet<Key>,
    /// Kept apart, so that a regular result cannot replace one before it is sent.
    round_answers: BTreeMap<Key, Finding>,
}

impl Findings {
    pub fn add(&mut self, key: Key, finding: Finding) {
        // A slow probe that began during an outage must not undo the quick one that saw it end.
        if self.latest.get(&key).is_none_or(|latest| latest.started <= finding.started) {
            self.latest.insert(key, Finding { round: None, ..finding.clone() });
            self.unsent.extend(finding.round.is_none().then_some(key));
        }
        if finding.round.is_some() {
            self.round_answers.insert(key, finding);
        }
    }

    pub fn forget(&mut self, key: Key) {
        self.latest.remove(&key);
        self.unsent.remove(&key);
        self.round_answers.remove(&key);
    }

    fn take_batch(&mut self) -> Vec<(Key, Finding)> {
        let answers = std::iter::from_fn(|| self.round_answers.pop_first());
        let regular = std::iter::from_fn(|| self.unsent.pop_first())
            .filter_map(|key| Some((key, self.latest.get(&key)?.clone())));
        answers.chain(regular).take(BATCH).collect()
    }

    fn put_back(&mut self, batch: Vec<(Key, Finding)>) {
        for (key, finding) in batch.into_iter().filter(|(key, _)| self.latest.contains_key(key)) {
            match finding.round {
                Some(_) => drop(self.round_answers.entry(key).or_insert(finding)),
                None => drop(self.unsent.insert(key)),
            }
        }
    }
}

impl Node {
    pub(super) async fn report_findings(self: Arc<Self>) -> Infallible {
        let mut counted_in = None;
        loop {
            let Some(master) = self.master() else {
                self.consensus.next_change(REVIEW_EVERY).await;
                continue;
            };
            let batch = self.findings.value.lock().take_batch();
            // An empty batch is how a new master's tenure is discovered.
            if batch.is_empty() && counted_in == Some(self.consensus.view().term) {
                if timeout(REVIEW_EVERY, self.findings.bell.notified()).await.is_ok() {
                    sleep(LINGER).await;
                }
                continue;
            }
            let reports = batch.iter().map(|(key, finding)| report(*key, finding)).collect();
            let answer = match master == self.me {
                true => self.count(self.me, reports),
                false => {
                    match self.until_next_master(self.peers.call(master, Request::Reports(reports), PATIENCE)).await {
                        Some(Ok(Response::Counted { tenure })) => Some(tenure),
                        _ => None,
                    }
                }
            };
            if answer.is_none() {
                self.findings.value.lock().put_back(batch);
                sleep(LINGER * 4).await;
            } else if answer != std::mem::replace(&mut counted_in, answer) {
                let mut findings = self.findings.value.lock();
                findings.unsent = findings.latest.keys().copied().collect();
            } else if batch.len() < BATCH {
                sleep(LINGER).await;
            }
        }
    }
}

fn report(check: Key, finding: &Finding) -> Report {
    let Finding { revision, outcome, round, ended, .. } = finding.clone();
    Report { check, revision, outcome, age_millis: (clock::now() - ended).as_millis() as u64, round }
}
