//! The words of a message: the alert's templates, or else the defaults.

use std::{fmt::Write, sync::Arc};

use serde_json::{Value, json};

use super::{
    compose,
    layout::{escape_discord, escape_json, escape_slack, escape_telegram},
};
use crate::{
    engine::outbox::{FailureKind, SendFailure, summary},
    model::{
        Alert, AlertKind, Cause, CheckKind, Health, Invalid, Notification, SenderInfo, VoteView, invalid,
        template::Template,
        text::{comma_list, format_timestamp, one_line, shorten},
    },
};

const MAX_SUBJECT_CHARS: usize = 500;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Message {
    /// The same on every repeat, from whichever node.
    pub id: String,
    pub subject: String,
    pub body: String,
    /// The body is the user's own, with its values escaped for the channel. Chat shows it without the subject.
    pub has_custom_body: bool,
    pub notifications: Vec<Arc<Notification>>,
    pub sender: SenderInfo,
    /// For a channel that takes a batch of events: the letter about each.
    pub parts: Vec<Message>,
}

/// Writes the text of a blank letter. A template that fails gives way to the default; the fault comes with it.
pub(super) fn render(alert: &Alert, mut letter: Message) -> (Message, Option<Invalid>) {
    let occasion = &letter.sender.clone();
    let [event] = &letter.notifications.clone()[..] else {
        (letter.subject, letter.body) = (
            format!("{} {} checks: {}", prefix(occasion), letter.notifications.len(), summary(&letter.notifications)),
            digest(&letter),
        );
        let (mut alert, mut fault) = (alert.clone(), None);
        for event in
            letter.notifications.iter().filter(|_| alert.kind == AlertKind::Alertmanager).cloned().collect::<Vec<_>>()
        {
            let (part, its_fault) = compose(&alert, String::new(), vec![event], occasion);
            letter.parts.push(part);
            // One that runs into a limit would do so for each event.
            if its_fault.is_some() {
                (fault, alert.subject_template, alert.body_template) = (its_fault, String::new(), String::new());
            }
        }
        return (letter, fault);
    };
    let escape = match alert.kind {
        AlertKind::Discord => escape_discord,
        AlertKind::Slack => escape_slack,
        AlertKind::Telegram => escape_telegram,
        _ if alert.sends_json() => escape_json,
        _ => str::to_owned,
    };
    let mut fault = None;
    let mut render = |part: &str, source: &str, escape| {
        let template = Template::parse(Some(source).filter(|source| !source.is_empty())?);
        let rendered =
            match template.and_then(|template| Ok(template.render(occasion.template_context(event, escape))?)) {
                Ok(text) if text.trim().is_empty() => return None,
                Ok(text) if part == "body" => alert.validate_body(&text).map(|()| text),
                other => other,
            };
        rendered.map_err(|why| fault = Some(invalid!("the {part} template failed: {why}"))).ok()
    };
    let subject = render("subject", &alert.subject_template, str::to_owned).unwrap_or_else(|| subject(event, occasion));
    let own_body = render("body", &alert.body_template, escape);
    (letter.subject, letter.has_custom_body) = (shorten(&one_line(&subject), MAX_SUBJECT_CHARS), own_body.is_some());
    letter.body = own_body.unwrap_or_else(|| body(event, occasion));
    (letter, fault)
}

impl Message {
    pub fn worst_state(&self) -> Health {
        self.notifications.iter().map(|event| event.to).max().unwrap_or_default()
    }

    pub fn link(&self) -> Option<String> {
        match &self.notifications[..] {
            [only] => self.sender.link(&only.check),
            _ => self.sender.external_url.clone(),
        }
    }

    /// For a receiver that is a program.
    pub fn json_fields(&self, event: &Notification) -> Value {
        let Notification { check, incident, .. } = event;
        json!({
            "check": check.name,
            "check_type": if check.is_about_qu() { "qu" } else { check.kind.word() },
            "target": check.target,
            "state": event.to,
            "previous": event.from,
            "cause": event.cause,
            "detail": event.vote_count().detail,
            "severity": event.severity(),
            "incident": incident.key,
            "since": format_timestamp(incident.started_at),
            "duration_seconds": event.duration().0.as_secs(),
            "votes": event.votes.iter().map(VoteView::from).collect::<Vec<_>>(),
            "labels": check.labels,
            "annotations": check.annotations,
            "dependents": event.dependents.0,
            "cluster": self.sender.cluster_name,
            "link": self.sender.link(check),
            "test": event.is_test(),
        })
    }

    pub(super) fn is_not_single(&self) -> SendFailure {
        SendFailure::new(FailureKind::Temporary, "this channel takes one event at a time")
    }
}

fn prefix(SenderInfo { cluster_name, .. }: &SenderInfo) -> String {
    if cluster_name.is_empty() { "[quptime]".into() } else { format!("[quptime {cluster_name}]") }
}

/// Its name in a subject, its name in a sentence, and the label of its target.
fn words(kind: CheckKind) -> [&'static str; 3] {
    match kind {
        CheckKind::Http => ["HTTP", "HTTP endpoint", "URL"],
        CheckKind::Tcp => ["TCP", "TCP service", "Endpoint"],
        CheckKind::Icmp => ["Ping", "host", "Host"],
        CheckKind::Tls => ["TLS cert", "TLS certificate", "Host"],
        CheckKind::Dns => ["DNS", "DNS record", "Target"],
        CheckKind::Grpc => ["gRPC", "gRPC service", "Endpoint"],
        CheckKind::Push => ["Job", "job", "Expected"],
    }
}

fn subject(event: &Notification, occasion: &SenderInfo) -> String {
    let (prefix, check, verb) = (prefix(occasion), &event.check, event.verb());
    let still = if event.cause == Cause::Reminder { "still " } else { "" };
    match check.is_about_qu() {
        true => format!("{prefix} {still}{verb} — {}{}", if event.is_firing() { "" } else { "was: " }, check.name),
        false => format!("{prefix} {} {still}{verb} — {} ({})", words(check.kind)[0], check.name, check.target),
    }
}

fn news(event: &Notification) -> String {
    match (event.cause, event.verb()) {
        (Cause::Removed, _) => "was removed, which closes its incident".into(),
        (Cause::Suspended, _) => "was disabled, which closes its incident".into(),
        (Cause::Rerouted, _) => "no longer reports here, which closes its incident".into(),
        (Cause::Reminder, _) => format!("is still {}", event.to),
        (_, "RECOVERED") => "has recovered".into(),
        _ => format!("is {}", event.to),
    }
}

fn body(event: &Notification, occasion: &SenderInfo) -> String {
    let (Notification { check, from, at, dependents: (names, dependents), .. }, count) = (event, event.vote_count());
    let ([_, thing, target_label], is_tls) = (words(check.kind), check.kind == CheckKind::Tls);
    let only_if = |holds: bool, text: String| if holds { text } else { String::new() };
    let (is_probed, is_split) =
        (check.kind != CheckKind::Push, event.votes.iter().any(|vote| vote.outcome.health() != event.to));
    let more = only_if(*dependents > names.len(), format!(", and {} more", dependents - names.len()));
    let lines = [
        (target_label, check.target.clone()),
        ("Expected", only_if(check.expect_status.first() > 0, format!("status {}", check.expect_status))),
        ("Body match", check.body_match.clone()),
        ("SNI", check.tls_server_name.clone()),
        ("Warn window", only_if(check.tls_warn_days > 0, format!("{} days", check.tls_warn_days))),
        ("Record", check.dns_record.map(|record| record.to_string()).unwrap_or_default()),
        ("Resolver", check.dns_resolver.clone()),
        ("Expected", check.dns_expect.clone()),
        (if is_tls { "Cert state" } else { "Detail" }, count.detail.clone()),
        ("Duration", only_if(!event.duration().0.is_zero(), event.duration().to_string())),
        ("Holds back", comma_list(names) + &more),
        ("Previous", only_if(!check.is_about_qu(), from.to_string())),
        (
            "Reporters",
            only_if(
                is_probed && count.total > 0,
                format!("{}/{} OK, {} failing", count.ok, count.total, count.total - count.ok),
            ),
        ),
        (
            "Votes",
            only_if(
                is_probed && is_split,
                comma_list(event.votes.iter().map(|vote| format!("{} {}", vote.node, vote.outcome.health()))),
            ),
        ),
        ("Labels", comma_list(check.labels.iter().map(|(name, value)| format!("{name}={value}")))),
        ("Link", occasion.link(check).unwrap_or_default()),
        ("Master", occasion.node.clone()),
        ("When", format_timestamp(*at)),
    ];
    let mut body = match check.is_about_qu() {
        true => format!(
            "{}: {}.\n\n",
            if event.is_firing() { "qu itself is in trouble" } else { "This is over" },
            check.name
        ),
        false => format!("The {thing} \"{}\" {}.\n\n", check.name, news(event)),
    };
    let (notes, width) =
        (check.annotations.iter().map(|(name, value)| (name.as_str(), value.clone())), if is_tls { 12 } else { 11 });
    for (label, value) in lines.into_iter().chain(notes).filter(|(_, value)| !value.is_empty()) {
        let _ = writeln!(body, "{:<width$} {}", format!("{label}:"), one_line(&value));
    }
    body
}

/// The worst come first, and the counts are in the subject, so a channel may cut it anywhere.
fn digest(letter: &Message) -> String {
    let mut events: Vec<_> = letter.notifications.iter().collect();
    events.sort_by_key(|event| (std::cmp::Reverse(event.to), event.check.severity, &event.check.name));
    let mut body = letter.link().map(|link| format!("{link}\n\n")).unwrap_or_default();
    for event in events {
        let mut note = if event.is_firing() {
            shorten(&event.vote_count().detail, 120)
        } else {
            format!("after {}", event.duration())
        };
        if let (names, count @ 1..) = &event.dependents {
            let _ = write!(note, "; holds back {count}: {}", shorten(&comma_list(names), 120));
        }
        let still = if event.cause == Cause::Reminder { "still " } else { "" };
        let _ = writeln!(body, "{still}{} {}: {note}", event.verb(), event.check.name);
    }
    body
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::{alert, check, vote},
        model::{Check, Outcome},
    };

    fn event(from: Health, to: Health) -> Arc<Notification> {
        let mut check = Check { target: "http://me:hunter2@shop.test/".into(), ..check("shop") };
        check.annotations.insert("runbook".into(), "http://wiki.test/".into());
        let mut event = Notification::example(&check, from, to, 3, jiff::Timestamp::UNIX_EPOCH);
        if to == Health::Down {
            event.votes = vec![
                vote("a", Outcome::Pass),
                vote("b", Outcome::fail("<!channel> \"503\"")),
                vote("c", Outcome::fail("")),
            ];
        }
        event.into()
    }

    fn letter(kind: AlertKind, subject: &str, body: &str) -> (Message, Option<Invalid>) {
        let alert = Alert { kind, subject_template: subject.into(), body_template: body.into(), ..alert("chat") };
        compose(
            &alert,
            "id".into(),
            vec![event(Health::Up, Health::Down)],
            &SenderInfo { node: "a".into(), ..SenderInfo::default() },
        )
    }

    #[test]
    fn the_default_message_says_everything_but_the_password() {
        let (letter, fault) = letter(AlertKind::Smtp, "", "");
        assert_eq!((letter.subject.as_str(), fault), ("[quptime] HTTP DOWN — shop (http://***@shop.test/)", None));
        let expected = "The HTTP endpoint \"shop\" is down.\n\nURL:        http://***@shop.test/\nExpected:   status 200\n\
            Detail:     <!channel> \"503\"\nPrevious:   up\nReporters:  1/3 OK, 2 failing\nVotes:      a up, b down, c down\n\
            Master:     a\nWhen:       1970-01-01T00:00:00Z\nrunbook:    http://wiki.test/\n";
        assert_eq!(letter.body, expected);
    }

    #[test]
    fn a_digest_counts_in_its_subject_and_lists_the_worst_first() {
        let events =
            vec![event(Health::Down, Health::Up), event(Health::Up, Health::Down), event(Health::Up, Health::Down)];
        let (letter, _) = compose(
            &alert("chat"),
            "id".into(),
            events,
            &SenderInfo { cluster_name: "prod".into(), ..SenderInfo::default() },
        );
        assert_eq!(letter.subject, "[quptime prod] 3 checks: 2 DOWN, 1 RECOVERED");
        assert!(letter.body.starts_with("DOWN shop: ") && letter.body.ends_with("\nRECOVERED shop: after 4m30s\n"));
    }

    #[test]
    fn templates_see_the_documented_fields_and_a_subject_stays_one_line() {
        let body = "{{if eq .Verb \"DOWN\"}}{{.Snapshot.NotOK}}/{{.Snapshot.Reports}}{{end}} {{.Check.Interval}} {{.Check.AlertIDs}} \
            {{range .Votes}}{{.Node}}={{.OK}} {{end}}{{.Severity}} {{.Duration}} {{.Check.Annotations.runbook}}";
        let (letter, _) = letter(AlertKind::Smtp, "{{.Check.Name}}\r\nBcc: {{.VerbLower}}", body);
        assert_eq!(letter.subject, "shop Bcc: down");
        assert_eq!(letter.body, "2/3 30s [] a=true b=false c=false critical 0s http://wiki.test/");
    }

    #[test]
    fn a_templates_values_are_escaped_for_its_channel_and_its_own_words_are_not() {
        assert_eq!(
            letter(AlertKind::Slack, "", "<!here> {{.Snapshot.Detail}}").0.body,
            "<!here> &lt;!channel&gt; \"503\""
        );
        assert_eq!(letter(AlertKind::Webhook, "", r#"["{{.Snapshot.Detail}}"]"#).0.body, r#"["<!channel> \"503\""]"#);
        assert!(letter(AlertKind::Webhook, "", "[{{.Verb}}]").1.unwrap().0.contains("gives no JSON"));
    }

    #[test]
    fn a_part_that_fails_falls_back_alone() {
        let (letter, fault) = letter(AlertKind::Smtp, "{{.Verb}}", "{{index .Votes 7}}");
        assert_eq!((letter.subject.as_str(), letter.has_custom_body), ("DOWN", false));
        assert!(fault.unwrap().0.starts_with("the body template failed"));
    }
}
