//! A sample message for the unit tests of the channels, and a test that holds for all of them.

use jiff::Timestamp;

use super::{Message, channel::Outgoing, channel_of, compose};
use crate::{
    fixtures::{alert_with, check, vote},
    model::{Alert, AlertKind, ChannelSpec, Health, Notification, Outcome, SenderInfo},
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
