//! A sample message for the unit tests of the channels, and tests that hold for all of them.

use std::sync::Arc;

use jiff::Timestamp;

use super::{Message, channel::Outgoing, channel_of, compose};
use crate::{
    fixtures::{actor, alert, alert_with, check, vote},
    model::{Acknowledgement, Alert, AlertKind, Cause, ChannelSpec, Health, Notification, Outcome, SenderInfo},
};

/// What a monitored target answered. It holds markup and mentions for several services.
pub const HOSTILE_DETAIL: &str = "<!channel> @all [a](http://x.test) `\"503\"`";

/// An alert, and a message that was rendered for it about the check `shop`.
pub struct Sample {
    alert: Alert,
    message: Message,
}

impl Sample {
    /// The check is down with [`HOSTILE_DETAIL`]. An empty `body_template` gives the default text.
    pub fn outage(spec: ChannelSpec, body_template: &str) -> Self {
        Self::change(spec, body_template, Health::Up, Health::Down)
    }

    pub fn change(spec: ChannelSpec, body_template: &str, from: Health, to: Health) -> Self {
        let alert = Alert { body_template: body_template.into(), ..alert_with("test", spec) };
        let mut notification = Notification::example(&check("shop"), from, to, 1, Timestamp::UNIX_EPOCH);
        if to == Health::Down {
            notification.votes = vec![vote("a", Outcome::fail(HOSTILE_DETAIL))];
        }
        let (message, error) = compose(&alert, "id".into(), vec![notification.into()], &SenderInfo::default());
        assert_eq!(error, None);
        Self { alert, message }
    }

    pub fn outgoing(&self) -> Outgoing<'_> {
        Outgoing::new(channel_of(&self.alert), &self.message)
    }
}

#[test]
fn every_channel_gets_the_values_of_a_template_escaped_exactly_once() {
    for kind in AlertKind::VALUES {
        let sample = Sample::outage(ChannelSpec::new(*kind), r#""{{.Snapshot.Detail}}""#);
        let escaped = channel_of(&sample.alert).escape_text(HOSTILE_DETAIL);
        assert_eq!(sample.outgoing().body(), format!("\"{escaped}\""), "{kind}");
    }
}

#[test]
fn a_recovery_does_not_carry_the_failure_of_a_dissenting_node_as_its_detail() {
    let mut recovery = Notification::example(&check("shop"), Health::Down, Health::Up, 2, Timestamp::UNIX_EPOCH);
    recovery.votes.push(vote("c", Outcome::fail("status 503")));
    let recovery = Arc::new(recovery);
    for kind in AlertKind::VALUES {
        for template in ["", r#""[{{.Snapshot.Detail}}]""#] {
            let alert = Alert { body_template: template.into(), ..alert_with("test", ChannelSpec::new(*kind)) };
            let (message, _) = compose(&alert, "id".into(), vec![recovery.clone()], &SenderInfo::default());
            assert!(!message.body.contains("503"), "{kind}: {}", message.body);
            assert_eq!(message.json_fields(&recovery)["detail"], "");
        }
    }
    assert_eq!(recovery.vote_count().to_string(), "2/3 OK");
}

fn acknowledgement_of_shop() -> Arc<Notification> {
    let at = Timestamp::UNIX_EPOCH;
    let acknowledgement = Acknowledgement { by: actor("alice"), at, until: None, note: "on it".into() };
    let outage = Notification::example(&check("shop"), Health::Down, Health::Down, 1, at);
    Notification { cause: Cause::Acknowledged, acknowledgement: Some(acknowledgement.into()), ..outage }.into()
}

#[test]
fn only_a_template_that_knows_of_acknowledgements_renders_one() {
    let body_of = |template: &str| {
        let alert = Alert { body_template: template.into(), ..alert("chat") };
        compose(&alert, "id".into(), vec![acknowledgement_of_shop()], &SenderInfo::default()).0.body
    };
    let default = body_of(r#"{{if eq .Verb "DOWN"}}broken{{else}}fixed{{end}}"#);
    assert!(default.contains("\nIncident:   00000000, acknowledged by alice on a: on it\n"), "{default}");
    assert_eq!(
        body_of("{{.Verb}} {{.IncidentID}} {{.Acknowledged}} {{.AcknowledgedBy}} {{.AcknowledgedNote}}"),
        "ACKNOWLEDGED 00000000 true alice on it"
    );
}

#[test]
fn a_digest_counts_acknowledgements_and_says_who_made_them() {
    let (digest, _) = compose(&alert("chat"), "id".into(), vec![acknowledgement_of_shop(); 2], &SenderInfo::default());
    assert_eq!(digest.subject, "[quptime] 2 checks: 2 ACKNOWLEDGED");
    assert!(digest.body.contains("ACKNOWLEDGED shop: by alice on a: on it\n"));
}
