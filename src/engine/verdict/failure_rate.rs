//! The sequential test of one node's failure rate on one check. `DESIGN.md` explains how its constants were chosen.
//!
//! It is a CUSUM test. A failure adds `100 - limit` to a score and a pass subtracts `limit`, so the score rises exactly
//! while more than `limit` percent of the probes fail.

/// The score at which the rate counts as high, which is five failures more than the limit allows. It rises no further.
const HIGH_SCORE: u16 = 500;
/// The score at which a high rate counts as normal again.
const NORMAL_SCORE: u16 = 200;
/// The most that one run of consecutive failures adds to the score. A single outage is a matter for the rounds.
const MAX_SCORE_OF_RUN: u16 = 300;
/// How many separate runs of failures a high rate needs.
const MIN_RUNS: u8 = 3;

/// How many of the latest results tell whether most probes fail.
const WINDOW: u8 = u32::BITS as u8;
/// With this many failures in the window, most probes fail. It is well above half, so that chance rarely reaches it.
const MIN_FAILURES_FOR_MOST: u32 = 21;
/// With at most this many failures in the window, most probes pass again.
const MAX_FAILURES_FOR_FEW: u32 = 8;
/// This many passes in a row show the same, and sooner.
const MIN_PASSES_FOR_FEW: u8 = 12;

/// How many passes bring a high rate back to normal, for a limit in percent.
pub fn passes_to_normal(limit: u8) -> u32 {
    u32::from(HIGH_SCORE - NORMAL_SCORE).div_ceil(limit.max(1).into())
}

/// One result, as the test counts it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sample {
    Pass,
    /// Some of the target's addresses failed. However often that happens, the check is only degraded.
    PartialFailure,
    Failure,
}

/// One node's recent results on one check, and the state of the test.
#[derive(Debug, Clone, Copy, Default)]
pub struct FailureRate {
    /// The latest 64 results, with the newest in the lowest bit. A set bit is a failure.
    results: u64,
    /// The same for the latest 32, without the failures in which only some addresses failed.
    total_failures: u32,
    /// How many results were recorded. This and the other counts stop at 255.
    recorded: u8,
    /// How many results were recorded since the score left zero.
    span: u8,
    /// How many results were recorded since the check last recovered.
    since_recovery: u8,
    score: u16,
    /// How much the latest run of failures has added to the score.
    score_of_run: u16,
    /// How many runs of failures began since the score left zero.
    runs: u8,
    /// Set when the test finds the rate high, until it is normal again.
    is_high: bool,
}

impl FailureRate {
    /// Records one result. Within a partial outage, every failure counts in full, however long its run.
    pub fn record(&mut self, sample: Sample, limit: u8, is_partial_outage: bool) {
        let has_failed = sample != Sample::Pass;
        if has_failed {
            if !self.has_just_failed() {
                self.runs = self.runs.saturating_add(1);
                self.score_of_run = 0;
            }
            let full = 100 - u16::from(limit.min(100));
            let capped = full.min(MAX_SCORE_OF_RUN - self.score_of_run);
            self.score_of_run += capped;
            self.score = HIGH_SCORE.min(self.score + if is_partial_outage { full } else { capped });
            self.is_high |= self.score == HIGH_SCORE && self.runs >= MIN_RUNS;
        } else {
            self.score = self.score.saturating_sub(limit.into());
            self.is_high &= !self.is_normal();
        }
        self.results = self.results << 1 | u64::from(has_failed);
        self.total_failures = self.total_failures << 1 | u32::from(sample == Sample::Failure);
        self.recorded = self.recorded.saturating_add(1);
        self.since_recovery = self.since_recovery.saturating_add(1);
        self.span = self.span.saturating_add(1);
        if self.score == 0 {
            self.span = 0;
            self.runs = 0;
        }
    }

    /// Treats the rate as high, because the other nodes or an earlier leader have found it so.
    pub fn assume_high(&mut self) {
        self.score = HIGH_SCORE;
        self.is_high = true;
    }

    /// Notes that the check has recovered, so that the outage does not make the next one look intermittent.
    pub fn note_recovery(&mut self) {
        self.since_recovery = 0;
    }

    pub fn is_high(&self) -> bool {
        self.is_high
    }

    pub fn is_normal(&self) -> bool {
        self.score <= NORMAL_SCORE
    }

    /// Whether passes have made up for every failure, so that there is nothing to remember.
    pub fn is_idle(&self) -> bool {
        self.score == 0
    }

    pub fn has_just_failed(&self) -> bool {
        self.results & 1 == 1
    }

    pub fn has_passed_last(&self, count: u8) -> bool {
        self.passes_in_a_row() >= count
    }

    /// How many of the latest results are passes, up to 64.
    pub fn passes_in_a_row(&self) -> u8 {
        self.recorded.min(self.results.trailing_zeros() as u8)
    }

    pub fn has_failed_last(&self, count: u8) -> bool {
        self.failures_in_last(count) == u32::from(count)
    }

    /// Whether there are enough results to tell whether most probes fail.
    pub fn has_full_window(&self) -> bool {
        self.recorded >= WINDOW
    }

    pub fn most_probes_fail(&self) -> bool {
        self.total_failures.count_ones() >= MIN_FAILURES_FOR_MOST
    }

    pub fn few_probes_fail(&self) -> bool {
        (self.recorded >= MIN_PASSES_FOR_FEW && self.total_failures.trailing_zeros() >= MIN_PASSES_FOR_FEW.into())
            || (self.has_full_window() && self.total_failures.count_ones() <= MAX_FAILURES_FOR_FEW)
    }

    /// How many runs of failures there are among the last `count` results since the check recovered.
    pub fn runs_in_last(&self, count: u8) -> u32 {
        let results = self.last(count.min(self.since_recovery));
        (results & !(results >> 1)).count_ones()
    }

    /// Whether a pass has followed a failure among the last `count` results since the check recovered.
    pub fn has_passed_after_failing(&self, count: u8) -> bool {
        self.runs_in_last(count) > u32::from(self.has_just_failed())
    }

    /// How many of the latest results the failures are spread over, up to 64.
    pub fn span(&self) -> u8 {
        self.span.min(u64::BITS as u8)
    }

    /// How many results are stored, up to 64.
    pub fn result_count(&self) -> u8 {
        self.recorded.min(u64::BITS as u8)
    }

    pub fn failures_in_last(&self, count: u8) -> u32 {
        self.last(count).count_ones()
    }

    fn last(&self, count: u8) -> u64 {
        self.results & !u64::MAX.unbounded_shl(count.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The test with the default limit, after results in which `-` is a failure.
    fn after(results: &str) -> FailureRate {
        let mut rate = FailureRate::default();
        for result in results.chars() {
            rate.record(if result == '-' { Sample::Failure } else { Sample::Pass }, 10, false);
        }
        rate
    }

    #[test]
    fn a_rate_is_high_only_above_the_limit() {
        assert!(after(&"-+++".repeat(9)).is_high());
        assert!(!after(&"-+++++++++".repeat(500)).is_high());
        assert!(after(&"-++++++++".repeat(500)).is_high());
    }

    #[test]
    fn one_or_two_outages_of_any_length_are_not_a_high_rate() {
        let outage = "-".repeat(300);
        assert!(!after(&format!("{outage}+++{outage}")).is_high());
        assert!(after(&format!("{outage}+++{outage}+++{outage}")).is_high());
    }

    #[test]
    fn a_high_rate_is_normal_after_the_stated_number_of_passes() {
        let passes = "+".repeat(passes_to_normal(10) as usize);
        assert_eq!(passes.len(), 30);
        assert!(after(&format!("{}-{}", "-+".repeat(20), &passes[1..])).is_high());
        assert!(!after(&format!("{}-{passes}", "-+".repeat(20))).is_high());
    }

    #[test]
    fn runs_are_counted_since_the_last_recovery() {
        let mut rate = after("--++-+");
        assert_eq!((rate.runs_in_last(4), rate.runs_in_last(64)), (1, 2));
        rate.note_recovery();
        rate.record(Sample::Failure, 10, false);
        assert_eq!(rate.runs_in_last(64), 1);
        assert!(!rate.has_passed_after_failing(64));
    }
}
