//! Applies each check's grace period from the start of this node too, because a sidecar starts before its application.

use std::{collections::BTreeSet, time::Instant};

use crate::{
    engine::verdict::ResultReport,
    model::{Check, ItemKey, Outcome},
};

/// Withholds a check's results until it has passed once, or its grace period has ended.
pub struct StartupGrace {
    started: Instant,
    /// The checks that passed during their grace period.
    passed: BTreeSet<ItemKey>,
}

impl StartupGrace {
    pub fn new(started: Instant) -> Self {
        Self { started, passed: BTreeSet::new() }
    }

    /// Whether `report` may be sent.
    pub fn allows(&mut self, report: &ResultReport, check: &Check, now: Instant) -> bool {
        if now - self.started >= check.grace_period.0 {
            return true;
        }
        if report.outcome == Outcome::Pass {
            self.passed.insert(report.check);
        }
        self.passed.contains(&report.check)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::check,
        model::{Check, Period, ProbeDetails},
    };

    #[test]
    fn a_result_is_withheld_until_the_check_has_passed_or_its_grace_period_has_ended() {
        let key = ItemKey(1);
        let grace_period = Period::seconds(60);
        let check = Check { grace_period, ..check("shop") };
        let report = |outcome| ResultReport {
            check: key,
            revision: 1,
            outcome,
            details: ProbeDetails::default(),
            age_ms: 0,
            round: None,
        };
        let no_pass = report(Outcome::abstain("no route"));
        let started = Instant::now();
        let mut grace = StartupGrace::new(started);
        assert!(!grace.allows(&no_pass, &check, started));
        assert!(grace.allows(&no_pass, &check, started + grace_period.0));

        assert!(grace.allows(&report(Outcome::Pass), &check, started));
        assert!(grace.allows(&no_pass, &check, started));
    }
}
