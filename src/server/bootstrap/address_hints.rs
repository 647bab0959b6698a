//! Addresses that callers have given as their own. Nothing that is found there is believed without a key or the secret.

use std::{
    collections::VecDeque,
    net::IpAddr,
    time::{Duration, Instant},
};

use crate::model::Address;

/// A member calls again every second, so an older hint comes from nobody who is still waiting.
const HINT_LIFETIME: Duration = Duration::from_secs(10);
const MAX_HINTS: usize = 32;
/// Anyone may give a hint, and one caller must not push out those of the others.
const MAX_HINTS_PER_CALLER: usize = 4;

/// Newest first.
#[derive(Default)]
pub struct AddressHints(VecDeque<(IpAddr, Address, Instant)>);

impl AddressHints {
    pub fn record(&mut self, from: IpAddr, address: Address, now: Instant) {
        let mut from_caller = 1;
        self.0.retain(|(caller, known, _)| {
            from_caller += usize::from(*caller == from && *known != address);
            *known != address && (*caller != from || from_caller <= MAX_HINTS_PER_CALLER)
        });
        self.0.push_front((from, address, now));
        self.0.truncate(MAX_HINTS);
    }

    pub fn fresh(&self, now: Instant) -> Vec<Address> {
        self.0
            .iter()
            .filter(|(.., given)| now - *given < HINT_LIFETIME)
            .map(|(_, address, _)| address.clone())
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_from_one_caller_leaves_the_others_hints_until_they_expire() {
        let (mut hints, now, genuine) =
            (AddressHints::default(), Instant::now(), "peer.test:1".parse::<Address>().unwrap());
        hints.record([127, 0, 0, 2].into(), genuine.clone(), now);
        (1..100)
            .for_each(|port| hints.record([127, 0, 0, 3].into(), format!("noise.test:{port}").parse().unwrap(), now));
        assert_eq!((hints.fresh(now).len(), hints.fresh(now).last()), (MAX_HINTS_PER_CALLER + 1, Some(&genuine)));
        assert_eq!(hints.fresh(now + HINT_LIFETIME), []);
    }
}
