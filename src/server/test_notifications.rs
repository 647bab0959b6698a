//! `qu alert test` and `qu check test`: made-up transitions, sent from this node past the outbox.

use std::sync::Arc;

use futures_util::future::join_all;
use jiff::Timestamp;

use super::Daemon;
use crate::{
    cluster::Environment,
    engine::state::Refusal,
    model::{Alert, Check, Notification, text::format_timestamp},
    notify::{Message, compose, contain_panic},
    os::random,
    protocol::control::Transition,
};

impl Daemon {
    pub(super) async fn test_alert(&self, reference: &str) -> Result<(), Refusal> {
        let node = self.node().await?;
        let alert = node.replica.read().config.alerts.require(reference)?.1.clone();
        let mut letter = self.trial_letter(&alert, &Check::example(), Transition::Down, 3)?;
        if alert.subject_template.is_empty() && alert.body_template.is_empty() {
            let (sender, now) = (&self.settings.node_id, format_timestamp(Timestamp::now()));
            letter.subject = "[quptime] test alert".into();
            letter.body = format!("This is a test of the alert \"{}\".\nNode {sender} sent it at {now}.\n", alert.name);
        }
        self.send_trial(alert, letter).await
    }

    pub(super) async fn test_check(&self, reference: &str, transition: Transition) -> Result<(), Refusal> {
        let node = self.node().await?;
        let mut sends = Vec::new();
        {
            let config = &node.replica.read().config;
            let (_, check) = config.checks.require(reference)?;
            for (_, alert) in config.alerts_of(check) {
                sends.push((alert.clone(), self.trial_letter(alert, check, transition, config.members.peers.len())?));
            }
        }
        if sends.is_empty() {
            return Err(Refusal::invalid(format!(
                "check {reference} has no alert; attach one with `qu check edit --alerts`"
            )));
        }
        let results = join_all(sends.into_iter().map(|(alert, letter)| self.send_trial(alert, letter))).await;
        let failures: Vec<String> = results.into_iter().filter_map(|result| Some(result.err()?.message)).collect();
        if failures.is_empty() { Ok(()) } else { Err(Refusal::unavailable(failures.join("; "))) }
    }

    fn trial_letter(
        &self,
        alert: &Alert,
        check: &Check,
        transition: Transition,
        total: usize,
    ) -> Result<Message, Refusal> {
        let (from, to) = transition.states();
        let event = Notification::example(check, from, to, total, Timestamp::now());
        match compose(alert, format!("test-{}", random::uuid()), vec![event.into()], &self.settings.template_context())
        {
            (letter, None) => Ok(letter),
            (_, Some(fault)) => Err(Refusal::invalid(format!("alert {}: {fault}", alert.name))),
        }
    }

    async fn send_trial(&self, alert: Arc<Alert>, letter: Message) -> Result<(), Refusal> {
        let sent = contain_panic(self.host.send(alert.clone(), letter)).await;
        match sent {
            Ok(note) if note.is_empty() => Ok(()),
            Ok(note) => Err(Refusal::unavailable(format!("alert {} was sent, but {note}", alert.name))),
            Err(failure) => Err(Refusal::unavailable(format!("alert {} was not sent: {failure}", alert.name))),
        }
    }
}
