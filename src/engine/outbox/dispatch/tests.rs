//! Tests of the order, the grouping and the retries of sends.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use proptest::prelude::*;

use super::{backoff::INITIAL_BACKOFF, *};
use crate::{
    engine::outbox::{
        FailureKind::{Rejected, Temporary, Throttled},
        summary,
    },
    fixtures::{alert_of_kind, check, seeded},
    model::{
        AlertKind::{self, Alertmanager, Discord, Webhook},
        Cause, Check,
        Health::{self, Degraded, Down, Up},
        Severity::{Critical, Info},
    },
};

const CHAT: ItemKey = ItemKey(1);

/// One channel with its queue, on a clock that the test moves. Check `7` is named `c7`.
struct Channel {
    alert: Alert,
    outbox: Outbox,
    dispatcher: Dispatcher,
    in_flight: Vec<Arc<Attempt>>,
    start: Instant,
    now: Instant,
    wall: Timestamp,
}

impl Channel {
    fn new(kind: AlertKind) -> Self {
        let now = Instant::now();
        Self {
            alert: alert_of_kind("chat", kind),
            outbox: Outbox::default(),
            dispatcher: Dispatcher::default(),
            in_flight: Vec::new(),
            start: now,
            now,
            wall: Timestamp::UNIX_EPOCH,
        }
    }

    fn one_at_a_time() -> Self {
        let mut channel = Self::new(Discord);
        channel.alert.digest_above = 0;
        channel
    }

    fn queue(&mut self, checks: impl IntoIterator<Item = u64>, severity: Severity, to: Health) {
        for number in checks {
            let check = Check { severity, ..check(&format!("c{number}")) };
            let example = Notification::example(&check, if to == Up { Down } else { Up }, to, 0, Timestamp::UNIX_EPOCH);
            self.outbox.last_id += 1;
            let id = self.outbox.last_id;
            let notification = Notification { id, check_key: ItemKey(number), cause: Cause::Change, ..example };
            self.outbox.queues.entry(CHAT).or_default().insert(id, notification.into());
        }
    }

    fn start(&mut self) -> Result<Arc<Attempt>, Option<Instant>> {
        let attempt =
            Arc::new(self.dispatcher.next_attempt(&self.outbox, CHAT, &self.alert, &self.in_flight, self.now)?);
        self.in_flight.push(attempt.clone());
        Ok(attempt)
    }

    fn start_all(&mut self) -> Vec<Arc<Attempt>> {
        std::iter::from_fn(|| self.start().ok()).collect()
    }

    /// Advances the clock until an attempt starts.
    fn await_start(&mut self) -> Arc<Attempt> {
        loop {
            match self.start() {
                Ok(attempt) => return attempt,
                Err(due) => self.now = due.filter(|due| *due > self.now).expect("something will be due"),
            }
        }
    }

    fn accept(&mut self, attempt: &Arc<Attempt>) -> String {
        self.in_flight.retain(|other| !Arc::ptr_eq(other, attempt));
        self.dispatcher.record_success(attempt, self.now);
        for notification in &attempt.notifications {
            self.outbox.queues.get_mut(&CHAT).unwrap().remove(&notification.id);
        }
        summary(&attempt.notifications)
    }

    /// Fails the attempt, and returns the ids that expire.
    fn fail(&mut self, attempt: &Arc<Attempt>, failure: impl Into<SendFailure>) -> Vec<u64> {
        self.in_flight.retain(|other| !Arc::ptr_eq(other, attempt));
        self.dispatcher.record_failure(attempt, &failure.into(), self.now, self.wall)
    }

    fn accept_next(&mut self) -> String {
        let attempt = self.await_start();
        self.accept(&attempt)
    }

    fn fail_next(&mut self, failure: impl Into<SendFailure>) -> String {
        let attempt = self.await_start();
        assert_eq!(self.fail(&attempt, failure), [0; 0]);
        summary(&attempt.notifications)
    }

    fn accept_everything(&mut self) -> Vec<String> {
        std::iter::from_fn(|| (self.waiting() > 0).then(|| self.accept_next())).collect()
    }

    fn waiting(&self) -> usize {
        self.outbox.queue_length(CHAT)
    }

    fn seconds(&self) -> u64 {
        (self.now - self.start).as_secs()
    }
}

impl From<FailureKind> for SendFailure {
    fn from(kind: FailureKind) -> Self {
        Self::new(kind, "no")
    }
}

#[test]
fn retries_double_from_a_second_to_five_minutes_and_keep_the_order() {
    let mut channel = Channel::new(Discord);
    channel.queue([1], Critical, Down);
    channel.queue([1], Critical, Up);
    channel.wall += SignedDuration::from_hours(23);
    for expected in [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300] {
        assert_eq!(channel.fail_next(Temporary), "c1 DOWN");
        assert_eq!(channel.start(), Err(Some(channel.now + Duration::from_secs(expected))));
    }
    channel.wall += SignedDuration::from_hours(1);
    let last = channel.await_start();
    assert_eq!(channel.fail(&last, Temporary), [1]);
}

#[test]
fn a_clock_jump_expires_nothing() {
    let mut channel = Channel::new(Discord);
    channel.queue([1], Critical, Down);
    channel.wall += SignedDuration::from_hours(9000);
    let attempt = channel.await_start();
    assert_eq!(channel.fail(&attempt, Temporary), [0; 0]);
}

#[test]
fn retry_after_blocks_the_whole_channel_and_a_rejection_only_its_check() {
    let wait = Duration::from_millis(1500);
    let mut channel = Channel::new(Discord);
    channel.queue([1, 2], Critical, Down);
    channel.fail_next(Throttled(wait));
    assert_eq!(channel.start(), Err(Some(channel.now + wait)));
    assert_eq!(channel.fail_next(Rejected), "c1 DOWN");
    assert_eq!(summary(&channel.start().unwrap().notifications), "c2 DOWN");
}

#[test]
fn a_rejected_message_is_retried_with_exponential_backoff() {
    let mut channel = Channel::new(Webhook);
    channel.queue([1], Critical, Down);
    let mut tries = Vec::new();
    for _ in 0..9 {
        channel.fail_next(Rejected);
        tries.push(channel.seconds());
    }
    assert_eq!(tries, [0, 5, 15, 35, 75, 155, 315, 615, 915]);
}

#[test]
fn a_storm_that_trickles_in_becomes_a_few_digests_and_a_lone_alert_waits_for_nothing() {
    // Each message as the second in which it went out, and the number of checks in it.
    let sent = |mut channel: Channel| {
        let mut sent = Vec::new();
        for tick in (0..3000).chain([6000]) {
            channel.now = channel.start + Duration::from_millis(tick * 15);
            if !(1000..6000).contains(&tick) {
                channel.queue([tick], Critical, Down);
            }
            if let Ok(attempt) = channel.start() {
                channel.accept(&attempt);
                sent.push((channel.seconds(), attempt.notifications.len()));
            }
        }
        sent
    };
    assert_eq!(sent(Channel::new(Discord)), [(0, 1), (0, 1), (0, 1), (0, 1), (0, 1), (10, 667), (20, 328), (90, 1)]);
    assert_eq!(sent(Channel::one_at_a_time()).len(), 1001);
}

#[test]
fn a_wait_for_the_next_digest_is_decided_again_only_when_the_queue_changes_or_time_passes() {
    let mut channel = Channel::new(Discord);
    channel.queue(1..=40, Info, Down);
    assert_eq!(channel.accept_next(), "40 DOWN");
    channel.queue(41..=80, Info, Down);
    let decided_after = |channel: &mut Channel, elapsed| {
        channel.now = channel.start + elapsed;
        assert_eq!(channel.start(), Err(Some(channel.start + DIGEST_INTERVAL)));
        channel.dispatcher.digest_wait.unwrap().decided_at - channel.start
    };
    assert_eq!(decided_after(&mut channel, Duration::ZERO), Duration::ZERO);
    assert_eq!(decided_after(&mut channel, DIGEST_RECHECK_INTERVAL / 2), Duration::ZERO);
    assert_eq!(decided_after(&mut channel, DIGEST_RECHECK_INTERVAL), DIGEST_RECHECK_INTERVAL);
    channel.queue([81], Critical, Down);
    assert_eq!(summary(&channel.start().unwrap().notifications), "c81 DOWN");
}

#[test]
fn a_digest_is_halved_when_it_is_rejected_and_grows_back_without_a_pause() {
    let mut channel = Channel::new(Discord);
    channel.queue(1..=40, Critical, Down);
    assert_eq!([(); 3].map(|()| channel.fail_next(Rejected)), ["40 DOWN", "20 DOWN", "10 DOWN"]);
    assert_eq!(channel.accept_everything(), ["5 DOWN", "10 DOWN", "20 DOWN", "5 DOWN"]);
    assert_eq!(channel.seconds(), 3);
}

#[test]
fn a_storm_is_sent_promptly_however_long_the_channel_rejected_everything() {
    for kind in [Discord, Alertmanager, Webhook] {
        for rejections in (1..40).chain([100, 600]) {
            let mut channel = Channel::new(kind);
            channel.queue(1..=300, Critical, Down);
            for _ in 0..rejections {
                channel.fail_next(Rejected);
            }
            let recovered = channel.seconds();
            let messages = channel.accept_everything().len();
            assert!(channel.seconds() - recovered <= 11, "{kind} took until {} after {rejections}", channel.seconds());
            assert!(kind == Webhook || messages <= 10, "{kind} got {messages} messages after {rejections}");
        }
    }
}

#[test]
fn a_notification_that_gets_every_digest_rejected_is_isolated() {
    for bad in [1, 77, 300] {
        let mut channel = Channel::new(Discord);
        channel.queue(1..=300, Critical, Down);
        while channel.waiting() > 1 {
            let attempt = channel.await_start();
            if attempt.notifications.iter().any(|notification| notification.check_key == ItemKey(bad)) {
                channel.fail(&attempt, Rejected);
            } else {
                channel.accept(&attempt);
            }
            assert!(channel.seconds() < 60, "{} are still waiting for c{bad}", channel.waiting());
        }
    }
}

#[test]
fn new_failures_go_by_severity_and_pull_forward_earlier_notifications_of_their_check() {
    let mut channel = Channel::one_at_a_time();
    channel.queue([1], Info, Down);
    channel.queue([2], Critical, Up);
    channel.queue([3], Critical, Degraded);
    channel.queue([4, 3], Critical, Down);
    assert_eq!(channel.accept_everything(), ["c4 DOWN", "c3 DEGRADED", "c3 DOWN", "c2 RECOVERED", "c1 DOWN"]);
}

#[test]
fn every_fifth_send_is_of_the_oldest_message() {
    let mut channel = Channel::one_at_a_time();
    channel.queue([1, 2], Info, Down);
    channel.queue(10..100, Critical, Down);
    let sent = channel.accept_everything();
    assert_eq!([&sent[4], &sent[9]], ["c1 DOWN", "c2 DOWN"]);
}

#[test]
fn a_critical_message_does_not_wait_for_a_digest_of_lower_severity() {
    let mut channel = Channel::new(Discord);
    channel.queue(1..=100, Info, Down);
    channel.accept_next();
    channel.queue(101..=300, Info, Down);
    channel.queue([999], Critical, Down);
    assert_eq!((channel.accept_next().as_str(), channel.seconds()), ("c999 DOWN", 0));
    assert_eq!((channel.accept_next().as_str(), channel.seconds()), ("200 DOWN", 10));
}

#[test]
fn a_critical_message_does_not_wait_for_slow_sends_of_lower_severity() {
    let mut channel = Channel::new(Webhook);
    channel.queue(1..=300, Info, Down);
    assert_eq!(channel.start_all().len(), 8);
    channel.queue([999], Critical, Down);
    assert_eq!(
        Vec::from_iter(channel.start_all().iter().map(|attempt| summary(&attempt.notifications))),
        ["c999 DOWN"]
    );
    channel.queue(1000..1100, Critical, Down);
    channel.start_all();
    assert_eq!(channel.in_flight.len(), 16);
}

#[test]
fn a_critical_message_keeps_its_place_under_a_rate_limit() {
    let mut channel = Channel::new(Webhook);
    channel.queue(1..=300, Info, Down);
    channel.queue([999], Critical, Down);
    for _ in 0..MAX_OVERTAKES {
        assert_eq!(channel.fail_next(SendFailure { is_rate_limit: true, ..Temporary.into() }), "c999 DOWN");
    }
    assert_eq!(channel.seconds(), 1 + 2 + 4);
    assert_eq!([channel.accept_next(), channel.accept_next()], ["c1 DOWN", "c999 DOWN"]);
}

#[test]
fn a_critical_message_that_always_fails_does_not_block_the_channel() {
    let mut channel = Channel::one_at_a_time();
    channel.queue([1], Critical, Down);
    channel.queue(2..=50, Info, Down);
    while channel.waiting() > 1 {
        let attempt = channel.await_start();
        if attempt.notifications[0].check_key == ItemKey(1) {
            channel.fail(&attempt, Temporary);
        } else {
            channel.accept(&attempt);
        }
        assert!(channel.seconds() <= 4);
    }
}

#[test]
fn concurrent_failures_count_once_and_concurrency_recovers_gradually() {
    let mut channel = Channel::new(Webhook);
    channel.queue(1..=100, Critical, Down);
    let attempts = channel.start_all();
    for attempt in &attempts[1..] {
        channel.fail(attempt, Temporary);
    }
    channel.accept(&attempts[0]);
    assert_eq!(channel.start(), Err(Some(channel.now + INITIAL_BACKOFF)));
    channel.now += INITIAL_BACKOFF;
    for expected in [1, 2, 4, 8, 8] {
        let attempts = channel.start_all();
        assert_eq!(attempts.len(), expected);
        for attempt in &attempts {
            channel.accept(attempt);
        }
    }
}

#[test]
fn a_later_failure_does_not_shorten_retry_after() {
    let wait = Duration::from_secs(30);
    let mut channel = Channel::new(Webhook);
    channel.queue(1..=2, Critical, Down);
    let attempts = channel.start_all();
    channel.fail(&attempts[0], Throttled(wait));
    channel.fail(&attempts[1], Temporary);
    assert_eq!(channel.start(), Err(Some(channel.now + wait)));
}

#[test]
fn a_backlog_that_outlives_sweeps_of_its_index_is_sent_in_full() {
    let mut channel = Channel::new(Webhook);
    channel.queue(0..2000, Info, Down);
    assert_eq!(channel.accept_everything(), Vec::from_iter((0..2000).map(|number| format!("c{number} DOWN"))));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn whatever_the_service_answers_each_check_keeps_its_order_and_everything_is_sent(
        kind in prop::sample::select(vec![Discord, Alertmanager, Webhook]),
        steps in prop::collection::vec((0..10usize, 0..12u64), 0..150),
    ) {
        let mut channel = Channel::new(kind);
        for (step, number) in steps {
            let chosen = channel.in_flight.get(number as usize % channel.in_flight.len().max(1)).cloned();
            match (step, chosen) {
                (0..3, _) => channel.queue([number], [Critical, Info][number as usize % 2], [Down, Degraded, Up][step]),
                (3 | 4, Some(attempt)) => drop(channel.accept(&attempt)),
                (5, Some(attempt)) => drop(channel.fail(&attempt, Temporary)),
                (6, Some(attempt)) => drop(channel.fail(&attempt, Rejected)),
                (7, Some(attempt)) => drop(channel.fail(&attempt, Throttled(INITIAL_BACKOFF))),
                _ => channel.now += Duration::from_secs(number),
            }
            channel.start_all();
            let mut firsts = BTreeMap::new();
            for notification in channel.outbox.queue(CHAT) {
                firsts.entry(notification.check_key).or_insert(notification.id);
            }
            for notification in channel.in_flight.iter().flat_map(|attempt| &attempt.notifications) {
                prop_assert_eq!(firsts.remove(&notification.check_key), Some(notification.id));
            }
            prop_assert!(kind == Webhook || channel.in_flight.len() <= 1);
        }
        for attempt in channel.in_flight.clone() {
            channel.accept(&attempt);
        }
        channel.accept_everything();
    }
}
