//! How many probes a target may get on top of its scheduled ones.
//!
//! The unit is one extra probe of one check by each node. An address earns those at half the rate at which its checks
//! are scheduled, so a server that is sized for its checks is not overloaded at the moment when it first stumbles.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use crate::model::ItemKey;

/// Rates are in units per `RATE_PERIOD`. They are integers, so that their sums do not drift.
const RATE_PERIOD: Duration = Duration::from_secs(1_000_000);
/// Five a second, so that an address with few checks is not slowed down.
const MIN_RATE: u64 = 5 * RATE_PERIOD.as_secs();
const MIN_BURST: u32 = 10;
/// Waiting checks are served in batches, at least this far apart.
const MIN_BATCH_INTERVAL: Duration = Duration::from_millis(50);

/// The address that a check's probes go to. The checks whose names do not resolve share `None`, as they share DNS.
pub type TargetAddress = Option<IpAddr>;

/// A rate limiter that allows a burst after a quiet time.
#[derive(Debug, Default)]
pub struct TokenBucket {
    full_at: Option<Instant>,
}

/// One token for each `spacing`, and `burst` of them at once.
#[derive(Debug, Clone, Copy)]
pub struct RateLimit {
    pub spacing: Duration,
    pub burst: u32,
}

impl TokenBucket {
    /// When the next token can be taken. It may be in the past, and is `None` if that goes without saying.
    pub fn next_token(&self, limit: RateLimit) -> Option<Instant> {
        self.full_at?.checked_sub(limit.spacing * limit.burst.saturating_sub(1))
    }

    pub fn take(&mut self, limit: RateLimit, now: Instant) -> bool {
        if self.next_token(limit) > Some(now) {
            return false;
        }
        self.full_at = Some(self.full_at.unwrap_or(now).max(now) + limit.spacing);
        true
    }
}

/// The budgets of all target addresses, and the checks that wait for them. Every step costs O(log checks).
#[derive(Default)]
pub struct ProbeBudget {
    checks: BTreeMap<ItemKey, CheckBudget>,
    addresses: BTreeMap<TargetAddress, AddressBudget>,
    /// The accounts that checks wait for, by the time of their next batch.
    batches: BTreeSet<(Instant, TargetAddress)>,
}

/// One check's part in an account.
struct CheckBudget {
    address: TargetAddress,
    interval: Duration,
    /// While it waits: when its schedule will have brought the same probes anyway.
    waiting_until: Option<Instant>,
}

impl CheckBudget {
    fn scheduled_rate(&self) -> u64 {
        (RATE_PERIOD.as_millis() / self.interval.as_millis().max(1)).max(1) as u64
    }
}

/// The budget of one address.
#[derive(Default)]
struct AddressBudget {
    scheduled_rate: u64,
    bucket: TokenBucket,
    /// The last is served first, since it has the most time to gain.
    waiting: BTreeSet<(Instant, ItemKey)>,
    next_batch: Option<Instant>,
}

impl AddressBudget {
    fn limit(&self) -> RateLimit {
        let rate = (self.scheduled_rate / 2).max(MIN_RATE);
        let spacing = Duration::from_nanos((RATE_PERIOD.as_nanos() as u64 / rate).max(1));
        let two_batches = (2 * MIN_BATCH_INTERVAL.as_nanos() / spacing.as_nanos()) as u32;
        RateLimit { spacing, burst: two_batches.max(MIN_BURST) }
    }
}

impl ProbeBudget {
    /// Adds a check, or moves it. One that moves stops waiting, and must ask again.
    pub fn put(&mut self, key: ItemKey, address: TargetAddress, interval: Duration) {
        if self.checks.get(&key).is_some_and(|share| share.address == address && share.interval == interval) {
            return;
        }
        self.remove(key);
        let share = CheckBudget { address, interval, waiting_until: None };
        self.addresses.entry(address).or_default().scheduled_rate += share.scheduled_rate();
        self.checks.insert(key, share);
    }

    pub fn remove(&mut self, key: ItemKey) {
        self.cancel(key);
        let Some(share) = self.checks.remove(&key) else { return };
        let Some(account) = self.addresses.get_mut(&share.address) else { return };
        account.scheduled_rate -= share.scheduled_rate();
        if account.scheduled_rate == 0 {
            self.addresses.remove(&share.address);
        }
    }

    /// Whether the check may have an extra probe now. If not, it waits for [`Self::take_granted`].
    pub fn request(&mut self, key: ItemKey, now: Instant) -> bool {
        let Some(share) = self.checks.get_mut(&key) else { return true };
        let Some(account) = self.addresses.get_mut(&share.address) else { return true };
        if account.waiting.is_empty() && account.bucket.take(account.limit(), now) {
            return true;
        }
        let needless_at = *share.waiting_until.get_or_insert(now + share.interval);
        account.waiting.insert((needless_at, key));
        let address = share.address;
        self.schedule_batch(address, now);
        false
    }

    /// The check no longer needs what it asked for.
    pub fn cancel(&mut self, key: ItemKey) {
        let Some(share) = self.checks.get_mut(&key) else { return };
        let Some(needless_at) = share.waiting_until.take() else { return };
        let Some(account) = self.addresses.get_mut(&share.address) else { return };
        account.waiting.remove(&(needless_at, key));
        if account.waiting.is_empty()
            && let Some(due) = account.next_batch.take()
        {
            self.batches.remove(&(due, share.address));
        }
    }

    /// The waiting checks that may have their extra probe now.
    pub fn take_granted(&mut self, now: Instant) -> Vec<ItemKey> {
        let mut granted = Vec::new();
        while self.next_due().is_some_and(|due| due <= now)
            && let Some((_, address)) = self.batches.pop_first()
            && let Some(account) = self.addresses.get_mut(&address)
        {
            account.next_batch = None;
            while !account.waiting.is_empty()
                && account.bucket.take(account.limit(), now)
                && let Some((_, key)) = account.waiting.pop_last()
            {
                self.checks.entry(key).and_modify(|share| share.waiting_until = None);
                granted.push(key);
            }
            self.schedule_batch(address, now);
        }
        granted
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.batches.first().map(|&(due, _)| due)
    }

    fn schedule_batch(&mut self, address: TargetAddress, now: Instant) {
        let Some(account) = self.addresses.get_mut(&address) else { return };
        if account.next_batch.is_none() && !account.waiting.is_empty() {
            let due = account.bucket.next_token(account.limit()).unwrap_or(now).max(now + MIN_BATCH_INTERVAL);
            account.next_batch = Some(due);
            self.batches.insert((due, address));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_secs(30);

    fn address(last: u8) -> TargetAddress {
        Some([192, 0, 2, last].into())
    }

    /// All of its checks have asked. Also returns how many were granted at once.
    fn in_a_storm(checks: u64, now: Instant) -> (ProbeBudget, usize) {
        let mut budget = ProbeBudget::default();
        (0..checks).for_each(|key| budget.put(ItemKey(key), address(1), INTERVAL));
        let granted = (0..checks).filter(|key| budget.request(ItemKey(*key), now)).count();
        (budget, granted)
    }

    #[test]
    fn an_address_earns_half_its_scheduled_rate_and_at_least_five_a_second() {
        for (checks, burst, per_second) in [(100, 10, 5), (3000, 10, 50), (60_000, 99, 1000)] {
            let start = Instant::now();
            let (mut budget, at_once) = in_a_storm(checks, start);
            let mut later = 0;
            while let Some(now) = budget.next_due().filter(|due| *due <= start + Duration::from_secs(10)) {
                later += budget.take_granted(now).len();
            }
            assert_eq!(at_once, burst);
            assert!(later.abs_diff(per_second * 10) <= 1, "{later} for {checks} checks");
        }
    }

    #[test]
    fn another_address_is_not_held_up_and_the_latest_to_ask_goes_first() {
        let start = Instant::now();
        let (mut budget, _) = in_a_storm(100, start);
        budget.put(ItemKey(50), address(2), INTERVAL);
        assert!(budget.request(ItemKey(50), start));
        assert!(!budget.request(ItemKey(0), start + Duration::from_millis(1)));
        assert_eq!(budget.take_granted(budget.next_due().unwrap()), [ItemKey(0)]);
    }

    #[test]
    fn nothing_is_left_of_checks_that_cancel_or_are_removed() {
        let (mut budget, _) = in_a_storm(100, Instant::now());
        (0..50).for_each(|key| budget.cancel(ItemKey(key)));
        (50..100).for_each(|key| budget.remove(ItemKey(key)));
        assert_eq!(budget.next_due(), None);
        (0..50).for_each(|key| budget.remove(ItemKey(key)));
        assert!(budget.addresses.is_empty());
    }
}
