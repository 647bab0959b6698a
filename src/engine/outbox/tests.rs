use proptest::prelude::*;

use super::*;
use crate::{
    engine::verdict::Verdict,
    fixtures::{alert, check, seeded},
    model::Health::{Degraded, Down, Unknown, Up},
};

const CHAT: ItemKey = ItemKey(1);

fn tell(outbox: &mut Outbox, key: u64, health: Health) {
    let (now, wall, held_until, dependents, incident_key) = Default::default();
    let verdict = &Verdict { health, previous: Unknown, since: wall, votes: Vec::new() };
    let (key, check) = (ItemKey(key), check("shop").into());
    let standing = CheckSnapshot {
        key,
        check,
        verdict,
        is_silenced: false,
        inhibited_until: held_until,
        dependents,
        incident_key,
        now,
        wall,
    };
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
    outbox.acknowledge(CHAT, 1);
    outbox.expire(CHAT, 2);
    tell(&mut outbox, 1, Up);
    tell(&mut outbox, 1, Down);
    assert_eq!(queued(&outbox), [Up, Down]);
}

#[test]
fn the_close_of_a_removed_checks_incident_outlasts_the_disabling_of_its_alert() {
    let mut outbox = after(&[Down, Up, Down]);
    outbox.acknowledge(CHAT, 1);
    outbox.close(CHAT, ItemKey(1), &crate::fixtures::check("shop"), Cause::Removed, Timestamp::UNIX_EPOCH);
    outbox.withdraw_all(CHAT);
    assert_eq!(Vec::from_iter(outbox.queue(CHAT).map(|it| (it.last_notified, it.verb()))), [(Down, "CLOSED")]);
    outbox.acknowledge(CHAT, 4);
    assert_eq!(outbox, Outbox { last_id: 4, ..Outbox::default() });
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn each_message_follows_on_the_last_and_they_end_at_the_true_state(steps in prop::collection::vec(0..8usize, 0..200)) {
        let (mut outbox, mut truth, mut believed) = (Outbox::default(), Up, Up);
        for step in steps.into_iter().chain([0; MAX_QUEUED_PER_CHECK]) {
            let first = outbox.queue(CHAT).next().cloned();
            match (step, first) {
                (0, Some(first)) => {
                    prop_assert!(first.last_notified == believed && first.to != believed);
                    believed = first.to;
                    outbox.acknowledge(CHAT, first.id);
                }
                (0, None) => {}
                (1, _) => tell(&mut outbox, 1, Unknown),
                _ => {
                    truth = [Up, Degraded, Down][step % 3];
                    tell(&mut outbox, 1, truth);
                }
            }
            prop_assert!(outbox.queue_length(CHAT) <= MAX_QUEUED_PER_CHECK);
            prop_assert_eq!(outbox.open_incidents().next().map_or(Up, |(.., told, _)| told), believed);
        }
        prop_assert_eq!(believed, truth);
    }
}
