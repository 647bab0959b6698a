use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::*;
use crate::{
    fixtures::{alert, check, seeded},
    model::{
        Grouping,
        Health::{Degraded, Down, Unknown, Up},
    },
    verdict::Verdict,
};

const CHAT: Key = Key(1);
const DIGEST: Grouping = Grouping::DigestAbove(5);

fn tell(outbox: &mut Outbox, key: u64, health: Health) {
    let (now, wall, held_until, dependents, incident_key) = Default::default();
    let verdict = &Verdict { health, previous: Unknown, since: wall, votes: Vec::new() };
    let (key, check) = (Key(key), check("shop").into());
    let standing =
        Standing { key, check, verdict, is_silenced: false, held_until, dependents, incident_key, now, wall };
    outbox.review(CHAT, &alert("chat"), &standing);
}

fn after(verdicts: &[Health]) -> Outbox {
    let mut outbox = Outbox::default();
    verdicts.iter().for_each(|health| tell(&mut outbox, 1, *health));
    outbox
}

fn queued(outbox: &Outbox) -> Vec<Health> {
    outbox.queue(CHAT).map(|notification| notification.to).collect()
}

#[test]
fn a_channel_hears_only_what_differs_from_what_it_was_told() {
    assert_eq!(queued(&after(&[Up, Unknown, Up])), []);
    assert_eq!(queued(&after(&[Down, Unknown, Down])), [Down]);
    assert_eq!(queued(&after(&[Down, Unknown, Up])), [Down, Up]);
}

#[test]
fn a_down_that_was_given_up_is_never_followed_by_a_recovery() {
    let mut outbox = after(&[Down, Up, Down]);
    outbox.expire(CHAT, 1);
    tell(&mut outbox, 1, Up);
    assert_eq!(outbox, Outbox { last_id: 3, ..Outbox::default() });
}

#[test]
fn a_recovery_that_was_given_up_is_queued_afresh() {
    let mut outbox = after(&[Down, Up]);
    outbox.receipt(CHAT, 1);
    outbox.expire(CHAT, 2);
    tell(&mut outbox, 1, Up);
    tell(&mut outbox, 1, Down);
    assert_eq!(queued(&outbox), [Up, Down]);
}

#[test]
fn the_close_of_a_removed_checks_incident_outlasts_the_disabling_of_its_alert() {
    let mut outbox = after(&[Down, Up, Down]);
    outbox.receipt(CHAT, 1);
    outbox.close(CHAT, Key(1), &crate::fixtures::check("shop"), Cause::Removed, Timestamp::UNIX_EPOCH);
    outbox.take_back_all(CHAT);
    assert_eq!(Vec::from_iter(outbox.queue(CHAT).map(|it| (it.believed, it.verb()))), [(Down, "CLOSED")]);
    outbox.receipt(CHAT, 4);
    assert_eq!(outbox, Outbox { last_id: 4, ..Outbox::default() });
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn each_message_follows_on_the_last_and_they_end_at_the_true_state(steps in prop::collection::vec(0..8usize, 0..200)) {
        let (mut outbox, mut truth, mut believed) = (Outbox::default(), Up, Up);
        for step in steps.into_iter().chain([0; LONGEST_LANE]) {
            let first = outbox.queue(CHAT).next().cloned();
            match (step, first) {
                (0, Some(first)) => {
                    prop_assert!(first.believed == believed && first.to != believed);
                    believed = first.to;
                    outbox.receipt(CHAT, first.id);
                }
                (0, None) => {}
                (1, _) => tell(&mut outbox, 1, Unknown),
                _ => {
                    truth = [Up, Degraded, Down][step % 3];
                    tell(&mut outbox, 1, truth);
                }
            }
            prop_assert!(outbox.queue_length(CHAT) <= LONGEST_LANE);
            prop_assert_eq!(outbox.open_incidents().next().map_or(Up, |(.., told, _)| told), believed);
        }
        prop_assert_eq!(believed, truth);
    }
}

fn fail(dispatch: &mut Dispatch, outbox: &Outbox, kind: FailureKind, now: Instant, hours_old: i64) -> bool {
    let (sent, wall) =
        (dispatch.next(outbox.queue(CHAT), DIGEST, now).unwrap(), Timestamp::from_second(hours_old * 3600));
    !dispatch.failed(&sent, &SendFailure::new(kind, "no"), now, wall.unwrap()).is_empty()
}

#[test]
fn retries_double_from_a_second_to_five_minutes_and_keep_the_order() {
    let (outbox, mut dispatch, mut now) = (after(&[Down, Up]), Dispatch::default(), Instant::now());
    for expected in [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300] {
        assert_eq!(summary(&dispatch.next(outbox.queue(CHAT), DIGEST, now).unwrap()), "shop DOWN");
        assert!(!fail(&mut dispatch, &outbox, FailureKind::Temporary, now, 23));
        assert_eq!(dispatch.next(outbox.queue(CHAT), DIGEST, now), Err(Some(now + Duration::from_secs(expected))));
        now += Duration::from_secs(expected);
    }
    assert!(fail(&mut dispatch, &outbox, FailureKind::Temporary, now, 24));
}

#[test]
fn a_jump_of_the_clock_gives_nothing_up() {
    assert!(!fail(&mut Dispatch::default(), &after(&[Down]), FailureKind::Temporary, Instant::now(), 9000));
}

#[test]
fn a_stated_wait_holds_the_whole_channel_and_a_rejection_only_its_check() {
    let (mut outbox, now, wait) = (after(&[Down, Up]), Instant::now(), Duration::from_millis(1500));
    tell(&mut outbox, 2, Down);
    let mut dispatch = Dispatch::default();
    fail(&mut dispatch, &outbox, FailureKind::Throttled(wait), now, 0);
    assert_eq!(dispatch.next(outbox.queue(CHAT), DIGEST, now), Err(Some(now + wait)));
    let mut dispatch = Dispatch::default();
    fail(&mut dispatch, &outbox, FailureKind::Rejected, now, 0);
    assert_eq!(dispatch.next(outbox.queue(CHAT), DIGEST, now).unwrap()[0].check_key, Key(2));
}

#[test]
fn a_storm_that_trickles_in_becomes_a_few_digests_and_a_lone_alert_waits_for_nothing() {
    // Each message as the second in which it went out, and the number of checks in it.
    let sent = |grouping| {
        let (mut outbox, mut dispatch, start, mut sent) =
            (Outbox::default(), Dispatch::default(), Instant::now(), Vec::new());
        for tick in (0..3000).chain([6000]) {
            let now = start + Duration::from_millis(tick * 15);
            if !(1000..6000).contains(&tick) {
                tell(&mut outbox, tick, Down);
            }
            if let Ok(message) = dispatch.next(outbox.queue(CHAT), grouping, now) {
                message.iter().for_each(|notification| drop(outbox.receipt(CHAT, notification.id)));
                dispatch.delivered(&message, now);
                sent.push(((now - start).as_secs(), message.len()));
            }
        }
        sent
    };
    assert_eq!(sent(DIGEST), [(0, 1), (0, 1), (0, 1), (0, 1), (0, 1), (10, 667), (20, 328), (90, 1)]);
    assert_eq!(sent(Grouping::OneByOne).len(), 1001);
}

#[test]
fn a_digest_that_is_rejected_is_halved() {
    let (mut outbox, mut dispatch, mut now) = (Outbox::default(), Dispatch::default(), Instant::now());
    (1..=40).for_each(|key| tell(&mut outbox, key, Down));
    for size in [40, 20, 10] {
        assert_eq!(dispatch.next(outbox.queue(CHAT), DIGEST, now).unwrap().len(), size);
        fail(&mut dispatch, &outbox, FailureKind::Rejected, now, 0);
        now += Duration::from_secs(1);
    }
}
