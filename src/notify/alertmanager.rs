//! Alertmanager's API v2. An alert is known there by its labels, and ends by itself unless it is sent again.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use url::Url;

use super::{
    Message,
    http::{HttpClient, append_path},
};
use crate::{
    engine::outbox::SendResult,
    model::{Alert, Health, Notification, Severity},
};

/// Four refreshes, which leaves room for an election.
const ALERT_TTL: SignedDuration = SignedDuration::from_mins(4);

/// Replicas do not share alerts, so each is sent everything. One that takes it is enough.
pub async fn send(post: &HttpClient, replicas: &[Url], alert: &Alert, letter: &Message) -> SendResult {
    let mut alerts = Vec::new();
    for (event, own) in letter.notifications.iter().zip(letter.parts.iter().chain([letter])) {
        if event.last_notified > Health::Up && event.last_notified != event.to {
            alerts.push(entry(own, event, event.last_notified, Timestamp::now()));
        }
        alerts.extend(event.is_firing().then(|| entry(own, event, event.to, Timestamp::now() + ALERT_TTL)));
    }
    let send_to = async |replica: &Url| {
        let mut request = post.post(append_path(replica.clone(), "/api/v2/alerts")).json(&alerts);
        if !alert.alertmanager_token.is_empty() {
            request = request.bearer_auth(alert.alertmanager_token.expose());
        }
        post.send("Alertmanager", request).await?.result()
    };
    let failures: Vec<_> = join_all(replicas.iter().map(send_to)).await.into_iter().filter_map(Result::err).collect();
    match failures.first() {
        Some(first) if failures.len() == replicas.len() => Err(first.clone()),
        Some(first) => Ok(format!("{} of {} replicas missed it: {first}", failures.len(), replicas.len())),
        None => Ok(String::new()),
    }
}

fn entry(letter: &Message, event: &Notification, state: Health, ends: Timestamp) -> Value {
    let opened_as = &event.incident.opened_as.to_check();
    let (name, severity) = match state {
        _ if event.source.is_problem() => ("QuInTrouble", opened_as.severity),
        Health::Degraded => ("UptimeCheckDegraded", opened_as.severity.max(Severity::Warning)),
        _ => ("UptimeCheckDown", opened_as.severity),
    };
    let (mut labels, mut notes) = (with_plain_names(&opened_as.labels), with_plain_names(event.source.annotations()));
    let own = [
        ("alertname", name),
        ("check", &opened_as.name),
        ("severity", severity.word()),
        ("cluster", &letter.sender.cluster_name),
    ];
    labels.extend(
        own.into_iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| (name.into(), value.into())),
    );
    labels.extend(
        crate::model::Item::resource(&**opened_as).map(|(namespace, _)| ("namespace".into(), namespace.into())),
    );
    notes.entry("summary".into()).or_insert(letter.subject.clone());
    notes.entry("description".into()).or_insert(letter.body.clone());
    notes.extend([("target".into(), event.source.target().into()), ("votes".into(), event.vote_count().to_string())]);
    // The clock that dated its start may have been ahead of this one.
    let starts = event.incident.started_at.min(Timestamp::now()).min(ends);
    json!({ "labels": labels, "annotations": notes, "startsAt": starts, "endsAt": ends, "generatorURL": letter.link() })
}

/// Before version 0.27, Alertmanager refuses any other.
fn with_plain_names(entries: &BTreeMap<String, String>) -> BTreeMap<String, String> {
    let plain = |name: &String| {
        let name = name.replace(|character: char| !character.is_ascii_alphanumeric(), "_");
        if name.starts_with(|first: char| first.is_ascii_digit()) { format!("_{name}") } else { name }
    };
    entries.iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| (plain(name), value.clone())).collect()
}
