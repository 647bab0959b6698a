//! Alertmanager's API v2. It identifies an alert by its labels, and resolves one that is not sent again in time.

use futures_util::future::join_all;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use url::Url;

use super::{
    Message,
    channel::{Channel, Outgoing, Transport},
    http::append_path,
};
use crate::{
    engine::outbox::{SendFailure, SendResult},
    model::{
        Health, Item, Labels, NAMESPACE_LABEL, Notification, Severity, Source,
        alert::{AlertmanagerSpec, Destination},
    },
};

/// How long a firing alert lasts without a refresh. It is four refresh intervals, which leaves time for a leader
/// election.
const ALERT_TTL: SignedDuration = SignedDuration::from_mins(4);

impl Channel for AlertmanagerSpec {
    /// Labels and annotations are plain data. Alertmanager's own templates decide how its receivers show them.
    fn escape(&self, text: &str) -> String {
        text.to_owned()
    }

    /// Replicas do not share alerts, so each is sent everything. The send succeeds if any of them accepts it.
    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let replicas = self.urls()?;
        let alerts = alerts(message.unescaped(), Timestamp::now());
        let request_to = |replica: &Url| {
            let request = http.post(append_path(replica.clone(), "/api/v2/alerts")).json(&alerts);
            if self.token.is_empty() { request } else { request.bearer_auth(self.token.expose()) }
        };
        let sends: Vec<_> = replicas.iter().map(|replica| http.send("Alertmanager", request_to(replica))).collect();
        let responses = join_all(sends).await;
        let failures: Vec<SendFailure> = responses
            .into_iter()
            .filter_map(|response| response.and_then(|response| response.result()).err())
            .collect();
        match failures.first() {
            None => Ok(String::new()),
            Some(first) if failures.len() == replicas.len() => Err(first.clone()),
            Some(first) => Ok(format!("{} of {} replicas missed it: {first}", failures.len(), replicas.len())),
        }
    }
}

/// The alerts to post. Degraded and down have different labels, so a change ends one alert and may start another.
fn alerts(message: &Message, now: Timestamp) -> Vec<Value> {
    let parts = if message.parts.is_empty() { std::slice::from_ref(message) } else { &message.parts[..] };
    let mut alerts = Vec::new();
    for (notification, part) in message.notifications.iter().zip(parts) {
        let mut add = |state, ends_at: Timestamp| {
            alerts.push(json!({
                "labels": labels(part, &notification.incident.opened_as, state),
                "annotations": annotations(part, notification),
                // The clock that dated the start may have been ahead of this one.
                "startsAt": notification.incident.started_at.min(now),
                "endsAt": ends_at,
                "generatorURL": part.link(),
            }));
        };
        if notification.last_notified > Health::Up && notification.last_notified != notification.to {
            add(notification.last_notified, now);
        }
        if notification.is_firing() {
            add(notification.to, now + ALERT_TTL);
        }
    }
    alerts
}

/// The labels that identify an alert. They come from the start of the incident, so that editing the check keeps them.
fn labels(message: &Message, opened_as: &Source, state: Health) -> Labels {
    let (alert_name, severity) = match (opened_as, state) {
        (Source::Problem(_), _) => ("QuInTrouble", opened_as.severity()),
        (Source::Check(check), Health::Degraded) => ("UptimeCheckDegraded", check.severity.max(Severity::Warning)),
        (Source::Check(check), _) => ("UptimeCheckDown", check.severity),
    };
    // A tenant of the API chooses its other labels, but not this one.
    let of_tenant = opened_as.labels().get(NAMESPACE_LABEL).map_or("", String::as_str);
    let namespace = opened_as.check().and_then(Item::resource).map_or(of_tenant, |(namespace, _)| namespace);
    let mut labels = with_legacy_names(opened_as.labels());
    for (name, value) in [
        ("alertname", alert_name),
        ("check", opened_as.name()),
        ("severity", severity.word()),
        ("cluster", &message.sender.cluster_name),
        ("namespace", namespace),
    ] {
        if !value.is_empty() {
            labels.insert(name.into(), value.into());
        }
    }
    labels
}

fn annotations(message: &Message, notification: &Notification) -> Labels {
    let mut annotations = with_legacy_names(notification.source.annotations());
    annotations.entry("summary".into()).or_insert_with(|| message.subject.clone());
    annotations.entry("description".into()).or_insert_with(|| message.body.clone());
    annotations.insert("target".into(), notification.source.target().into());
    annotations.insert("votes".into(), notification.vote_count().to_string());
    if !notification.diagnosis.is_empty() {
        annotations.insert("diagnosis".into(), notification.diagnosis.clone());
    }
    annotations.extend(notification.incident.id.map(|id| ("incident_id".into(), id.to_string())));
    annotations.extend(notification.acknowledgement.iter().map(|it| ("acknowledged".into(), it.to_string())));
    annotations
}

/// Drops empty values, and rewrites names to match `[a-zA-Z_][a-zA-Z0-9_]*`, as Alertmanager requires before 0.27.
fn with_legacy_names(entries: &Labels) -> Labels {
    let legacy_name = |name: &str| {
        let name = name.replace(|character: char| !character.is_ascii_alphanumeric(), "_");
        if name.starts_with(|first: char| first.is_ascii_digit()) { format!("_{name}") } else { name }
    };
    let non_empty = entries.iter().filter(|(_, value)| !value.is_empty());
    non_empty.map(|(name, value)| (legacy_name(name), value.clone())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{model::ChannelSpec, notify::tests::Sample};

    #[test]
    fn a_change_from_degraded_to_down_ends_one_alert_and_starts_another() {
        let spec = ChannelSpec::Alertmanager(AlertmanagerSpec::default());
        let sample = Sample::change(spec, "", Health::Degraded, Health::Down);
        let alerts = alerts(sample.outgoing().unescaped(), Timestamp::UNIX_EPOCH);
        let seen = Vec::from_iter(alerts.iter().map(|alert| [&alert["labels"]["alertname"], &alert["endsAt"]]));
        assert_eq!(
            seen,
            [["UptimeCheckDegraded", "1970-01-01T00:00:00Z"], ["UptimeCheckDown", "1970-01-01T00:04:00Z"]]
        );
    }

    #[test]
    fn label_names_are_rewritten_for_old_versions() {
        let labels = [("app.test/name", "shop"), ("2fa", "on"), ("empty", "")];
        let labels = labels.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
        assert_eq!(Vec::from_iter(with_legacy_names(&labels).into_keys()), ["_2fa", "app_test_name"]);
    }
}
