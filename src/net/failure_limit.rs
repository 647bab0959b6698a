//! A rate limit on failed attempts to authenticate, by IP address.

use std::{
    collections::HashMap,
    net::IpAddr,
    time::{Duration, Instant},
};

const MAX_ADDRESSES: usize = 4096;
/// An address may fail this many times at once, and then once per [`REFILL_INTERVAL`].
const FAILURE_BURST: u32 = 20;
const REFILL_INTERVAL: Duration = Duration::from_secs(2);
/// A failure is logged again once the bucket of its address has been full for this long.
const QUIET_PERIOD: Duration = Duration::from_secs(60);

/// A token bucket for each address, which slows the guessing of secrets and tokens.
///
/// Only failures take a token, so health checks and valid credentials are never limited.
#[derive(Default)]
pub struct FailureLimit {
    /// When each address's bucket will be full again.
    refilled_at: HashMap<IpAddr, Instant>,
}

impl FailureLimit {
    pub fn is_blocked(&self, address: IpAddr, now: Instant) -> bool {
        self.refilled_at.get(&address).is_some_and(|refilled| *refilled > now + REFILL_INTERVAL * (FAILURE_BURST - 1))
    }

    /// Takes a token. Returns whether this is the address's first failure in a while, and so should be logged.
    pub fn record_failure(&mut self, address: IpAddr, now: Instant) -> bool {
        if self.refilled_at.len() >= MAX_ADDRESSES
            && let Some(soonest) =
                self.refilled_at.iter().min_by_key(|(_, refilled)| **refilled).map(|(address, _)| *address)
        {
            self.refilled_at.remove(&soonest);
        }
        let earlier = self.refilled_at.get(&address).copied();
        self.refilled_at.insert(address, earlier.map_or(now, |refilled| refilled.max(now)) + REFILL_INTERVAL);
        earlier.is_none_or(|refilled| now > refilled + QUIET_PERIOD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(127, 0, 0, 2));
    const FLOOD: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(127, 0, 0, 3));

    #[test]
    fn failures_block_one_address_for_a_while_and_are_reported_once() {
        let now = Instant::now();
        let mut limiter = FailureLimit::default();
        let reported = (0..FAILURE_BURST).filter(|_| limiter.record_failure(FLOOD, now)).count();
        assert_eq!(reported, 1);
        assert!(limiter.is_blocked(FLOOD, now) && !limiter.is_blocked(PEER, now));
        assert!(!limiter.is_blocked(FLOOD, now + REFILL_INTERVAL));
    }
}
