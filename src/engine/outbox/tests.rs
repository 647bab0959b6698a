//! Tests of what the outbox queues.

use proptest::prelude::*;

use super::*;
use crate::{
    engine::verdict::Verdict,
    fixtures::{alert, check, seeded},
    model::Health::{Degraded, Down, Unknown, Up},
};

const CHAT: ItemKey = ItemKey(1);
const SHOP: ItemKey = ItemKey(1);

/// Reviews the one check of these tests, whose verdict is `health`.
fn review(outbox: &mut Outbox, health: Health) {
    let wall = Timestamp::UNIX_EPOCH;
    let snapshot = CheckSnapshot {
        key: SHOP,
        source: check("shop").into(),
        verdict: &Verdict::new(health, Unknown, wall, Vec::new()),
        is_silenced: false,
        inhibited_until: LogicalTime::default(),
        dependents: Default::default(),
        incident_key: String::new(),
        incident_id: None,
        acknowledgement: None,
        diagnosis: String::new(),
        now: LogicalTime::default(),
        wall,
    };
    outbox.review(CHAT, &alert("chat"), &snapshot);
}

fn after(verdicts: &[Health]) -> Outbox {
    let mut outbox = Outbox::default();
    for health in verdicts {
        review(&mut outbox, *health);
    }
    outbox
}

fn queued(outbox: &Outbox) -> Vec<Health> {
    outbox.queue(CHAT).map(|notification| notification.to).collect()
}

#[test]
fn only_a_difference_from_the_notified_state_is_queued() {
    assert_eq!(queued(&after(&[Up, Unknown, Up])), []);
    assert_eq!(queued(&after(&[Down, Unknown, Down])), [Down]);
    assert_eq!(queued(&after(&[Down, Unknown, Up])), [Down, Up]);
}

#[test]
fn an_expired_down_is_never_followed_by_a_recovery() {
    let mut outbox = after(&[Down, Up, Down]);
    outbox.expire(CHAT, 1);
    review(&mut outbox, Up);
    assert_eq!(outbox, Outbox { last_id: 3, ..Outbox::default() });
}

#[test]
fn an_expired_recovery_is_queued_again() {
    let mut outbox = after(&[Down, Up]);
    outbox.acknowledge(CHAT, 1);
    outbox.expire(CHAT, 2);
    review(&mut outbox, Up);
    review(&mut outbox, Down);
    assert_eq!(queued(&outbox), [Up, Down]);
}

#[test]
fn the_closing_for_a_removed_check_survives_disabling_its_alert() {
    let mut outbox = after(&[Down, Up, Down]);
    outbox.acknowledge(CHAT, 1);
    outbox.close(CHAT, SHOP, &check("shop").into(), Cause::Removed, Timestamp::UNIX_EPOCH);
    outbox.withdraw_all(CHAT);
    assert_eq!(
        Vec::from_iter(outbox.queue(CHAT).map(|queued| (queued.last_notified, queued.verb()))),
        [(Down, "CLOSED")]
    );
    outbox.acknowledge(CHAT, 4);
    assert_eq!(outbox, Outbox { last_id: 4, ..Outbox::default() });
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn each_notification_continues_from_the_last_and_they_end_at_the_actual_state(steps in prop::collection::vec(0..8usize, 0..200)) {
        let mut outbox = Outbox::default();
        let mut actual = Up;
        let mut delivered = Up;
        for step in steps.into_iter().chain([0; MAX_QUEUED_PER_CHECK]) {
            let first = outbox.queue(CHAT).next().cloned();
            match (step, first) {
                (0, Some(first)) => {
                    prop_assert!(first.last_notified == delivered && first.to != delivered);
                    delivered = first.to;
                    outbox.acknowledge(CHAT, first.id);
                }
                (0, None) => {}
                (1, _) => review(&mut outbox, Unknown),
                _ => {
                    actual = [Up, Degraded, Down][step % 3];
                    review(&mut outbox, actual);
                }
            }
            prop_assert!(outbox.queue_length(CHAT) <= MAX_QUEUED_PER_CHECK);
            prop_assert_eq!(outbox.open_incidents().next().map_or(Up, |(_, open)| open.health), delivered);
        }
        prop_assert_eq!(delivered, actual);
    }
}
