//! The subject and the body of a message whose alert has no template, and of every digest.

use std::{cmp::Reverse, fmt::Write};

use super::{Message, common_causes};
use crate::{
    engine::outbox::summary,
    model::{
        Cause, Check, CheckKind, Dependents, Health, Item, Notification, ProbeSpec, SenderInfo, Source, Vote,
        text::{comma_list, format_timestamp, one_line, shell_word, shorten},
    },
};

/// The limit for each of the details in a line of a digest.
const MAX_DIGEST_DETAIL_CHARS: usize = 120;

/// How messages refer to one kind of check.
struct KindWords {
    in_subject: &'static str,
    in_sentence: &'static str,
    target_label: &'static str,
}

impl KindWords {
    fn of(kind: CheckKind) -> Self {
        let (in_subject, in_sentence, target_label) = match kind {
            CheckKind::Http => ("HTTP", "HTTP endpoint", "URL"),
            CheckKind::Tcp => ("TCP", "TCP service", "Endpoint"),
            CheckKind::Icmp => ("Ping", "host", "Host"),
            CheckKind::Tls => ("TLS cert", "TLS certificate", "Host"),
            CheckKind::Dns => ("DNS", "DNS record", "Target"),
            CheckKind::Grpc => ("gRPC", "gRPC service", "Endpoint"),
            CheckKind::Domain => ("Domain", "domain registration", "Domain"),
            CheckKind::Push => ("Job", "job", "Expected"),
            CheckKind::Websocket => ("WebSocket", "WebSocket endpoint", "URL"),
            CheckKind::Udp => ("UDP", "UDP service", "Endpoint"),
            CheckKind::Postgres => ("PostgreSQL", "PostgreSQL database", "Endpoint"),
            CheckKind::Mysql => ("MySQL", "MySQL database", "Endpoint"),
            CheckKind::Redis => ("Redis", "Redis server", "Endpoint"),
        };
        Self { in_subject, in_sentence, target_label }
    }
}

/// As in `[quptime] HTTP DOWN — shop (https://shop.example/)`.
pub fn subject(notification: &Notification, sender: &SenderInfo) -> String {
    let prefix = prefix(sender);
    let event = notification.event();
    match &notification.source {
        Source::Check(check) => {
            format!("{prefix} {} {event} — {} ({})", KindWords::of(check.kind()).in_subject, check.name, check.target)
        }
        Source::Problem(problem) if notification.is_firing() => format!("{prefix} {event} — {}", problem.title),
        Source::Problem(problem) => format!("{prefix} {event} — was: {}", problem.title),
    }
}

fn prefix(sender: &SenderInfo) -> String {
    if sender.cluster_name.is_empty() { "[quptime]".into() } else { format!("[quptime {}]", sender.cluster_name) }
}

/// A sentence, a blank line, and a table of `Label: value` lines.
pub fn body(notification: &Notification, sender: &SenderInfo) -> String {
    let source = &notification.source;
    let is_tls = source.check().is_some_and(|check| check.kind() == CheckKind::Tls);
    let mut table = Table { text: String::new(), label_width: if is_tls { 12 } else { 11 } };

    if let Some(check) = source.check() {
        add_options(&mut table, check);
    }
    table.add(if is_tls { "Cert state" } else { "Detail" }, &notification.vote_count().detail);
    table.add("Diagnosis", &notification.diagnosis);
    if !notification.duration().0.is_zero() {
        table.add("Duration", &notification.duration().to_string());
    }
    table.add("Suppresses", &dependents(&notification.dependents));
    if let Some(check) = source.check() {
        table.add("Previous", notification.from.word());
        if check.kind() != CheckKind::Push {
            add_votes(&mut table, notification);
        }
    }
    table.add("Labels", &comma_list(source.labels().iter().map(|(name, value)| format!("{name}={value}"))));
    table.add("Incident", &incident(notification));
    table.add("Link", &sender.link(source).unwrap_or_default());
    table.add("Ack link", &sender.ack_link(notification).unwrap_or_default());
    table.add("Master", &sender.node);
    table.add("When", &format_timestamp(notification.at));
    for (name, value) in source.annotations() {
        table.add(name, value);
    }
    format!("{}\n\n{}", opening_sentence(notification), table.text)
}

/// Lines of `Label: value`, with the values aligned.
struct Table {
    text: String,
    label_width: usize,
}

impl Table {
    /// Adds a line, unless `value` is empty.
    fn add(&mut self, label: &str, value: &str) {
        if !value.is_empty() {
            let width = self.label_width;
            let _ = writeln!(self.text, "{:<width$} {}", format!("{label}:"), one_line(value));
        }
    }
}

fn opening_sentence(notification: &Notification) -> String {
    match &notification.source {
        Source::Check(check) => {
            format!(
                "The {} \"{}\" {}.",
                KindWords::of(check.kind()).in_sentence,
                check.name,
                what_happened(notification)
            )
        }
        Source::Problem(problem) if notification.is_firing() => format!("qu itself has a problem: {}.", problem.title),
        Source::Problem(problem) => format!("This problem is resolved: {}.", problem.title),
    }
}

fn what_happened(notification: &Notification) -> String {
    match notification.cause {
        Cause::Removed => "was removed, which closes its incident".into(),
        Cause::Suspended => "was disabled, which closes its incident".into(),
        Cause::Rerouted => "no longer reports here, which closes its incident".into(),
        Cause::Reminder if has_improved(notification) => {
            "has not recovered yet, but fewer of its probes fail now".into()
        }
        Cause::Reminder => format!("is still {}", notification.to),
        Cause::Acknowledged => format!("is still {}, and someone is handling it", notification.to),
        Cause::Change if !notification.is_firing() && notification.last_notified != Health::Up => {
            "has recovered".into()
        }
        Cause::Change => format!("is {}", notification.to),
    }
}

/// Whether a partial outage that was notified as down is only degraded by now, which is not notified by itself.
fn has_improved(notification: &Notification) -> bool {
    let is_down = |vote: &Vote| vote.outcome.health() == Health::Down;
    notification.to == Health::Down
        && notification.vote_count().is_of_failure_rates()
        && !notification.votes.iter().any(is_down)
}

/// The incident's id, and who has acknowledged it or else how to.
fn incident(notification: &Notification) -> String {
    let Some(id) = notification.incident.id else { return String::new() };
    match &notification.acknowledgement {
        Some(acknowledgement) => format!("{id}, acknowledged {acknowledgement}"),
        None if notification.is_firing()
            && let Some((namespace, name)) = notification.source.check().and_then(|check| check.resource()) =>
        {
            format!("{id} (to acknowledge: kubectl qu ack {name} -n {namespace})")
        }
        // By the time of a reminder, the check may have relapsed into an incident with another id.
        None if notification.cause == Cause::Reminder => {
            format!("{id} (to acknowledge: qu ack {})", shell_word(notification.source.name()))
        }
        None if notification.is_firing() => format!("{id} (to acknowledge: qu ack {id})"),
        None => id.to_string(),
    }
}

/// Adds the target, and the options that say what the check expects.
fn add_options(table: &mut Table, check: &Check) {
    table.add(KindWords::of(check.kind()).target_label, &check.target);
    if check.spec.http().expect_status.first() > 0 {
        table.add("Expected", &format!("status {}", check.spec.http().expect_status));
    }
    table.add("Body match", &check.spec.http().body_match);
    table.add("SNI", &check.spec.tls().server_name);
    if check.spec.tls().warn_days > 0 {
        table.add("Warn window", &format!("{} days", check.spec.tls().warn_days));
    }
    if let ProbeSpec::Domain(domain) = &*check.spec {
        table.add("Warn window", &format!("{} days", domain.warn_days));
    }
    table.add("Record", check.spec.dns().record.map_or("", |record| record.word()));
    table.add("Resolver", &check.spec.dns().resolver);
    table.add("Expected", &check.spec.dns().expect);
}

/// Adds the count of the votes, and each vote if they disagree.
fn add_votes(table: &mut Table, notification: &Notification) {
    let count = notification.vote_count();
    if count.is_of_failure_rates() {
        table.add("Reporters", &format!("{}/{} see failed probes", count.total - count.ok, count.total));
    } else if count.total > 0 {
        table.add("Reporters", &format!("{}/{} OK, {} failing", count.ok, count.total, count.total - count.ok));
    }
    let votes = &notification.votes;
    if votes.iter().any(|vote| vote.outcome.health() != notification.to) {
        table.add("Votes", &comma_list(votes.iter().map(|vote| format!("{} {}", vote.node, vote.outcome.health()))));
    }
}

/// As in `cart, search, and 12 more`.
fn dependents(Dependents { names, total }: &Dependents) -> String {
    match total.saturating_sub(names.len()) {
        0 => comma_list(names),
        more => format!("{}, and {more} more", comma_list(names)),
    }
}

/// As in `[quptime] 13 checks: 12 DOWN, 1 RECOVERED`.
pub fn digest_subject(message: &Message) -> String {
    format!("{} {} checks: {}", prefix(&message.sender), message.notifications.len(), summary(&message.notifications))
}

/// The common causes, and then one line for each notification.
///
/// The worst come first and the subject has the counts, so a channel may cut it anywhere.
pub fn digest_body(message: &Message) -> String {
    let mut notifications: Vec<&Notification> = message.notifications.iter().map(|shared| &**shared).collect();
    notifications.sort_by_key(|&Notification { to, source, .. }| (Reverse(*to), source.severity(), source.name()));
    let mut body = message.link().map(|link| format!("{link}\n\n")).unwrap_or_default();
    body += &common_causes::describe(&message.causes);
    for notification in notifications {
        let _ =
            writeln!(body, "{} {}: {}", notification.event(), notification.source.name(), digest_detail(notification));
    }
    body
}

fn digest_detail(notification: &Notification) -> String {
    if let (Cause::Acknowledged, Some(acknowledgement)) = (notification.cause, &notification.acknowledgement) {
        return shorten(&acknowledgement.to_string(), MAX_DIGEST_DETAIL_CHARS);
    }
    let mut detail = if notification.is_firing() {
        shorten(&notification.vote_count().detail, MAX_DIGEST_DETAIL_CHARS)
    } else {
        format!("after {}", notification.duration())
    };
    if !notification.diagnosis.is_empty() {
        let _ = write!(detail, "; {}", shorten(&notification.diagnosis, MAX_DIGEST_DETAIL_CHARS));
    }
    let Dependents { names, total } = &notification.dependents;
    if *total > 0 {
        let _ = write!(detail, "; suppresses {total}: {}", shorten(&comma_list(names), MAX_DIGEST_DETAIL_CHARS));
    }
    detail
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::{
        fixtures::{check, vote},
        model::{Incident, Outcome, ProblemSummary},
    };

    fn sender() -> SenderInfo {
        SenderInfo { node: "a".into(), external_url: Some("http://qu.test/".into()), ..SenderInfo::default() }
    }

    #[test]
    fn a_problem_has_no_target_no_votes_and_no_page_of_its_own() {
        let at = Timestamp::UNIX_EPOCH;
        let problem = ProblemSummary { slug: "peer/b".into(), title: "node b is dead".into() };
        let incident = Incident { id: None, key: "key".into(), started_at: at, opened_as: problem.into() };
        let votes = vec![vote("qu", Outcome::fail("no heartbeat"))];

        let raised = Notification::direct(incident.clone(), Health::Up, Health::Down, votes, at);
        assert_eq!(subject(&raised, &sender()), "[quptime] DOWN — node b is dead");
        let expected = "qu itself has a problem: node b is dead.\n\nDetail:     no heartbeat\n\
            Link:       http://qu.test/\nMaster:     a\nWhen:       1970-01-01T00:00:00Z\n";
        assert_eq!(body(&raised, &sender()), expected);

        let resolved = Notification::direct(incident, Health::Down, Health::Up, Vec::new(), at);
        assert_eq!(subject(&resolved, &sender()), "[quptime] RECOVERED — was: node b is dead");
        assert!(body(&resolved, &sender()).starts_with("This problem is resolved: node b is dead.\n"));
    }

    #[test]
    fn the_dependents_of_an_outage_are_named_and_counted() {
        let outage = Notification {
            dependents: Dependents { names: vec!["cart".into(), "search".into()], total: 14 },
            ..Notification::example(&check("shop"), Health::Up, Health::Down, 0, Timestamp::UNIX_EPOCH)
        };
        assert!(body(&outage, &sender()).contains("\nSuppresses: cart, search, and 12 more\n"));
        assert_eq!(digest_detail(&outage), "; suppresses 14: cart, search");
    }
}
