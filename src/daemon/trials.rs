//! `qu alert test` and `qu check test`: made-up transitions, sent from this node past the outbox.

use std::sync::Arc;

use futures_util::future::join_all;
use jiff::Timestamp;

use super::Daemon;
use crate::{
    cluster::World,
    model::{Alert, Check, CheckKind, Health, Key, VoteCount, text::whole_seconds},
    notify::{Letter, Occasion, compose},
    outbox::Notification,
    protocol::control::Transition,
    random,
    state::Refusal,
};

impl Daemon {
    pub(super) async fn test_alert(&self, reference: &str) -> Result<(), Refusal> {
        let node = self.node().await?;
        let alert = node.replica.read().config.alerts.find(reference).map(|(_, alert)| alert.clone());
        let alert = alert.ok_or_else(|| Refusal::unknown::<Alert>(reference))?;
        let example =
            Check::new("test-check".into(), "test-check".into(), CheckKind::Http, "https://example.com".into());
        let mut letter = self.trial_letter(&alert, Arc::new(example), Transition::Down, 3)?;
        if alert.subject_template.is_empty() && alert.body_template.is_empty() {
            let (sender, now) = (&self.settings.node_id, whole_seconds(Timestamp::now()));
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
            let (_, check) = config.checks.find(reference).ok_or_else(|| Refusal::unknown::<Check>(reference))?;
            for (_, alert) in config.alerts_of(check, &config.default_alerts()) {
                sends.push((
                    alert.clone(),
                    self.trial_letter(alert, check.clone(), transition, config.roster.peers.len())?,
                ));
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
        check: Arc<Check>,
        transition: Transition,
        total: usize,
    ) -> Result<Letter, Refusal> {
        let (from, to, ok, detail) = match transition {
            Transition::Down => (Health::Up, Health::Down, 0, "[test] nothing is wrong; someone is trying the alert"),
            Transition::Up => (Health::Unknown, Health::Up, total, ""),
            Transition::Recovered => (Health::Down, Health::Up, total, ""),
        };
        let count = VoteCount { ok, total, detail: detail.into() };
        let notification =
            Notification { id: 0, check_key: Key::default(), check, from, to, count, at: Timestamp::now() };
        let occasion = Occasion {
            id: format!("test-{}", random::uuid()),
            notification: &notification,
            sender: &self.settings.node_id,
        };
        match compose(alert, &occasion) {
            (letter, None) => Ok(letter),
            (_, Some(fault)) => Err(Refusal::invalid(format!("alert {}: {fault}", alert.name))),
        }
    }

    async fn send_trial(&self, alert: Arc<Alert>, letter: Letter) -> Result<(), Refusal> {
        let sent = self.host.send(alert.clone(), letter).await;
        sent.map_err(|failure| Refusal::unavailable(format!("alert {} was not sent: {failure}", alert.name)))
    }
}
