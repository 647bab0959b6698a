//! What a template sees of a notification.

use url::Url;

use super::{Cause, Check, Health, Labels, Notification, Vote, template::Value, text::format_timestamp};

/// Who is sending.
#[derive(Debug, Clone, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct SenderInfo {
    #[serde(rename = "sender")]
    pub node: String,
    /// Empty unless it was given one.
    pub cluster_name: String,
    pub external_url: Option<String>,
}

impl SenderInfo {
    pub fn link(&self, check: &Check) -> Option<String> {
        let mut url = Url::parse(self.external_url.as_ref()?).ok()?;
        if !check.is_about_qu() {
            url.query_pairs_mut().append_pair("check", &check.name);
        }
        Some(url.into())
    }

    /// Every text goes through `escape`, so that a template cannot forget it.
    pub fn template_context(&self, notification: &Notification, escape: fn(&str) -> String) -> Value {
        let (Notification { check, from, to, at, votes, .. }, count) = (notification, notification.vote_count());
        let text = |value: &dyn ToString| Value::from(escape(&value.to_string()));
        let list = |items: &[String]| Value::List(items.iter().map(|item| text(item)).collect());
        let map = |entries: &Labels| {
            Value::Map(std::rc::Rc::new(entries.iter().map(|(name, value)| (escape(name), text(value))).collect()))
        };
        let number = |number: usize| Value::Int(number as i64);
        let vote = |Vote { node, location, outcome }: &Vote| {
            object([
                ("Node", text(node)),
                ("Location", text(&location.clone().unwrap_or_default())),
                ("State", text(&outcome.health())),
                ("OK", Value::Bool(matches!(outcome.health(), Health::Up | Health::Degraded))),
                ("Detail", text(&outcome.detail())),
            ])
        };
        let check_fields = object([
            ("ID", text(&check.id)),
            ("Name", text(&check.name)),
            ("Type", text(&check.kind)),
            ("Target", text(&check.target)),
            ("Interval", check.interval.into()),
            ("Timeout", check.timeout.into()),
            ("ExpectStatus", number(check.expect_status.first().into())),
            ("BodyMatch", text(&check.body_match)),
            ("TLSWarnDays", number(check.tls_warn_days.into())),
            ("TLSServerName", text(&check.tls_server_name)),
            ("DNSRecord", text(&check.dns_record.map_or("", |record| record.word()))),
            ("DNSResolver", text(&check.dns_resolver)),
            ("DNSExpect", text(&check.dns_expect)),
            ("Disabled", Value::Bool(check.disabled)),
            ("AlertIDs", list(&check.alert_ids)),
            ("SuppressAlertIDs", list(&check.suppress_alert_ids)),
            ("Resolvers", list(&check.resolvers)),
            ("Labels", map(&check.labels)),
            ("Annotations", map(&check.annotations)),
        ]);
        let snapshot = object([
            ("CheckID", text(&check.id)),
            ("State", text(to)),
            ("Reports", number(count.total)),
            ("OKCount", number(count.ok)),
            ("NotOK", number(count.total - count.ok)),
            ("Detail", text(&count.detail)),
            ("UpdateAt", Value::Time(*at)),
        ]);
        object([
            ("Verb", text(&notification.verb())),
            ("VerbLower", text(&notification.verb().to_lowercase())),
            ("From", text(from)),
            ("To", text(to)),
            ("NodeID", text(&self.node)),
            ("When", text(&format_timestamp(*at))),
            ("Check", check_fields),
            ("Snapshot", snapshot),
            ("Since", text(&format_timestamp(notification.incident.started_at))),
            ("Duration", notification.duration().into()),
            ("Reminder", Value::Bool(notification.cause == Cause::Reminder)),
            ("Severity", text(&notification.severity())),
            ("Votes", Value::List(votes.iter().map(vote).collect())),
            ("Dependents", list(&notification.dependents.0)),
            ("Cluster", text(&self.cluster_name)),
            ("Link", text(&self.link(check).unwrap_or_default())),
        ])
    }
}

fn object<const N: usize>(fields: [(&'static str, Value); N]) -> Value {
    Value::Object(fields.into())
}
