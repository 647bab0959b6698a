//! Whether this node can see at all. A failure that is news waits until a canary has been probed after it began.

use std::{collections::BTreeMap, time::Instant};

use super::result_buffer::BufferedResult;
use crate::model::{Health, ItemKey, ProbeResult};

#[derive(Default)]
pub struct CanaryGate {
    /// When each one's latest probe began, and whether it failed.
    canaries: BTreeMap<ItemKey, Option<(Instant, bool)>>,
    /// For each check, a regular result and an answer to a round at most.
    waiting: BTreeMap<(ItemKey, bool), BufferedResult>,
}

impl CanaryGate {
    pub fn is_blind(&self) -> bool {
        !self.canaries.is_empty() && self.canaries.values().all(|latest| matches!(latest, Some((_, true))))
    }

    pub fn canaries(&self) -> impl Iterator<Item = ItemKey> {
        self.canaries.keys().copied()
    }

    /// A check has changed. Returns what need wait no longer.
    pub fn assign(&mut self, key: ItemKey, is_canary: bool) -> Vec<(ItemKey, BufferedResult)> {
        self.waiting.remove(&(key, false));
        self.waiting.remove(&(key, true));
        let was_canary = if is_canary { self.canaries.insert(key, None) } else { self.canaries.remove(&key) }.is_some();
        if was_canary { self.release() } else { Vec::new() }
    }

    /// Returns the results that can go to the master now, and whether the canaries should be probed at once.
    ///
    /// A failure that only repeats this node's last result does not wait, even as the answer to a round: the canaries
    /// may take longer than the round stays open.
    pub fn gate(
        &mut self,
        key: ItemKey,
        finding: BufferedResult,
        is_change: bool,
    ) -> (Vec<(ItemKey, BufferedResult)>, bool) {
        let (has_failed, mut ready) = (finding.result.outcome.health() == Health::Down, Vec::new());
        let is_canary = self.canaries.contains_key(&key);
        if is_canary && !finding.is_overloaded {
            self.canaries.insert(key, Some((finding.started, has_failed)));
        }
        let is_blind = self.is_blind();
        let place = (key, finding.round.is_some());
        // What has been overtaken must not come out after it.
        let earlier = self.waiting.remove(&place);
        if is_blind {
            self.waiting.insert(place, finding);
        } else if has_failed && is_change && !self.is_vouched_for(&finding) {
            // The first of several failures stays, or a check that is quicker than the canaries would wait for ever.
            let first = earlier.filter(|earlier| earlier.round == finding.round);
            self.waiting.insert(place, first.unwrap_or(finding));
        } else {
            ready.push((key, finding));
        }
        if is_canary || is_blind {
            ready.extend(self.release());
        }
        (ready, if is_blind { !is_canary } else { !self.waiting.is_empty() })
    }

    fn is_vouched_for(&self, finding: &BufferedResult) -> bool {
        self.canaries.is_empty()
            || self.canaries.values().flatten().any(|(started, has_failed)| !has_failed && *started >= finding.started)
    }

    fn release(&mut self) -> Vec<(ItemKey, BufferedResult)> {
        let (is_blind, mut ready) = (self.is_blind(), Vec::new());
        for (place, finding) in std::mem::take(&mut self.waiting) {
            if is_blind {
                ready.push((
                    place.0,
                    BufferedResult {
                        result: ProbeResult::abstain("this node is blind: it fails every canary"),
                        ..finding
                    },
                ));
            } else if self.is_vouched_for(&finding) || ready.last().is_some_and(|(key, _)| *key == place.0) {
                ready.push((place.0, finding));
            } else {
                self.waiting.insert(place, finding);
            }
        }
        ready
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::model::Outcome;

    /// Each step is a check and `+`, `-` or `?` for abstaining; `A` and `B` are canaries. It gives what comes out.
    fn story(steps: &str) -> String {
        let (mut sight, start, mut out) = (CanaryGate::default(), Instant::now(), Vec::new());
        sight.assign(ItemKey(b'A'.into()), true);
        sight.assign(ItemKey(b'B'.into()), true);
        for (second, step) in steps.split(' ').map(str::as_bytes).enumerate() {
            let (started, outcome) = (
                start + Duration::from_secs(second as u64),
                match step[1] {
                    b'+' => Outcome::Pass,
                    b'-' => Outcome::fail(""),
                    _ => Outcome::abstain(""),
                },
            );
            let (ready, _) = sight.gate(
                ItemKey(step[0].into()),
                BufferedResult {
                    revision: 1,
                    result: outcome.into(),
                    round: None,
                    started,
                    ended: started,
                    is_overloaded: step[1] == b'?',
                },
                true,
            );
            out.extend(ready.iter().map(|(key, it)| {
                format!("{}{}", key.0 as u8 as char, ['?', '+', '~', '-'][it.result.outcome.health() as usize])
            }));
        }
        out.join(" ")
    }

    #[test]
    fn a_failure_counts_once_a_canary_has_passed_after_it() {
        assert_eq!(story("A+ B+ x- y+"), "A+ B+ y+");
        assert_eq!(story("A+ B+ x- A?"), "A+ B+ A?");
        assert_eq!(story("A+ B+ x- A- B+"), "A+ B+ B+ A- x-");
        assert_eq!(story("A+ B+ x- A- B- y+ A+ x- A+"), "A+ B+ A? B? x? y? A+ A+ x-");
    }
}
