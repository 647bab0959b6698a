//! Fills in the text of a message, from the alert's templates or else from the defaults.

use super::{Message, channel_of, compose, default_text};
use crate::model::{
    Alert, Cause, Grouping, Invalid, Notification, invalid,
    template::{Template, Value},
    text::{one_line, shorten},
};

const MAX_SUBJECT_CHARS: usize = 500;

/// A message, and the error of a template that failed and was replaced by the default text.
pub(super) type Composed = (Message, Option<Invalid>);

/// Writes the subject and the body of a message that has neither yet.
pub(super) fn render(alert: &Alert, blank: Message) -> Composed {
    if let [only] = &blank.notifications[..] {
        let notification = only.clone();
        if notification.cause == Cause::Acknowledged && !alert.has_template_for_acknowledgements() {
            return render_single(&alert.clone().without_templates(), &notification, blank);
        }
        render_single(alert, &notification, blank)
    } else {
        render_group(alert, blank)
    }
}

/// The subject and the body fall back to their defaults independently.
fn render_single(alert: &Alert, notification: &Notification, mut message: Message) -> Composed {
    let sender = &message.sender;
    let escape = |value: &str| channel_of(alert).escape_text(value);
    let subject = run_template(&alert.subject_template, || sender.template_context(notification, &str::to_owned));
    let body = run_template(&alert.body_template, || sender.template_context(notification, &escape));
    let body = body.and_then(|text| match text {
        Some(text) => alert.spec.destination().validate_body(&text).map(|()| Some(text)),
        None => Ok(None),
    });

    let mut template_error = None;
    let mut or_report = |part: &str, rendered: Result<Option<String>, Invalid>| {
        rendered.unwrap_or_else(|error| {
            template_error = Some(invalid!("the {part} template failed: {error}"));
            None
        })
    };
    let subject = or_report("subject", subject).unwrap_or_else(|| default_text::subject(notification, sender));
    let custom_body = or_report("body", body);

    message.subject = shorten(&one_line(&subject), MAX_SUBJECT_CHARS);
    message.has_custom_body = custom_body.is_some();
    message.body = custom_body.unwrap_or_else(|| default_text::body(notification, sender));
    (message, template_error)
}

/// `None` if there is no template, or if its output is blank.
fn run_template(source: &str, context: impl FnOnce() -> Value) -> Result<Option<String>, Invalid> {
    if source.is_empty() {
        return Ok(None);
    }
    let text = Template::parse(source)?.render(context())?;
    Ok(if text.trim().is_empty() { None } else { Some(text) })
}

/// A digest always has the default text. A batch also gets a message for each notification, which may use templates.
fn render_group(alert: &Alert, mut message: Message) -> Composed {
    message.subject = default_text::digest_subject(&message);
    message.body = default_text::digest_body(&message);
    if alert.grouping() != Grouping::Batch {
        return (message, None);
    }
    let mut alert = alert.clone();
    let mut template_error = None;
    for notification in &message.notifications {
        let (part, error) = compose(&alert, String::new(), vec![notification.clone()], &message.sender);
        message.parts.push(part);
        // A template that runs into a limit would do so for every notification, at the same cost.
        if error.is_some() {
            template_error = error;
            alert = alert.without_templates();
        }
    }
    (message, template_error)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{
        fixtures::{alert, alert_of_kind, check, vote},
        model::{AlertKind, Cause, Check, Health, Manager, Outcome, SenderInfo},
    };

    fn notification(from: Health, to: Health) -> Arc<Notification> {
        let mut check = Check { target: "http://me:hunter2@shop.test/".into(), ..check("shop") };
        check.annotations.insert("runbook".into(), "http://wiki.test/".into());
        let mut notification = Notification::example(&check, from, to, 3, jiff::Timestamp::UNIX_EPOCH);
        if to == Health::Down {
            notification.votes = vec![
                vote("a", Outcome::Pass),
                vote("b", Outcome::fail("<!channel> \"503\"")),
                vote("c", Outcome::fail("")),
            ];
        }
        notification.into()
    }

    fn outage(kind: AlertKind, subject: &str, body: &str) -> Composed {
        let alert =
            Alert { subject_template: subject.into(), body_template: body.into(), ..alert_of_kind("chat", kind) };
        let sender = SenderInfo { node: "a".into(), ..SenderInfo::default() };
        compose(&alert, "id".into(), vec![notification(Health::Up, Health::Down)], &sender)
    }

    #[test]
    fn the_default_message_says_everything_but_the_password() {
        let (message, error) = outage(AlertKind::Smtp, "", "");
        assert_eq!((message.subject.as_str(), error), ("[quptime] HTTP DOWN — shop (http://***@shop.test/)", None));
        let expected = "The HTTP endpoint \"shop\" is down.\n\nURL:        http://***@shop.test/\nExpected:   status 200\n\
            Detail:     <!channel> \"503\"\nPrevious:   up\nReporters:  1/3 OK, 2 failing\nVotes:      a up, b down, c down\n\
            Incident:   00000000 (to acknowledge: qu ack 00000000)\nMaster:     a\nWhen:       1970-01-01T00:00:00Z\nrunbook:    http://wiki.test/\n";
        assert_eq!(message.body, expected);
    }

    #[test]
    fn a_check_of_kubernetes_is_acknowledged_with_kubectl() {
        let check = Check { managed_by: Some(Manager::Kubernetes), ..check("shop/web") };
        let down = Notification::example(&check, Health::Up, Health::Down, 3, jiff::Timestamp::UNIX_EPOCH);
        let (message, _) = compose(&alert("chat"), "id".into(), vec![down.into()], &SenderInfo::default());
        assert!(message.body.contains("(to acknowledge: kubectl qu ack web -n shop)"), "{}", message.body);
    }

    #[test]
    fn a_reminder_says_that_a_partial_outage_has_improved() {
        let votes = vec![vote("a", Outcome::degraded("55% of recent probes fail"))];
        let down = Notification::clone(&notification(Health::Down, Health::Down));
        let reminder = Notification { cause: Cause::Reminder, votes, ..down };
        let (message, _) = compose(&alert("chat"), "id".into(), vec![reminder.into()], &SenderInfo::default());
        assert!(message.body.contains("has not recovered yet, but fewer of its probes fail now."), "{}", message.body);
    }

    #[test]
    fn a_digest_counts_in_its_subject_and_lists_the_worst_first() {
        let down = notification(Health::Up, Health::Down);
        let notifications = vec![notification(Health::Down, Health::Up), down.clone(), down];
        let sender = SenderInfo { cluster_name: "prod".into(), ..SenderInfo::default() };
        let (message, _) = compose(&alert("chat"), "id".into(), notifications, &sender);
        assert_eq!(message.subject, "[quptime prod] 3 checks: 2 DOWN, 1 RECOVERED");
        assert!(message.body.starts_with("DOWN shop: ") && message.body.ends_with("\nRECOVERED shop: after 4m30s\n"));
    }

    #[test]
    fn templates_see_the_documented_fields_and_a_subject_stays_one_line() {
        let body = "{{if eq .Verb \"DOWN\"}}{{.Snapshot.NotOK}}/{{.Snapshot.Reports}}{{end}} {{.Check.Interval}} {{.Check.AlertIDs}} \
            {{range .Votes}}{{.Node}}={{.OK}} {{end}}{{.Severity}} {{.Duration}} {{.Check.Annotations.runbook}}";
        let (message, _) = outage(AlertKind::Smtp, "{{.Check.Name}}\r\nBcc: {{.VerbLower}}", body);
        assert_eq!(message.subject, "shop Bcc: down");
        assert_eq!(message.body, "2/3 30s [] a=true b=false c=false critical 0s http://wiki.test/");
    }

    #[test]
    fn a_templates_values_are_escaped_for_its_channel_and_its_literal_text_is_not() {
        let body = |kind, template| outage(kind, "", template).0.body;
        assert_eq!(body(AlertKind::Slack, "<!here> {{.Snapshot.Detail}}"), "<!here> &lt;!channel&gt; \"503\"");
        assert_eq!(body(AlertKind::Webhook, r#"["{{.Snapshot.Detail}}"]"#), r#"["<!channel> \"503\""]"#);
        assert!(
            outage(AlertKind::Webhook, "", "[{{.Verb}}]").1.unwrap().to_string().contains("its output is not JSON")
        );
    }

    #[test]
    fn a_failing_body_template_does_not_affect_the_subject() {
        let (message, error) = outage(AlertKind::Smtp, "{{.Verb}}", "{{index .Votes 7}}");
        assert_eq!((message.subject.as_str(), message.has_custom_body), ("DOWN", false));
        assert!(error.unwrap().to_string().starts_with("the body template failed"));
    }
}
