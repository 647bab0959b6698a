//! The words of a message: the alert's templates, or else the defaults.

use std::{collections::HashMap, fmt::Write};

use crate::{
    model::{
        Alert, CheckKind, Health, Invalid, NodeId, invalid, redact,
        template::{Template, Value},
        text::{one_line, shorten, whole_seconds},
    },
    outbox::Notification,
};

const LONGEST_SUBJECT: usize = 500;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Letter {
    /// The same on every repeat, from whichever node.
    pub id: String,
    pub subject: String,
    pub body: String,
    /// The body is the user's own, and chat shows it without the subject.
    pub has_own_body: bool,
}

pub struct Occasion<'a> {
    pub id: String,
    pub notification: &'a Notification,
    pub sender: &'a NodeId,
}

/// A template that fails gives way to the default, so that the alert still goes out; the fault comes with it.
pub fn compose(alert: &Alert, occasion: &Occasion<'_>) -> (Letter, Option<Invalid>) {
    let mut fault = None;
    let mut render = |part: &str, source: &str| {
        let rendered = Template::parse(Some(source).filter(|source| !source.is_empty())?)
            .and_then(|template| template.render(occasion.context()));
        let rendered = rendered.map_err(|why| fault = Some(invalid!("the {part} template failed: {why}")));
        rendered.ok().filter(|text| !text.trim().is_empty())
    };
    let subject = render("subject", &alert.subject_template).unwrap_or_else(|| occasion.default_subject());
    let body = render("body", &alert.body_template);
    let letter = Letter {
        id: occasion.id.clone(),
        subject: shorten(&one_line(&subject), LONGEST_SUBJECT),
        has_own_body: body.is_some(),
        body: body.unwrap_or_else(|| occasion.default_body()),
    };
    (letter, fault)
}

impl Occasion<'_> {
    fn verb(&self) -> &'static str {
        match (self.notification.from, self.notification.to) {
            (_, Health::Down) => "DOWN",
            (Health::Down, _) => "RECOVERED",
            _ => "UP",
        }
    }

    fn default_subject(&self) -> String {
        let check = &self.notification.check;
        let kind = match check.kind {
            CheckKind::Tls => "TLS cert",
            CheckKind::Dns => "DNS",
            CheckKind::Grpc => "gRPC",
            CheckKind::Push => "Job",
            CheckKind::Http => "HTTP",
            CheckKind::Tcp => "TCP",
            CheckKind::Icmp => "Ping",
        };
        format!("[quptime] {kind} {} — {} ({})", self.verb(), check.name, check.shown_target())
    }

    fn default_body(&self) -> String {
        let Notification { check, from, count, at, .. } = self.notification;
        let (thing, target_label) = match check.kind {
            CheckKind::Http => ("HTTP endpoint", "URL"),
            CheckKind::Tcp => ("TCP service", "Endpoint"),
            CheckKind::Icmp => ("host", "Host"),
            CheckKind::Tls => ("TLS certificate", "Host"),
            CheckKind::Dns => ("DNS record", "Target"),
            CheckKind::Grpc => ("gRPC service", "Endpoint"),
            CheckKind::Push => ("job", "Expected"),
        };
        let news = if self.verb() == "RECOVERED" { "has" } else { "is" };
        let (is_tls, unless_zero) =
            (check.kind == CheckKind::Tls, |number: u16, text| if number == 0 { String::new() } else { text });
        let lines = [
            (target_label, check.shown_target()),
            ("Expected", unless_zero(check.expect_status.first(), format!("status {}", check.expect_status))),
            ("Body match", one_line(&check.body_match)),
            ("SNI", check.tls_server_name.clone()),
            ("Warn window", unless_zero(check.tls_warn_days, format!("{} days", check.tls_warn_days))),
            ("Record", check.dns_record.map(|record| record.to_string()).unwrap_or_default()),
            ("Resolver", check.dns_resolver.clone()),
            ("Expected", one_line(&check.dns_expect)),
            (if is_tls { "Cert state" } else { "Detail" }, count.detail.clone()),
            ("Previous", from.to_string()),
            ("Reporters", format!("{}/{} OK, {} failing", count.ok, count.total, count.total - count.ok)),
            ("Master", self.sender.to_string()),
            ("When", whole_seconds(*at)),
        ];
        let mut body = format!("The {thing} \"{}\" {news} {}.\n\n", check.name, self.verb().to_lowercase());
        let width = if is_tls || check.tls_warn_days > 0 { 13 } else { 12 };
        for (label, value) in lines.iter().filter(|(_, value)| !value.is_empty()) {
            let _ = writeln!(body, "{:<width$}{value}", format!("{label}:"));
        }
        body
    }

    fn context(&self) -> Value {
        let Notification { check, from, to, count, at, .. } = self.notification;
        let list = |items: &[String]| Value::Array(items.iter().map(Value::from).collect());
        let text = |value: &dyn ToString| Value::from(value.to_string());
        let check_fields = object([
            ("ID", text(&check.id)),
            ("Name", text(&check.name)),
            ("Type", text(&check.kind)),
            ("Target", text(&redact(&check.target))),
            ("Interval", text(&check.interval)),
            ("Timeout", text(&check.timeout)),
            ("ExpectStatus", i64::from(check.expect_status.first()).into()),
            ("BodyMatch", text(&check.body_match)),
            ("TLSWarnDays", i64::from(check.tls_warn_days).into()),
            ("TLSServerName", text(&check.tls_server_name)),
            ("DNSRecord", text(&check.dns_record.map_or("", |record| record.word()))),
            ("DNSResolver", text(&check.dns_resolver)),
            ("DNSExpect", text(&check.dns_expect)),
            ("Disabled", check.disabled.into()),
            ("AlertIDs", list(&check.alert_ids)),
            ("SuppressAlertIDs", list(&check.suppress_alert_ids)),
            ("Resolvers", list(&check.resolvers)),
        ]);
        let snapshot = object([
            ("CheckID", text(&check.id)),
            ("State", text(to)),
            ("Reports", (count.total as i64).into()),
            ("OKCount", (count.ok as i64).into()),
            ("NotOK", ((count.total - count.ok) as i64).into()),
            ("Detail", text(&count.detail)),
            ("UpdateAt", text(&at.strftime("%Y-%m-%d %H:%M:%S +0000 UTC"))),
        ]);
        object([
            ("Verb", text(&self.verb())),
            ("VerbLower", text(&self.verb().to_lowercase())),
            ("From", text(from)),
            ("To", text(to)),
            ("NodeID", text(self.sender)),
            ("When", text(&whole_seconds(*at))),
            ("Check", check_fields),
            ("Snapshot", snapshot),
        ])
    }
}

fn object<const N: usize>(fields: [(&str, Value); N]) -> Value {
    Value::Object(HashMap::from(fields.map(|(name, value)| (name.to_owned(), value))))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::{alert, check, node},
        model::{Check, Key, VoteCount},
    };

    fn letter(subject: &str, body: &str) -> (Letter, Option<Invalid>) {
        let notification = Notification {
            id: 1,
            check_key: Key(1),
            check: Check { target: "http://me:hunter2@shop.test/".into(), ..check("shop") }.into(),
            from: Health::Up,
            to: Health::Down,
            count: VoteCount { ok: 1, total: 3, detail: "status 503".into() },
            at: jiff::Timestamp::UNIX_EPOCH,
        };
        let alert = Alert { subject_template: subject.into(), body_template: body.into(), ..alert("chat") };
        compose(&alert, &Occasion { id: "id".into(), notification: &notification, sender: &node("a") })
    }

    #[test]
    fn the_default_message_says_everything_but_the_password() {
        let (letter, fault) = letter("", "");
        assert_eq!((letter.subject.as_str(), fault), ("[quptime] HTTP DOWN — shop (http://***@shop.test/)", None));
        let expected = "The HTTP endpoint \"shop\" is down.\n\nURL:        http://***@shop.test/\nExpected:   status 200\n\
            Detail:     status 503\nPrevious:   up\nReporters:  1/3 OK, 2 failing\nMaster:     a\nWhen:       1970-01-01T00:00:00Z\n";
        assert_eq!(letter.body, expected);
    }

    #[test]
    fn templates_see_the_documented_fields_and_a_subject_stays_one_line() {
        let body = "{{if eq .Verb \"DOWN\"}}{{.Snapshot.NotOK}}/{{.Snapshot.Reports}}{{end}} {{.Check.Interval}} {{.Check.AlertIDs}}";
        let (letter, _) = letter("{{.Check.Name}}\r\nBcc: {{.VerbLower}}", body);
        assert_eq!((letter.subject.as_str(), letter.body.as_str()), ("shop Bcc: down", "2/3 30s []"));
    }

    #[test]
    fn a_part_that_fails_falls_back_alone() {
        let (letter, fault) = letter("{{.Verb}}", "{{.Check.Nmae}}");
        assert_eq!((letter.subject.as_str(), letter.has_own_body), ("DOWN", false));
        assert!(fault.unwrap().0.ends_with("no field `Nmae`"));
    }
}
