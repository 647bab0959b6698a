//! Converts Gatus's `custom` provider to a webhook with a template.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use crate::{
    model::{Alert, ChannelSpec, Invalid, invalid},
    resources::import::source::SourceSettings,
};

/// Gatus's placeholders, and the braces that would start an action in a template.
static SYNTAX: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\{\{+|\[(?:ALERT|ENDPOINT|RESULT)_[A-Z_]+\]").expect("the pattern is valid"));

/// Completes an alert that has its URL already.
pub fn convert(alert: &mut Alert, settings: &mut SourceSettings) -> Result<(), Invalid> {
    let ChannelSpec::Webhook(webhook) = &mut *alert.spec else { return Ok(()) };
    if !settings.take_text("method").eq_ignore_ascii_case("post") || SYNTAX.is_match(webhook.url.expose()) {
        return Err(invalid!("a webhook of qu is a POST to a URL without placeholders"));
    }
    webhook.headers = settings.take_entries("headers").into_iter().map(|(name, value)| (name, value.into())).collect();
    let [triggered, resolved] = ["TRIGGERED", "RESOLVED"].map(|state| {
        let path = format!("placeholders.ALERT_TRIGGERED_OR_RESOLVED.{state}");
        if settings.peek(&path).is_null() { state.to_owned() } else { settings.take_text(&path) }
    });
    let state = format!(r#"{{{{if eq .To "up"}}}}{resolved}{{{{else}}}}{triggered}{{{{end}}}}"#);
    let action = |captures: &Captures<'_>| match &captures[0] {
        "[ALERT_TRIGGERED_OR_RESOLVED]" => state.clone(),
        "[ALERT_DESCRIPTION]" => r#"{{index .Check.Annotations "description"}}"#.into(),
        "[ENDPOINT_NAME]" => "{{.Check.Name}}".into(),
        "[ENDPOINT_GROUP]" => r#"{{index .Check.Labels "group"}}"#.into(),
        "[ENDPOINT_URL]" => "{{.Check.Target}}".into(),
        "[RESULT_ERRORS]" | "[RESULT_CONDITIONS]" => "{{.Snapshot.Detail}}".into(),
        text => format!(r#"{{{{"{text}"}}}}"#),
    };
    alert.body_template = SYNTAX.replace_all(&settings.take_text("body"), action).into_owned();
    settings.note(if alert.body_template.is_empty() {
        "it has no body, so qu posts its own JSON"
    } else {
        "its body is now the alert's template, which is not in a Secret, and in which a name has its group"
    });
    Ok(())
}
