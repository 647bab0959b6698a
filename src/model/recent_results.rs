//! The states of a node's latest probes of a check, packed into 64 bits.

use super::Health;

const BITS_PER_RESULT: u32 = 2;
/// By their codes. Zero marks a slot that has no result yet.
const STATES: [Health; 3] = [Health::Up, Health::Degraded, Health::Down];

/// Up to [`Self::CAPACITY`] results, with the newest in the lowest bits.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct RecentResults(u64);

impl RecentResults {
    pub const CAPACITY: u32 = u64::BITS / BITS_PER_RESULT;

    /// A probe without a result is left out.
    pub fn push(&mut self, health: Health) {
        if let Some(index) = STATES.iter().position(|state| *state == health) {
            self.0 = self.0 << BITS_PER_RESULT | (index as u64 + 1);
        }
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Every slot, oldest first. Those that have no result yet come first.
    pub fn slots(self) -> impl Iterator<Item = Option<Health>> {
        let code = move |age: u32| (self.0 >> (age * BITS_PER_RESULT) & 0b11) as usize;
        (0..Self::CAPACITY).rev().map(move |age| Some(STATES[code(age).checked_sub(1)?]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_results_are_kept_in_order() {
        let mut recent = RecentResults::default();
        [Health::Down, Health::Unknown, Health::Degraded].into_iter().for_each(|health| recent.push(health));
        assert_eq!(Vec::from_iter(recent.slots().skip(29)), [None, Some(Health::Down), Some(Health::Degraded)]);
        (0..31).for_each(|_| recent.push(Health::Up));
        assert_eq!(Vec::from_iter(recent.slots().take(2)), [Some(Health::Degraded), Some(Health::Up)]);
    }
}
