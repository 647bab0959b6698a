//! Sample probes: extra probes by every node that only serve to learn a failure rate sooner.

use std::time::{Duration, Instant};

use super::CheckState;
use crate::engine::{
    probe_budget::{RateLimit, TokenBucket},
    verdict::{EvalContext, RoundRequest},
};

/// How many samples follow an unconfirmed failure. They are spread over one interval.
const SAMPLES_PER_INTERVAL: u32 = 4;
/// How many samples a check can save up. That covers the time which a rate of 25% needs to be found.
const BURST: u32 = 64;
/// A check earns one sample in this many intervals, which bounds the load when a rate stays just under the limit.
const INTERVALS_PER_SAMPLE: u32 = 2;
/// A check with a longer interval is sampled this often when its partial outage seems over. Otherwise an hourly check
/// would take more than a day to recover.
const RECOVERY_SPACING: Duration = Duration::from_secs(60);
/// A partial outage seems over when the nodes have passed this many probes in a row.
const PASSES_BEFORE_RECOVERY_SAMPLES: u8 = 3;
/// A node that has failed this many probes in a row is not waited for, if most nodes pass.
const FAILURES_OF_BROKEN_NODE: u8 = 6;

/// When a check is sampled next.
#[derive(Default)]
pub(super) struct Sampling {
    /// How many more samples the latest unconfirmed failure calls for.
    wanted: u32,
    not_before: Option<Instant>,
    bucket: TokenBucket,
}

impl Sampling {
    pub fn ask_for_more(&mut self) {
        self.wanted = SAMPLES_PER_INTERVAL;
    }

    /// Whether it can be dropped without giving the check a fresh burst.
    pub fn is_idle(&self, now: Instant) -> bool {
        self.bucket.is_full(now)
    }

    pub fn cancel(&mut self) {
        self.wanted = 0;
    }
}

impl CheckState {
    /// Requests a sample if one is due, and returns when the next one is. A sample that is over budget is left out.
    ///
    /// No round may be open, because a node keeps only one request for each check.
    pub(super) fn sample_if_due(&mut self, context: &mut EvalContext, now: Instant) -> Option<Instant> {
        let spacing = self.sample_spacing()?;
        let sampling = &mut self.recent_failures.as_mut()?.sampling;
        let due = *sampling.not_before.get_or_insert(now + spacing);
        if now < due {
            return Some(due);
        }
        sampling.wanted = sampling.wanted.saturating_sub(1);
        sampling.not_before = Some(now + spacing);
        let limit = RateLimit { spacing: self.check.interval.0 * INTERVALS_PER_SAMPLE, burst: BURST };
        if sampling.bucket.has_token(limit, now) && context.budget.take_spare(self.key, now) {
            sampling.bucket.take(limit, now);
            let round = context.next_round_number();
            context.round_requests.push(RoundRequest { check: self.key, revision: self.revision, round });
        }
        Some(now + spacing)
    }

    /// Keeps a sample from following a round's probes at once. Both could fall into the same brief failure.
    pub(super) fn postpone_sample(&mut self, now: Instant) {
        if let Some(recent) = &mut self.recent_failures {
            recent.sampling.not_before = Some(now + self.check.interval.0 / SAMPLES_PER_INTERVAL);
        }
    }

    /// The time between samples, if any are wanted.
    fn sample_spacing(&self) -> Option<Duration> {
        let interval = self.check.interval.0;
        if self.recent_failures.as_ref()?.sampling.wanted > 0 {
            return Some(interval / SAMPLES_PER_INTERVAL);
        }
        let is_recovering = self.is_partial_outage() && self.partial_outage_seems_over();
        (is_recovering && interval > RECOVERY_SPACING).then_some(RECOVERY_SPACING)
    }

    fn partial_outage_seems_over(&self) -> bool {
        let rates = self.votes.iter().filter(|stored| !stored.keeps_abstaining()).map(|stored| self.rate_of(stored));
        let (passing, others): (Vec<_>, Vec<_>) =
            rates.partition(|rate| rate.has_passed_last(PASSES_BEFORE_RECOVERY_SAMPLES));
        passing.len() > others.len() && others.iter().all(|rate| rate.has_failed_last(FAILURES_OF_BROKEN_NODE))
    }
}
