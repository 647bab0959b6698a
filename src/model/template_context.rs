//! The data that a template sees. Its field names are interface, and `docs/` lists them.

use std::{collections::BTreeMap, rc::Rc};

use serde::{Deserialize, Serialize};
use url::Url;

use super::{Cause, Check, Labels, Notification, Source, Vote, template::Value, text::format_timestamp};

/// The node and the cluster that send a message.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SenderInfo {
    #[serde(rename = "sender")]
    pub node: String,
    /// Empty unless the cluster was given a name.
    pub cluster_name: String,
    /// Where users reach the web pages.
    pub external_url: Option<String>,
    /// The signed [`AckLink`](super::AckLink) of each notification of one message that has one, by its id.
    #[serde(skip)]
    pub ack_links: BTreeMap<u64, String>,
}

/// `url` as the base of relative links: with a slash at the end of its path, and nothing after that.
pub fn base_url(mut url: Url) -> Url {
    url.set_path(&format!("{}/", url.path().trim_end_matches('/')));
    url.set_query(None);
    url.set_fragment(None);
    url
}

impl SenderInfo {
    /// The URL of the page about `source`, if there is an external URL.
    pub fn link(&self, source: &Source) -> Option<String> {
        let mut url = Url::parse(self.external_url.as_ref()?).ok()?;
        if let Some(check) = source.check() {
            url.query_pairs_mut().append_pair("check", &check.name);
        }
        Some(url.into())
    }

    /// The URL at which a recipient can acknowledge the incident, if there is one to acknowledge.
    pub fn ack_link(&self, notification: &Notification) -> Option<String> {
        let signed = self.ack_links.get(&notification.id)?;
        Some(format!("{}acknowledge?link={signed}", base_url(Url::parse(self.external_url.as_ref()?).ok()?)))
    }

    /// The value of `.` in a template about `notification`.
    ///
    /// Every string in it has passed through `escape`, so that a template cannot forget to escape one.
    pub fn template_context(&self, notification: &Notification, escape: &dyn Fn(&str) -> String) -> Value {
        let values = Values { escape };
        let check = notification.source.to_check();
        let acknowledgement = notification.acknowledgement.as_deref();
        object([
            ("Verb", values.text(notification.verb())),
            ("VerbLower", values.text(notification.verb().to_lowercase())),
            ("From", values.text(notification.from)),
            ("To", values.text(notification.to)),
            ("NodeID", values.text(&self.node)),
            ("When", values.text(format_timestamp(notification.at))),
            ("Check", values.check(&check)),
            ("Snapshot", values.snapshot(&check, notification)),
            ("Since", values.text(format_timestamp(notification.incident.started_at))),
            ("Duration", notification.duration().into()),
            ("Reminder", Value::Bool(notification.cause == Cause::Reminder)),
            ("Severity", values.text(notification.severity())),
            ("Votes", Value::List(notification.votes.iter().map(|vote| values.vote(vote)).collect())),
            ("Dependents", values.list(&notification.dependents.names)),
            ("Cluster", values.text(&self.cluster_name)),
            ("Link", values.text(self.link(&notification.source).unwrap_or_default())),
            ("AckLink", values.optional(self.ack_link(notification))),
            ("IncidentID", values.optional(notification.incident.id)),
            ("Diagnosis", values.text(&notification.diagnosis)),
            ("Acknowledged", Value::Bool(acknowledgement.is_some())),
            ("AcknowledgedBy", values.optional(acknowledgement.map(|it| &it.by.name))),
            ("AcknowledgedNote", values.optional(acknowledgement.map(|it| &it.note))),
            ("AcknowledgedUntil", values.optional(acknowledgement.and_then(|it| it.until).map(format_timestamp))),
        ])
    }
}

/// Builds template values, and escapes every string on the way.
struct Values<'a> {
    escape: &'a dyn Fn(&str) -> String,
}

impl Values<'_> {
    fn text(&self, value: impl ToString) -> Value {
        (self.escape)(&value.to_string()).into()
    }

    /// The empty string if there is no value.
    fn optional(&self, value: Option<impl ToString>) -> Value {
        self.text(value.map(|value| value.to_string()).unwrap_or_default())
    }

    fn list(&self, items: &[String]) -> Value {
        Value::List(items.iter().map(|item| self.text(item)).collect())
    }

    fn map(&self, entries: &Labels) -> Value {
        Value::Map(Rc::new(entries.iter().map(|(name, value)| ((self.escape)(name), self.text(value))).collect()))
    }

    /// `.Check`
    fn check(&self, check: &Check) -> Value {
        object([
            ("ID", self.text(&check.id)),
            ("Name", self.text(&check.name)),
            ("Type", self.text(check.kind())),
            ("Target", self.text(&check.target)),
            ("Interval", check.interval.into()),
            ("Timeout", check.timeout.into()),
            ("ExpectStatus", number(check.spec.http().expect_status.first().into())),
            ("BodyMatch", self.text(&check.spec.http().body_match)),
            ("TLSWarnDays", number(check.spec.tls().warn_days.into())),
            ("TLSServerName", self.text(&check.spec.tls().server_name)),
            ("DNSRecord", self.text(check.spec.dns().record.map_or("", |record| record.word()))),
            ("DNSResolver", self.text(&check.spec.dns().resolver)),
            ("DNSExpect", self.text(&check.spec.dns().expect)),
            ("Disabled", Value::Bool(check.disabled)),
            ("AlertIDs", self.list(&check.alert_ids)),
            ("SuppressAlertIDs", self.list(&check.suppress_alert_ids)),
            ("Resolvers", self.list(&check.resolvers)),
            ("Labels", self.map(&check.labels)),
            ("Annotations", self.map(&check.annotations)),
        ])
    }

    /// `.Snapshot`
    fn snapshot(&self, check: &Check, notification: &Notification) -> Value {
        let count = notification.vote_count();
        object([
            ("CheckID", self.text(&check.id)),
            ("State", self.text(notification.to)),
            ("Reports", number(count.total)),
            ("OKCount", number(count.ok)),
            ("NotOK", number(count.total - count.ok)),
            ("Detail", self.text(&count.detail)),
            ("UpdateAt", Value::Time(notification.at)),
        ])
    }

    /// An element of `.Votes`
    fn vote(&self, vote: &Vote) -> Value {
        let health = vote.outcome.health();
        object([
            ("Node", self.text(&vote.node)),
            ("Location", self.text(vote.location.clone().unwrap_or_default())),
            ("State", self.text(health)),
            ("OK", Value::Bool(vote.is_ok())),
            ("Detail", self.text(vote.outcome.detail())),
        ])
    }
}

fn number(number: usize) -> Value {
    Value::Int(number as i64)
}

fn object<const N: usize>(fields: [(&'static str, Value); N]) -> Value {
    Value::Object(fields.into())
}
