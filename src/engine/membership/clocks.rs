//! The members' wall clocks: which time the cluster uses, and which clocks are wrong.

use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};

use crate::model::Period;

/// Clocks that differ by no more than this count as agreeing. It leaves room for a late heartbeat.
pub const MAX_SKEW: SignedDuration = SignedDuration::from_secs(10);
/// For how long a jump of the clock is reported.
const JUMP_REPORTED_FOR: Duration = Duration::from_secs(600);

/// The median of all clocks, or the earlier of the middle two, so that a minority of wrong clocks has no effect.
///
/// The other clocks are only estimates, so the node's own clock is used whenever it agrees with the median.
pub fn cluster_time(own: Timestamp, others: impl Iterator<Item = Timestamp>) -> Timestamp {
    let mut clocks: Vec<Timestamp> = others.chain([own]).collect();
    clocks.sort_unstable();
    let median = clocks[(clocks.len() - 1) / 2];
    if own.duration_since(median).abs() <= MAX_SKEW { own } else { median }
}

/// Describes a clock that is off by `skew`, such as `is 2h ahead of the cluster's`. `None` for a clock that agrees.
pub fn describe_skew(skew: SignedDuration) -> Option<String> {
    if skew.abs() <= MAX_SKEW {
        return None;
    }
    let direction = if skew.is_positive() { "ahead of" } else { "behind" };
    Some(format!("is {:#} {direction} the cluster's", rounded(skew)))
}

fn rounded(duration: SignedDuration) -> Period {
    Period::seconds(duration.as_secs_f64().abs().round() as u64)
}

/// Notices when a wall clock jumps, by comparing it with the monotonic clock.
#[derive(Debug, Default)]
pub struct JumpDetector {
    last_reading: Option<(Instant, Timestamp)>,
    last_jump: Option<(Instant, SignedDuration)>,
}

impl JumpDetector {
    /// `earlier` is a reading from before the process started. Downtime looks like a jump forward, so only a jump back
    /// from it is detected.
    pub fn after_restart(earlier: Option<Timestamp>, wall: Timestamp, now: Instant) -> Self {
        let reading = earlier.map_or(wall, |earlier| earlier.max(wall));
        Self { last_reading: Some((now, reading)), last_jump: None }
    }

    /// Returns the size of the jump since the last reading, if there was one.
    pub fn observe(&mut self, wall: Timestamp, now: Instant) -> Option<SignedDuration> {
        let (then, reading) = self.last_reading.replace((now, wall))?;
        let expected = reading.checked_add(now - then).ok()?;
        let jump = wall.duration_since(expected);
        if jump.abs() <= MAX_SKEW {
            return None;
        }
        self.last_jump = Some((now, jump));
        Some(jump)
    }

    /// Describes a jump within the last few minutes, such as `jumped back by 1h`.
    pub fn describe_recent_jump(&self, now: Instant) -> Option<String> {
        let (_, jump) = self.last_jump.filter(|(at, _)| now - *at < JUMP_REPORTED_FOR)?;
        let direction = if jump.is_positive() { "forward" } else { "back" };
        Some(format!("jumped {direction} by {:#}", rounded(jump)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    #[test]
    fn a_minority_of_wrong_clocks_is_outvoted() {
        for (own, others, expected) in [
            (9000, &[100, 101][..], 101),
            (0, &[100, 101], 100),
            (105, &[100, 9000], 105),
            (109, &[100, 101], 109),
            (9000, &[100], 100),
            (9000, &[], 9000),
        ] {
            assert_eq!(cluster_time(at(own), others.iter().copied().map(at)), at(expected), "{own} among {others:?}");
        }
    }

    #[test]
    fn a_jump_is_reported_for_a_while_and_downtime_is_not_a_jump() {
        let start = Instant::now();
        let later = |seconds| start + Duration::from_secs(seconds);
        let mut detector = JumpDetector::after_restart(Some(at(0)), at(9000), start);
        assert_eq!(detector.observe(at(9060), later(60)), None);
        assert_eq!(detector.observe(at(5461), later(61)), Some(SignedDuration::from_hours(-1)));
        assert_eq!(detector.describe_recent_jump(later(660)).unwrap(), "jumped back by 1h");
        assert_eq!(detector.describe_recent_jump(later(661)), None);
        assert!(JumpDetector::after_restart(Some(at(9000)), at(0), start).observe(at(0), start).is_some());
    }
}
