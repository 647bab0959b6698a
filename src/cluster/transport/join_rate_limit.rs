//! A limit on failed attempts to join.

use std::{
    collections::HashMap,
    net::IpAddr,
    time::{Duration, Instant},
};

const MAX_ADDRESSES: usize = 4096;
/// An address may fail this often at once, and then once in each `REFILL_INTERVAL`.
const FAILURE_BURST: u32 = 20;
const REFILL_INTERVAL: Duration = Duration::from_secs(2);

/// Slows the guessing of secrets and tokens. Only failures count, so health checks and honest joins are never limited.
#[derive(Default)]
pub struct JoinRateLimiter {
    /// When each address will have been forgiven everything.
    clean_at: HashMap<IpAddr, Instant>,
}

impl JoinRateLimiter {
    pub fn is_blocked(&self, address: IpAddr, now: Instant) -> bool {
        self.clean_at.get(&address).is_some_and(|clean| *clean > now + REFILL_INTERVAL * (FAILURE_BURST - 1))
    }

    /// Says whether this is the first failure of the address in a while.
    pub fn record_failure(&mut self, address: IpAddr, now: Instant) -> bool {
        if self.clean_at.len() >= MAX_ADDRESSES
            && let Some(mildest) = self.clean_at.iter().min_by_key(|(_, clean)| **clean).map(|(address, _)| *address)
        {
            self.clean_at.remove(&mildest);
        }
        let earlier = self.clean_at.get(&address).copied();
        self.clean_at.insert(address, earlier.map_or(now, |clean| clean.max(now)) + REFILL_INTERVAL);
        earlier.is_none_or(|clean| now > clean + Duration::from_secs(60))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(127, 0, 0, 2));
    const FLOOD: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(127, 0, 0, 3));

    #[test]
    fn failures_bar_one_address_for_a_while_and_are_reported_once() {
        let (mut offenders, now) = (JoinRateLimiter::default(), Instant::now());
        let reported = (0..FAILURE_BURST).filter(|_| offenders.record_failure(FLOOD, now)).count();
        assert_eq!(reported, 1);
        assert!(offenders.is_blocked(FLOOD, now) && !offenders.is_blocked(PEER, now));
        assert!(!offenders.is_blocked(FLOOD, now + REFILL_INTERVAL));
    }
}
