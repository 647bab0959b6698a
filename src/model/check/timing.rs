//! The times that follow from a check's interval and timeout.

use std::time::Duration;

use super::{Check, CheckKind};
use crate::model::Record;

const MAX_DOMAIN_PROBE_INTERVAL: Duration = Duration::from_secs(300);
const MIN_RESULT_TTL: Duration = Duration::from_secs(30);
const MIN_CLEANUP_TIME: Duration = Duration::from_secs(1);
/// A check without a retry interval uses its interval, up to this.
pub const MAX_DEFAULT_RETRY_INTERVAL: Duration = Duration::from_secs(5);

impl Check {
    /// How often each node runs the probe.
    ///
    /// A domain probe limits its own queries. It runs often whatever its interval, so that it can repeat a failed one.
    pub fn probe_interval(&self) -> Duration {
        if self.kind() == CheckKind::Domain { self.interval.0.min(MAX_DOMAIN_PROBE_INTERVAL) } else { self.interval.0 }
    }

    /// How long a probe result counts as a vote.
    pub fn result_ttl(&self) -> Duration {
        (self.interval.0 * 3).max(MIN_RESULT_TTL)
    }

    /// How long after the timeout the clean-up steps of a flow may still run.
    pub fn cleanup_time(&self) -> Duration {
        let has_cleanup = self.steps().iter().any(|step| step.always);
        if has_cleanup { (self.timeout.0 / 2).max(MIN_CLEANUP_TIME) } else { Duration::ZERO }
    }

    /// The longest time from the start of a probe to its result.
    pub fn max_probe_time(&self) -> Duration {
        self.timeout.0 + self.cleanup_time()
    }

    /// The longest time that this many confirmation rounds can take, if the first is requested now.
    pub fn time_for_rounds(&self, rounds: u8) -> Duration {
        let one_round = self.retry_interval().max(self.max_probe_time()) + Duration::from_secs(1);
        one_round * u32::from(rounds) + self.retry_interval()
    }

    /// How long the rounds that end an outage must span, so that a check with a short interval does not flap.
    ///
    /// That is as long as they take at a long interval, unless the check has its own rule for recovering.
    pub fn min_recovery_time(&self) -> Duration {
        let has_own_rule = self.options.retry_interval.is_some()
            || self.options.success_threshold != Self::defaults().options.success_threshold;
        if has_own_rule || !self.limits_failure_rate() { Duration::ZERO } else { MAX_DEFAULT_RETRY_INTERVAL }
    }

    /// The minimum time between the starts of two confirmation rounds.
    pub fn retry_interval(&self) -> Duration {
        self.options.retry_interval.map_or(self.interval.0.min(MAX_DEFAULT_RETRY_INTERVAL), |interval| interval.0)
    }
}
