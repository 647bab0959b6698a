//! Whether an edit of an alert changes who receives its notifications.
//!
//! `State::apply` depends on these rules, so changing them takes a new feature level.

use super::{Alert, AlertKind};

/// How the receivers of an alert differ after an edit.
#[derive(Debug, PartialEq)]
pub struct ReceiverChange {
    /// An alert that reaches exactly the receivers that were dropped, if any were.
    pub dropped: Option<Alert>,
    pub has_new_receivers: bool,
    pub keeps_receivers: bool,
}

impl ReceiverChange {
    /// A new password, mail server or template reaches the same people, and so changes nothing here.
    pub fn between(old: &Alert, new: &Alert) -> Self {
        let old_receivers = old.receivers();
        let new_receivers = new.receivers();
        if old.kind != new.kind {
            return Self { dropped: Some(old.clone()), has_new_receivers: true, keeps_receivers: false };
        }
        let gone: Vec<String> = old_receivers.iter().filter(|it| !new_receivers.contains(it)).cloned().collect();
        let keeps_receivers = gone.len() < old_receivers.len();
        let dropped = match old.kind {
            _ if gone.is_empty() => None,
            AlertKind::Smtp => Some(Alert { smtp_to: gone, ..new.clone() }),
            // Replicas may share their alerts, so ending them at one would end them at those that stay.
            AlertKind::Alertmanager if keeps_receivers => None,
            _ => Some(old.clone()),
        };
        Self { dropped, keeps_receivers, has_new_receivers: new_receivers.iter().any(|it| !old_receivers.contains(it)) }
    }
}

impl Alert {
    /// What identifies each mailbox, chat or service that it sends to. It may hold secrets.
    fn receivers(&self) -> Vec<String> {
        let only = |parts: &[&str]| vec![parts.join("\n")];
        match self.kind {
            AlertKind::Smtp => self.smtp_to.clone(),
            AlertKind::Discord => only(&[self.discord_webhook.expose()]),
            AlertKind::Slack => only(&[self.slack_webhook.expose()]),
            AlertKind::Teams => only(&[self.teams_webhook.expose()]),
            AlertKind::PagerDuty => only(&[&self.pagerduty_url, self.pagerduty_routing_key.expose()]),
            AlertKind::Alertmanager => self.alertmanager_url.expose().split(',').map(|url| url.trim().into()).collect(),
            AlertKind::Ntfy => only(&[self.ntfy_url.expose(), self.ntfy_topic.expose()]),
            AlertKind::Telegram => {
                let bot = self.telegram_token.expose().split(':').next().unwrap_or_default();
                only(&[&self.telegram_url, bot, &self.telegram_chat, &self.telegram_thread.to_string()])
            }
            AlertKind::Webhook => only(&[self.webhook_url.expose()]),
            AlertKind::Deadman => Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mail(to: &[&str], password: &str) -> Alert {
        Alert {
            smtp_to: to.iter().map(|it| it.to_string()).collect(),
            smtp_password: password.into(),
            ..Alert::default()
        }
    }

    #[test]
    fn only_the_recipients_that_left_are_dropped() {
        let change = |to| ReceiverChange::between(&mail(&["a", "b"], "old"), &mail(to, "new"));
        assert_eq!(
            change(&["b", "a"]),
            ReceiverChange { dropped: None, has_new_receivers: false, keeps_receivers: true }
        );
        assert_eq!(
            change(&["a", "b", "c"]),
            ReceiverChange { dropped: None, has_new_receivers: true, keeps_receivers: true }
        );
        assert_eq!(
            change(&["a"]),
            ReceiverChange { dropped: Some(mail(&["b"], "new")), has_new_receivers: false, keeps_receivers: true }
        );
    }

    #[test]
    fn an_alertmanager_is_dropped_only_with_all_its_replicas() {
        let at =
            |urls: &str| Alert { kind: AlertKind::Alertmanager, alertmanager_url: urls.into(), ..Alert::default() };
        assert_eq!(ReceiverChange::between(&at("a, b"), &at("b,c")).dropped, None);
        assert_eq!(ReceiverChange::between(&at("a, b"), &at("c")).dropped, Some(at("a, b")));
    }
}
