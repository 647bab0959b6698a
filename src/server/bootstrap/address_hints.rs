//! Addresses that callers have claimed as their own. They are only places to look: whoever answers there must still
//! prove a key or the cluster secret.

use std::{
    collections::VecDeque,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::model::Address;

/// A member calls again every second, so the sender of an older hint is no longer waiting.
const HINT_LIFETIME: Duration = Duration::from_secs(10);
const MAX_HINTS: usize = 32;
/// Anyone may send a hint, so one caller must not be able to displace those of the others.
const MAX_HINTS_PER_CALLER: usize = 4;

/// A shared, bounded list of hints, newest first.
#[derive(Clone, Default)]
pub struct AddressHints(Arc<Mutex<VecDeque<Hint>>>);

struct Hint {
    caller: IpAddr,
    address: Address,
    received: Instant,
}

impl AddressHints {
    pub fn record(&self, caller: IpAddr, address: Address, now: Instant) {
        let mut hints = self.0.lock();
        hints.retain(|hint| hint.address != address);
        hints.push_front(Hint { caller, address, received: now });

        let mut from_caller = 0;
        hints.retain(|hint| {
            if hint.caller != caller {
                return true;
            }
            from_caller += 1;
            from_caller <= MAX_HINTS_PER_CALLER
        });
        hints.truncate(MAX_HINTS);
    }

    /// The addresses that have not expired.
    pub fn fresh(&self, now: Instant) -> Vec<Address> {
        let hints = self.0.lock();
        hints.iter().filter(|hint| now - hint.received < HINT_LIFETIME).map(|hint| hint.address.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::server::fixtures::address;

    #[test]
    fn a_flood_from_one_caller_leaves_the_others_hints_until_they_expire() {
        let hints = AddressHints::default();
        let now = Instant::now();
        hints.record([127, 0, 0, 2].into(), address("peer"), now);
        for n in 1..100 {
            hints.record([127, 0, 0, 3].into(), address(&format!("noise{n}")), now);
        }
        assert_eq!(hints.fresh(now).len(), MAX_HINTS_PER_CALLER + 1);
        assert_eq!(hints.fresh(now).last(), Some(&address("peer")));
        assert_eq!(hints.fresh(now + HINT_LIFETIME), []);
    }
}
