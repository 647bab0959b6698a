//! Whether an edit of an alert changes who receives its notifications.
//!
//! `State::apply` depends on these rules, so changing them takes a new feature level.

use super::{Alert, ChannelSpec, SignalSpec, SmtpSpec};

/// How the receivers of an alert differ after an edit.
#[derive(Debug, PartialEq)]
pub struct ReceiverChange {
    /// An alert that reaches exactly the receivers that were dropped, if any were.
    pub dropped: Option<Alert>,
    pub has_new_receivers: bool,
    /// At least one of the old receivers stays.
    pub keeps_receivers: bool,
}

impl ReceiverChange {
    /// A new password, mail server or template reaches the same people, and so changes nothing here.
    pub fn between(old: &Alert, new: &Alert) -> Self {
        if old.kind() != new.kind() {
            return Self { dropped: Some(old.clone()), has_new_receivers: true, keeps_receivers: false };
        }
        let old_receivers = old.spec.destination().receivers();
        let new_receivers = new.spec.destination().receivers();
        let has_new_receivers = new_receivers.iter().any(|receiver| !old_receivers.contains(receiver));
        let (kept, gone): (Vec<_>, Vec<_>) =
            old_receivers.into_iter().partition(|receiver| new_receivers.contains(receiver));
        let keeps_receivers = !kept.is_empty();
        let dropped = if gone.is_empty() { None } else { alert_for_dropped(old, new, gone, keeps_receivers) };
        Self { dropped, has_new_receivers, keeps_receivers }
    }
}

/// The alert through which to close the incidents of the receivers that are `gone`.
fn alert_for_dropped(old: &Alert, new: &Alert, gone: Vec<String>, keeps_receivers: bool) -> Option<Alert> {
    let mut narrowed = new.clone();
    if let ChannelSpec::Smtp(SmtpSpec { to, .. }) | ChannelSpec::Signal(SignalSpec { to, .. }) = &mut *narrowed.spec {
        *to = gone;
        return Some(narrowed);
    }
    // The old settings also reach the receivers that stay, as with the replicas of one Alertmanager, and must not end
    // the incidents there.
    if keeps_receivers { None } else { Some(old.clone()) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::alert_with,
        model::alert::{AlertmanagerSpec, ZulipSpec},
    };

    fn mail(to: &[&str], password: &str) -> Alert {
        let to = to.iter().map(|address| address.to_string()).collect();
        alert_with("mail", ChannelSpec::Smtp(SmtpSpec { to, password: password.into(), ..SmtpSpec::default() }))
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
    fn a_number_that_leaves_a_signal_alert_is_dropped() {
        let to = |numbers: &[&str]| {
            let to = numbers.iter().map(|number| number.to_string()).collect();
            alert_with("phones", ChannelSpec::Signal(SignalSpec { to, ..SignalSpec::default() }))
        };
        assert_eq!(ReceiverChange::between(&to(&["+1", "+2"]), &to(&["+1"])).dropped, Some(to(&["+2"])));
    }

    #[test]
    fn a_slash_at_the_end_of_a_url_changes_no_receiver() {
        let at =
            |url: &str| alert_with("chat", ChannelSpec::Zulip(ZulipSpec { url: url.into(), ..ZulipSpec::default() }));
        assert_eq!(ReceiverChange::between(&at("https://chat.test"), &at("https://chat.test/")).dropped, None);
    }

    #[test]
    fn an_alertmanager_is_dropped_only_with_all_its_replicas() {
        let at = |urls: &str| {
            let spec = AlertmanagerSpec { url: urls.into(), ..AlertmanagerSpec::default() };
            alert_with("am", ChannelSpec::Alertmanager(spec))
        };
        assert_eq!(ReceiverChange::between(&at("a, b"), &at("b,c")).dropped, None);
        assert_eq!(ReceiverChange::between(&at("a, b"), &at("c")).dropped, Some(at("a, b")));
    }
}
