//! Catches a panic in rendering or sending, so that it affects only that one message.
//!
//! The outbox is replicated, so a message that stopped one leader would stop each of its successors too. The text of a
//! panic is left out of every result, because it may quote a secret.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use futures_util::FutureExt;

use super::{
    Message,
    compose::{Composed, render},
};
use crate::{
    engine::outbox::{FailureKind, SendFailure, SendResult, summary},
    model::{Alert, CommonCause, Grouping, Notification, SenderInfo, Source, invalid, redact},
};

/// Renders the message about `notifications`.
///
/// A template that fails or panics is replaced by the default text, so that the message still goes out. Its error is
/// returned with the message.
pub fn compose(alert: &Alert, id: String, notifications: Vec<Arc<Notification>>, sender: &SenderInfo) -> Composed {
    compose_with_causes(alert, id, notifications, Vec::new(), sender)
}

/// Like [`compose`]. If the message is a digest, it starts with `causes`.
pub fn compose_with_causes(
    alert: &Alert,
    id: String,
    notifications: Vec<Arc<Notification>>,
    causes: Vec<CommonCause>,
    sender: &SenderInfo,
) -> Composed {
    let notifications = notifications.into_iter().map(with_redacted_target).collect();
    let blank = Message { id, notifications, causes, sender: sender.clone(), ..Message::default() };
    render_or_fall_back(alert, blank, render)
}

/// Removes credentials from the target. Channels and templates see only what this returns.
fn with_redacted_target(mut notification: Arc<Notification>) -> Arc<Notification> {
    let target = redact(notification.source.target());
    if target != notification.source.target()
        && let Source::Check(check) = &mut Arc::make_mut(&mut notification).source
    {
        Arc::make_mut(check).target = target;
    }
    notification
}

/// Tries the alert's templates, then the default text, then [`summary_only`], for as long as `render` panics.
fn render_or_fall_back(alert: &Alert, blank: Message, render: fn(&Alert, Message) -> Composed) -> Composed {
    let try_render = |alert: &Alert| catch_unwind(AssertUnwindSafe(|| render(alert, blank.clone())));
    if let Ok(composed) = try_render(alert) {
        return composed;
    }
    let message = match try_render(&alert.without_templates()) {
        Ok((message, _)) => message,
        Err(_) => summary_only(alert, &blank),
    };
    (message, Some(invalid!("rendering crashed, which is a bug in qu")))
}

/// The last resort: names and states, and nothing else.
fn summary_only(alert: &Alert, blank: &Message) -> Message {
    let summarize = |notifications: &[Arc<Notification>]| Message {
        id: blank.id.clone(),
        subject: format!("[quptime] {}", summary(notifications)),
        body: notifications.chunks(1).map(|one| summary(one) + "\n").collect(),
        notifications: notifications.to_vec(),
        sender: blank.sender.clone(),
        ..Message::default()
    };
    let mut message = summarize(&blank.notifications);
    if alert.grouping() == Grouping::Batch {
        message.parts = blank.notifications.chunks(1).map(summarize).collect();
    }
    message
}

/// Runs a send, and turns a panic into a rejection. A rejection blocks no other check, and splits a digest.
pub async fn contain_panic(send: impl Future<Output = SendResult>) -> SendResult {
    match AssertUnwindSafe(send).catch_unwind().await {
        Ok(result) => result,
        Err(_) => Err(SendFailure::new(FailureKind::Rejected, "sending crashed, which is a bug in qu")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::{alert, alert_of_kind, check},
        model::{AlertKind, Health},
    };

    fn blank(names: &[&str]) -> Message {
        let down = |name: &&str| Notification::example(&check(name), Health::Up, Health::Down, 1, Default::default());
        Message { id: "id".into(), notifications: names.iter().map(down).map(Arc::new).collect(), ..Message::default() }
    }

    #[test]
    fn a_template_that_panics_falls_back_to_the_default() {
        let templated = Alert { body_template: "{{.Verb}}".into(), ..alert("chat") };
        let (message, error) = render_or_fall_back(&templated, blank(&["shop"]), |alert, blank| {
            assert!(alert.body_template.is_empty(), "hunter2");
            render(alert, blank)
        });
        assert_eq!(message, render(&alert("chat"), blank(&["shop"])).0);
        assert_eq!(error.unwrap().to_string(), "rendering crashed, which is a bug in qu");
    }

    #[test]
    fn if_the_default_panics_too_every_check_is_still_named() {
        let batching = alert_of_kind("am", AlertKind::Alertmanager);
        let (message, error) = render_or_fall_back(&batching, blank(&["shop", "cart"]), |_, _| panic!("always"));
        assert_eq!(
            [&message.id, &message.subject, &message.body],
            ["id", "[quptime] 2 DOWN", "shop DOWN\ncart DOWN\n"]
        );
        assert_eq!(Vec::from_iter(message.parts.iter().map(|part| &part.body)), ["shop DOWN\n", "cart DOWN\n"]);
        assert!(error.is_some());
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
