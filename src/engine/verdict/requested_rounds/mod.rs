//! Rounds that a user requests, as with `qu check probe`: every node probes a check once, and the votes are counted.
//!
//! They decide nothing by themselves. The caller drives them by polling, so they need no timers, and a round that
//! nobody polls any more is forgotten.

mod round;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use self::round::RequestedRound;
pub use self::round::RoundResult;
use super::{Evaluator, Reporter, ResultReport, RoundRequest};
use crate::{
    engine::{
        probe_budget::{RateLimit, TokenBucket},
        state::{Entry, Refusal},
    },
    model::{Check, CheckKind, ItemKey, Manager},
};

const MAX_OPEN_ROUNDS: usize = 256;
/// The new rounds of all checks together.
const RATE_LIMIT: RateLimit = RateLimit { spacing: Duration::from_millis(200), burst: 50 };
/// The shortest time between the starts of two rounds of one check. Requests in between share the next one.
const MIN_SPACING: Duration = Duration::from_secs(1);
/// A round that has not been polled for this long is forgotten.
const ABANDONED_AFTER: Duration = Duration::from_secs(5);

/// The answer to a poll of a requested round.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RoundProgress {
    /// Poll again with `ticket`. The round takes at most `time_limit_ms` from when it was first requested.
    Pending {
        ticket: u64,
        time_limit_ms: u64,
    },
    Done(RoundResult),
}

/// The open rounds, by check and ticket.
#[derive(Default)]
pub struct RequestedRounds {
    open: BTreeMap<(ItemKey, u64), RequestedRound>,
    bucket: TokenBucket,
}

impl RequestedRounds {
    /// Tells the rounds of a check that its nodes are being asked to probe it, for whatever reason.
    pub fn note_request(&mut self, request: &RoundRequest) {
        for (_, round) in self.of_check(request.check) {
            round.note_request(request);
        }
    }

    pub fn record_result(&mut self, reporter: &Reporter, report: &ResultReport, now: Instant) {
        for (_, round) in self.of_check(report.check) {
            round.record_result(reporter, report, now);
        }
    }

    /// Whether a result is that of a probe which only a user asked for.
    pub fn has_requested(&self, report: &ResultReport) -> bool {
        report.round.is_some_and(|round| self.open.contains_key(&(report.check, round)))
    }

    pub fn has_round_of(&self, key: ItemKey) -> bool {
        self.open.range((key, 0)..=(key, u64::MAX)).next().is_some()
    }

    pub fn forget_abandoned(&mut self, now: Instant) {
        self.open.retain(|_, round| now - round.last_polled < ABANDONED_AFTER);
    }

    fn of_check(&mut self, key: ItemKey) -> impl Iterator<Item = (u64, &mut RequestedRound)> {
        self.open.range_mut((key, 0)..=(key, u64::MAX)).map(|((_, ticket), round)| (*ticket, round))
    }

    /// The ticket of the round that serves a caller: the one that it knows, or else one that has not started yet.
    fn find(&mut self, key: ItemKey, revision: u64, known: Option<u64>) -> Option<u64> {
        let mut unstarted = None;
        for (ticket, round) in self.of_check(key).filter(|(_, round)| round.revision == revision) {
            if Some(ticket) == known {
                return Some(ticket);
            }
            if round.started.is_none() {
                unstarted = Some(ticket);
            }
        }
        unstarted
    }

    fn admit(&mut self, now: Instant) -> Result<(), Refusal> {
        if self.open.len() < MAX_OPEN_ROUNDS && self.bucket.take(RATE_LIMIT, now) {
            return Ok(());
        }
        Err(Refusal::unavailable(format!(
            "too many probes have been requested; the master runs 5 rounds a second, and {MAX_OPEN_ROUNDS} at a time"
        )))
    }

    fn has_recent_start(&mut self, key: ItemKey, now: Instant) -> bool {
        self.of_check(key).filter_map(|(_, round)| round.started).any(|started| now - started < MIN_SPACING)
    }
}

impl Evaluator {
    /// Requests a round of a check, or polls the one that `ticket` names. Only probes that start after the request
    /// count.
    ///
    /// An unknown ticket, as after an election or an edit of the check, is a new request.
    pub fn poll_requested_round(
        &mut self,
        key: ItemKey,
        check: &Entry<Check>,
        ticket: Option<u64>,
        now: Instant,
    ) -> Result<RoundProgress, Refusal> {
        ensure_probed(&check.item)?;
        let rounds = &mut self.requested_rounds;
        rounds.forget_abandoned(now);
        let ticket = match rounds.find(key, check.revision, ticket) {
            Some(ticket) => ticket,
            None => {
                rounds.admit(now)?;
                self.context.next_round_number()
            }
        };
        // A node queues one request for each check, so this one must not displace one that an alert waits for.
        let is_confirming = self.checks.get(&key).is_some_and(|state| state.awaits_round_results());
        let is_requested = self.context.round_requests.iter().any(|request| request.check == key);
        let may_request = !is_confirming && !is_requested && !rounds.has_recent_start(key, now);

        let round = rounds.open.entry((key, ticket)).or_insert_with(|| RequestedRound::new(check, now));
        round.last_polled = now;
        if round.started.is_none() && may_request {
            self.context.round_requests.push(RoundRequest { check: key, revision: check.revision, round: ticket });
        }
        Ok(match round.result(key, self.context.probers_of(&check.item), &self.context.voting_nodes, now) {
            Some(result) => RoundProgress::Done(result),
            // The limit is doubled, because the round may first wait for a confirmation round, which takes at most as
            // long.
            None => {
                let time_limit = round.time_limit() * 2 + MIN_SPACING;
                RoundProgress::Pending { ticket, time_limit_ms: time_limit.as_millis() as u64 }
            }
        })
    }
}

fn ensure_probed(check: &Check) -> Result<(), Refusal> {
    let name = &check.name;
    let (advice, resume) = match check.managed_by {
        Some(Manager::Kubernetes) => ("", "suspend: false"),
        None => ("; `qu check explain` shows when its job last reported", "qu check enable"),
    };
    if check.kind() == CheckKind::Push {
        return Err(Refusal::invalid(format!("{name} is a push check, which nothing probes{advice}")));
    }
    if check.disabled {
        return Err(Refusal::invalid(format!("{name} is disabled, so no node probes it; `{resume}` resumes it")));
    }
    Ok(())
}
