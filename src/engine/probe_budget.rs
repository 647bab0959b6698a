//! Rate limits on the probes that a target gets in addition to its scheduled ones.
//!
//! One token pays for one extra probe of one check by every node. An address earns tokens at half the rate at which
//! its checks are scheduled, so a server that can handle its checks is not overloaded just when it starts to fail.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use crate::model::ItemKey;

/// Rates are counted per `RATE_PERIOD`. That makes them integers, so their sums do not drift.
const RATE_PERIOD: Duration = Duration::from_secs(1_000_000);
/// The lowest rate of an address, five a second, so that one with few checks is not slowed down.
const MIN_RATE: u64 = 5 * RATE_PERIOD.as_secs();
const MIN_BURST: u32 = 10;
/// Waiting checks are served in batches, at least this far apart.
const MIN_BATCH_INTERVAL: Duration = Duration::from_millis(50);

/// The address that a check's probes go to. The checks whose names do not resolve share `None`, as they share DNS.
pub type TargetAddress = Option<IpAddr>;

/// A rate limiter that allows a burst after an idle period.
#[derive(Debug, Default)]
pub struct TokenBucket {
    /// When the bucket will be full again, or `None` if no token was ever taken.
    full_at: Option<Instant>,
}

/// A rate of one token for each `spacing`, of which up to `burst` can be saved up.
#[derive(Debug, Clone, Copy)]
pub struct RateLimit {
    pub spacing: Duration,
    pub burst: u32,
}

impl TokenBucket {
    /// When the next token is available. A time in the past, or `None`, means that one is available now.
    pub fn next_token(&self, limit: RateLimit) -> Option<Instant> {
        self.full_at?.checked_sub(limit.spacing * limit.burst.saturating_sub(1))
    }

    pub fn is_full(&self, now: Instant) -> bool {
        self.full_at.is_none_or(|full_at| full_at <= now)
    }

    pub fn has_token(&self, limit: RateLimit, now: Instant) -> bool {
        self.next_token(limit).is_none_or(|available_at| available_at <= now)
    }

    /// Takes a token, if one is available.
    pub fn take(&mut self, limit: RateLimit, now: Instant) -> bool {
        if !self.has_token(limit, now) {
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
    /// The addresses that have waiting checks, by the time of their next batch.
    batches: BTreeSet<(Instant, TargetAddress)>,
}

/// One check's part in the budget of its address.
struct CheckBudget {
    address: TargetAddress,
    interval: Duration,
    /// Set while the check waits for a token: the time by which its scheduled probes will have run anyway.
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
    /// The sum of the rates at which its checks are scheduled.
    scheduled_rate: u64,
    bucket: TokenBucket,
    /// The waiting checks, by `waiting_until`. The latest is served first, since it has the most time to gain.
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
    /// Adds a check, or changes its address or interval. A change cancels its request, so it must ask again.
    pub fn put(&mut self, key: ItemKey, address: TargetAddress, interval: Duration) {
        if self.checks.get(&key).is_some_and(|check| check.address == address && check.interval == interval) {
            return;
        }
        self.remove(key);
        let check = CheckBudget { address, interval, waiting_until: None };
        self.addresses.entry(address).or_default().scheduled_rate += check.scheduled_rate();
        self.checks.insert(key, check);
    }

    pub fn remove(&mut self, key: ItemKey) {
        self.cancel(key);
        let Some(check) = self.checks.remove(&key) else { return };
        let Some(budget) = self.addresses.get_mut(&check.address) else { return };
        budget.scheduled_rate -= check.scheduled_rate();
        if budget.scheduled_rate == 0 {
            self.addresses.remove(&check.address);
        }
    }

    /// Returns whether the check may have an extra probe now. If not, it is queued for [`Self::take_granted`].
    pub fn request(&mut self, key: ItemKey, now: Instant) -> bool {
        let Some(check) = self.checks.get_mut(&key) else { return true };
        let Some(budget) = self.addresses.get_mut(&check.address) else { return true };
        if budget.waiting.is_empty() && budget.bucket.take(budget.limit(), now) {
            return true;
        }
        let waiting_until = *check.waiting_until.get_or_insert(now + check.interval);
        budget.waiting.insert((waiting_until, key));
        let address = check.address;
        self.schedule_batch(address, now);
        false
    }

    /// Returns whether the check may have an extra probe that nothing waits for. It is never queued, and leaves half
    /// of the burst to [`Self::request`].
    pub fn take_spare(&mut self, key: ItemKey, now: Instant) -> bool {
        let Some(budget) = self.checks.get(&key).and_then(|check| self.addresses.get_mut(&check.address)) else {
            return false;
        };
        let limit = budget.limit();
        budget.waiting.is_empty() && budget.bucket.take(RateLimit { burst: limit.burst / 2, ..limit }, now)
    }

    /// Withdraws a check's queued request, if it has one.
    pub fn cancel(&mut self, key: ItemKey) {
        let Some(check) = self.checks.get_mut(&key) else { return };
        let Some(waiting_until) = check.waiting_until.take() else { return };
        let Some(budget) = self.addresses.get_mut(&check.address) else { return };
        budget.waiting.remove(&(waiting_until, key));
        if budget.waiting.is_empty()
            && let Some(due) = budget.next_batch.take()
        {
            self.batches.remove(&(due, check.address));
        }
    }

    /// Takes the waiting checks that may have their extra probe now.
    pub fn take_granted(&mut self, now: Instant) -> Vec<ItemKey> {
        let mut granted = Vec::new();
        while self.next_due().is_some_and(|due| due <= now)
            && let Some((_, address)) = self.batches.pop_first()
            && let Some(budget) = self.addresses.get_mut(&address)
        {
            budget.next_batch = None;
            while !budget.waiting.is_empty()
                && budget.bucket.take(budget.limit(), now)
                && let Some((_, key)) = budget.waiting.pop_last()
            {
                if let Some(check) = self.checks.get_mut(&key) {
                    check.waiting_until = None;
                }
                granted.push(key);
            }
            self.schedule_batch(address, now);
        }
        granted
    }

    /// When [`Self::take_granted`] should next be called.
    pub fn next_due(&self) -> Option<Instant> {
        self.batches.first().map(|&(due, _)| due)
    }

    fn schedule_batch(&mut self, address: TargetAddress, now: Instant) {
        let Some(budget) = self.addresses.get_mut(&address) else { return };
        if budget.next_batch.is_none() && !budget.waiting.is_empty() {
            let due = budget.bucket.next_token(budget.limit()).unwrap_or(now).max(now + MIN_BATCH_INTERVAL);
            budget.next_batch = Some(due);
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

    /// A budget in which every check of one address has asked for a probe, and how many were granted at once.
    fn after_all_checks_ask(checks: u64, now: Instant) -> (ProbeBudget, usize) {
        let mut budget = ProbeBudget::default();
        (0..checks).for_each(|key| budget.put(ItemKey(key), address(1), INTERVAL));
        let granted = (0..checks).filter(|key| budget.request(ItemKey(*key), now)).count();
        (budget, granted)
    }

    #[test]
    fn an_address_earns_half_its_scheduled_rate_and_at_least_five_a_second() {
        for (checks, burst, per_second) in [(100, 10, 5), (3000, 10, 50), (60_000, 99, 1000)] {
            let start = Instant::now();
            let (mut budget, at_once) = after_all_checks_ask(checks, start);
            let mut later = 0;
            while let Some(now) = budget.next_due().filter(|due| *due <= start + Duration::from_secs(10)) {
                later += budget.take_granted(now).len();
            }
            assert_eq!(at_once, burst);
            assert!(later.abs_diff(per_second * 10) <= 1, "{later} for {checks} checks");
        }
    }

    #[test]
    fn another_address_is_not_delayed_and_the_latest_to_ask_goes_first() {
        let start = Instant::now();
        let (mut budget, _) = after_all_checks_ask(100, start);
        budget.put(ItemKey(50), address(2), INTERVAL);
        assert!(budget.request(ItemKey(50), start));
        assert!(!budget.request(ItemKey(0), start + Duration::from_millis(1)));
        assert_eq!(budget.take_granted(budget.next_due().unwrap()), [ItemKey(0)]);
    }

    #[test]
    fn spare_probes_leave_half_of_the_burst() {
        let now = Instant::now();
        let mut budget = ProbeBudget::default();
        budget.put(ItemKey(1), address(1), INTERVAL);
        assert_eq!((0..20).filter(|_| budget.take_spare(ItemKey(1), now)).count(), 5);
        assert_eq!((0..20).filter(|_| budget.request(ItemKey(1), now)).count(), 5);
    }

    #[test]
    fn nothing_is_left_of_checks_that_cancel_or_are_removed() {
        let (mut budget, _) = after_all_checks_ask(100, Instant::now());
        (0..50).for_each(|key| budget.cancel(ItemKey(key)));
        (50..100).for_each(|key| budget.remove(ItemKey(key)));
        assert_eq!(budget.next_due(), None);
        (0..50).for_each(|key| budget.remove(ItemKey(key)));
        assert!(budget.addresses.is_empty());
    }
}
