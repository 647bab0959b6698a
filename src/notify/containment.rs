//! Catches a panic in rendering or sending, so that it affects only that one message.
//!
//! The outbox is replicated, so a message that stopped one leader would stop each of its successors too. The text of a
//! panic is left out of every result, because it may quote a secret.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use futures_util::FutureExt;

use super::{Message, compose::render};
use crate::{
    engine::outbox::{FailureKind, SendFailure, SendResult, summary},
    model::{Alert, AlertKind, Invalid, Notification, SenderInfo, invalid, redact},
};

/// A message, and why the alert's own templates were not used for it, if they failed.
type Composed = (Message, Option<Invalid>);

/// Renders a message. A template that fails or panics gives way to the default, so that the alert still goes out.
pub fn compose(alert: &Alert, id: String, events: Vec<Arc<Notification>>, occasion: &SenderInfo) -> Composed {
    let events = events.into_iter().map(with_redacted_target).collect();
    let blank = Message { id, notifications: events, sender: occasion.clone(), ..Message::default() };
    render_or_fall_back(alert, blank, render)
}

/// Every channel and template reads the event that this returns.
fn with_redacted_target(mut event: Arc<Notification>) -> Arc<Notification> {
    let target = redact(&event.check.target);
    if target != event.check.target {
        Arc::make_mut(&mut Arc::make_mut(&mut event).check).target = target;
    }
    event
}

fn render_or_fall_back(alert: &Alert, blank: Message, render: fn(&Alert, Message) -> Composed) -> Composed {
    let attempt = |alert: &Alert| catch_unwind(AssertUnwindSafe(|| render(alert, blank.clone())));
    attempt(alert).unwrap_or_else(|_| {
        let plain = Alert { subject_template: String::new(), body_template: String::new(), ..alert.clone() };
        let letter = attempt(&plain).map_or_else(|_| summary_only(alert, &blank), |(letter, _)| letter);
        (letter, Some(invalid!("rendering crashed, which is a bug in qu")))
    })
}

/// The last resort: names and states, and nothing else.
fn summary_only(alert: &Alert, blank: &Message) -> Message {
    let about = |events: &[Arc<Notification>]| Message {
        id: blank.id.clone(),
        subject: format!("[quptime] {}", summary(events)),
        body: events.chunks(1).map(|event| summary(event) + "\n").collect(),
        notifications: events.to_vec(),
        sender: blank.sender.clone(),
        ..Message::default()
    };
    let mut letter = about(&blank.notifications);
    if alert.kind == AlertKind::Alertmanager {
        letter.parts = blank.notifications.chunks(1).map(about).collect();
    }
    letter
}

/// Runs a send. A panic counts as a rejection, which holds up no other check and splits a digest.
pub async fn contain_panic(send: impl Future<Output = SendResult>) -> SendResult {
    let crashed = |_| Err(SendFailure::new(FailureKind::Rejected, "sending crashed, which is a bug in qu"));
    AssertUnwindSafe(send).catch_unwind().await.unwrap_or_else(crashed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::{alert, check},
        model::Health,
    };

    fn blank(names: &[&str]) -> Message {
        let down = |name: &&str| Notification::example(&check(name), Health::Up, Health::Down, 1, Default::default());
        Message { id: "id".into(), notifications: names.iter().map(down).map(Arc::new).collect(), ..Message::default() }
    }

    #[test]
    fn a_template_that_panics_gives_way_to_the_default() {
        let templated = Alert { body_template: "{{.Verb}}".into(), ..alert("chat") };
        let (letter, fault) = render_or_fall_back(&templated, blank(&["shop"]), |alert, blank| {
            assert!(alert.body_template.is_empty(), "hunter2");
            render(alert, blank)
        });
        assert_eq!(letter, render(&alert("chat"), blank(&["shop"])).0);
        assert_eq!(fault.unwrap().0, "rendering crashed, which is a bug in qu");
    }

    #[test]
    fn if_the_default_panics_too_every_check_is_still_named() {
        let batching = Alert { kind: AlertKind::Alertmanager, ..alert("am") };
        let (letter, fault) = render_or_fall_back(&batching, blank(&["shop", "cart"]), |_, _| panic!("always"));
        assert_eq!([&letter.id, &letter.subject, &letter.body], ["id", "[quptime] 2 DOWN", "shop DOWN\ncart DOWN\n"]);
        assert_eq!(Vec::from_iter(letter.parts.iter().map(|part| &part.body)), ["shop DOWN\n", "cart DOWN\n"]);
        assert!(fault.is_some());
    }

    #[tokio::test]
    async fn a_send_that_panics_is_a_rejection_that_quotes_nothing() {
        let send = async {
            tokio::task::yield_now().await;
            panic!("hunter2")
        };
        let failure = contain_panic(send).await.unwrap_err();
        assert_eq!(failure, SendFailure::new(FailureKind::Rejected, "sending crashed, which is a bug in qu"));
    }
}
