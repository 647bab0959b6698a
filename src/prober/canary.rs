//! The canary gate, which keeps a node with a broken network from reporting every target as down.
//!
//! A canary is a check of a target that is expected to be up. A new failure is reported only after a canary has passed
//! since it started. A node that fails every canary abstains on all checks.

use std::{collections::BTreeMap, time::Instant};

use super::result_buffer::BufferedResult;
use crate::model::{Health, ItemKey, ProbeResult};

/// Holds new failures until the canaries show whether this node or the target is at fault.
#[derive(Default)]
pub struct CanaryGate {
    /// The latest probe of each canary, if there has been one.
    canaries: BTreeMap<ItemKey, Option<CanaryProbe>>,
    held: BTreeMap<Slot, BufferedResult>,
}

struct CanaryProbe {
    started: Instant,
    has_failed: bool,
}

/// Where a result is held. Each check has one slot for a scheduled result, and one for a confirmation round's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Slot {
    check: ItemKey,
    is_round: bool,
}

/// What follows from submitting one result to the gate.
pub struct GateOutput {
    /// The results that can go to the leader now.
    pub released: Vec<(ItemKey, BufferedResult)>,
    /// Whether the canaries should be probed at once.
    pub needs_canaries: bool,
}

impl CanaryGate {
    /// Whether there are canaries, and the latest probe of each one failed.
    pub fn fails_all_canaries(&self) -> bool {
        let has_failed = |latest: &Option<CanaryProbe>| latest.as_ref().is_some_and(|probe| probe.has_failed);
        !self.canaries.is_empty() && self.canaries.values().all(has_failed)
    }

    pub fn canaries(&self) -> impl Iterator<Item = ItemKey> {
        self.canaries.keys().copied()
    }

    pub fn holds_result_of(&self, check: ItemKey) -> bool {
        [false, true].into_iter().any(|is_round| self.held.contains_key(&Slot { check, is_round }))
    }

    /// Forgets the results of a check that was changed or removed. Returns those of others that this releases.
    pub fn reset_check(&mut self, check: ItemKey, is_canary: bool) -> Vec<(ItemKey, BufferedResult)> {
        self.held.remove(&Slot { check, is_round: false });
        self.held.remove(&Slot { check, is_round: true });
        let was_canary = self.canaries.remove(&check).is_some();
        if is_canary {
            self.canaries.insert(check, None);
        }
        if was_canary { self.release() } else { Vec::new() }
    }

    /// Holds or releases a result. `is_change` says whether its health differs from this node's last result.
    ///
    /// A failure that only repeats the last result is not held, even if it answers a confirmation round: the canaries
    /// may take longer than the round stays open.
    pub fn submit(&mut self, check: ItemKey, result: BufferedResult, is_change: bool) -> GateOutput {
        let has_failed = result.health() == Health::Down;
        let is_canary = self.canaries.contains_key(&check);
        if is_canary && !result.is_overloaded {
            self.canaries.insert(check, Some(CanaryProbe { started: result.started, has_failed }));
        }
        let slot = Slot { check, is_round: result.round.is_some() };
        // An older result must not be released after this one.
        let older = self.held.remove(&slot);

        if self.fails_all_canaries() {
            self.held.insert(slot, result);
            return GateOutput { released: self.release(), needs_canaries: !is_canary };
        }

        let mut released = Vec::new();
        if has_failed && is_change && !self.canary_passed_since(result.started) {
            // Keep the first of several failures, or a check that is probed faster than the canaries would be held
            // forever.
            let first = older.filter(|older| older.round == result.round);
            self.held.insert(slot, first.unwrap_or(result));
        } else {
            released.push((check, result));
        }
        if is_canary {
            released.extend(self.release());
        }
        GateOutput { released, needs_canaries: !self.held.is_empty() }
    }

    /// Whether a canary probe that started at `time` or later did not fail. True if there are no canaries.
    fn canary_passed_since(&self, time: Instant) -> bool {
        let mut probes = self.canaries.values().flatten();
        self.canaries.is_empty() || probes.any(|probe| !probe.has_failed && probe.started >= time)
    }

    /// Takes the held results that the canaries have decided. If all canaries fail, they become abstentions.
    fn release(&mut self) -> Vec<(ItemKey, BufferedResult)> {
        let fails_all_canaries = self.fails_all_canaries();
        let mut released: Vec<(ItemKey, BufferedResult)> = Vec::new();
        for (slot, mut held) in std::mem::take(&mut self.held) {
            // A round's result is released together with the scheduled result of the same check, which sorts first.
            let follows_scheduled = released.last().is_some_and(|(check, _)| *check == slot.check);
            if fails_all_canaries {
                held.result = ProbeResult::abstain("this node fails every canary, so it abstains");
                released.push((slot.check, held));
            } else if self.canary_passed_since(held.started) || follows_scheduled {
                released.push((slot.check, held));
            } else {
                self.held.insert(slot, held);
            }
        }
        released
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{model::Outcome, prober::tests::result_at};

    /// Submits one result a second, and returns those that are released, in the same notation.
    ///
    /// A result is a check's letter, then `+` (pass), `-` (fail) or `?` (abstain). `A` and `B` are canaries.
    fn released(results: &str) -> String {
        let start = Instant::now();
        let mut gate = CanaryGate::default();
        gate.reset_check(ItemKey(b'A'.into()), true);
        gate.reset_check(ItemKey(b'B'.into()), true);
        let mut output = Vec::new();
        for (second, step) in results.split(' ').map(str::as_bytes).enumerate() {
            let outcome = match step[1] {
                b'+' => Outcome::Pass,
                b'-' => Outcome::fail(""),
                _ => Outcome::abstain(""),
            };
            let mut result = result_at(outcome, start + Duration::from_secs(second as u64));
            result.is_overloaded = step[1] == b'?';
            for (check, result) in gate.submit(ItemKey(step[0].into()), result, true).released {
                let sign = ['?', '+', '~', '-'][result.health() as usize];
                output.push(format!("{}{sign}", check.0 as u8 as char));
            }
        }
        output.join(" ")
    }

    #[test]
    fn a_failure_is_released_once_a_canary_has_passed_after_it() {
        assert_eq!(released("A+ B+ x- y+"), "A+ B+ y+");
        assert_eq!(released("A+ B+ x- A?"), "A+ B+ A?");
        assert_eq!(released("A+ B+ x- A- B+"), "A+ B+ B+ A- x-");
    }

    #[test]
    fn a_node_that_fails_every_canary_abstains_until_one_passes() {
        assert_eq!(released("A+ B+ x- A- B- y+ A+ x- A+"), "A+ B+ A? B? x? y? A+ A+ x-");
    }
}
