use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::*;
use crate::{
    fixtures::{check, seeded},
    model::Health::{Down, Unknown, Up},
};

const CHAT: Key = Key(1);

fn tell(outbox: &mut Outbox, check_key: u64, health: Health) {
    let verdict = Verdict { health, previous: Unknown, since: Timestamp::UNIX_EPOCH, votes: Vec::new() };
    outbox.tell(CHAT, Key(check_key), &Arc::new(check("shop")), &verdict);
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
    assert_eq!(queued(&outbox), [Down]);
    outbox.expire(CHAT, 3);
    tell(&mut outbox, 1, Up);
    assert_eq!(outbox, Outbox { last_id: 3, ..Outbox::default() });
}

#[test]
fn a_recovery_that_was_given_up_does_not_silence_the_next_outage() {
    let mut outbox = after(&[Down, Up]);
    outbox.receipt(CHAT, 1);
    outbox.expire(CHAT, 2);
    tell(&mut outbox, 1, Down);
    assert_eq!(queued(&outbox), [Down]);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn what_arrives_alternates_and_ends_at_the_true_state(steps in prop::collection::vec(0..8usize, 0..200)) {
        let (mut outbox, mut truth, mut heard) = (Outbox::default(), Up, vec![Up]);
        for step in steps.into_iter().chain([0; LONGEST_LANE]) {
            let first = outbox.queue(CHAT).next().cloned();
            match (step, first) {
                (0, Some(first)) => {
                    heard.push(first.to);
                    outbox.receipt(CHAT, first.id);
                }
                (0, None) => {}
                (1, _) => tell(&mut outbox, 1, Unknown),
                _ => {
                    truth = [Up, Down][step % 2];
                    tell(&mut outbox, 1, truth);
                }
            }
            prop_assert!(outbox.queue_length(CHAT) <= LONGEST_LANE);
            prop_assert_eq!(outbox.open_incidents().count(), usize::from(heard.last() == Some(&Down)));
        }
        prop_assert!(heard.windows(2).all(|pair| pair[0] != pair[1]));
        prop_assert_eq!(heard.last(), Some(&truth));
    }
}

fn fail(dispatch: &mut Dispatch, outbox: &Outbox, kind: FailureKind, now: Instant, hours_old: i64) -> bool {
    let notification = dispatch.next(outbox.queue(CHAT), now).unwrap();
    dispatch.failed(notification, &SendFailure::new(kind, "no"), now, Timestamp::from_second(hours_old * 3600).unwrap())
}

#[test]
fn retries_double_from_a_second_to_five_minutes_and_keep_the_order() {
    let (outbox, mut dispatch, mut now) = (after(&[Down, Up]), Dispatch::default(), Instant::now());
    for expected in [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300] {
        assert_eq!(dispatch.next(outbox.queue(CHAT), now).unwrap().to, Down);
        assert!(!fail(&mut dispatch, &outbox, FailureKind::Temporary, now, 23));
        assert_eq!(dispatch.next(outbox.queue(CHAT), now), Err(Some(now + Duration::from_secs(expected))));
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
    assert_eq!(dispatch.next(outbox.queue(CHAT), now), Err(Some(now + wait)));

    let mut dispatch = Dispatch::default();
    fail(&mut dispatch, &outbox, FailureKind::Rejected, now, 0);
    assert_eq!(dispatch.next(outbox.queue(CHAT), now).unwrap().check_key, Key(2));
}
