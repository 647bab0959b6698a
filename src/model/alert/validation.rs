//! Validates an alert as a whole, including a trial run of its templates.

use std::panic::{AssertUnwindSafe, catch_unwind};

use jiff::Timestamp;

use super::Alert;
use crate::model::{
    Cause, Check, Health, Invalid, Notification, Record, SenderInfo, invalid, invalid_field,
    template::{RenderError, Template},
    validate_name,
};

/// The events that a template is tried on: the cause, the previous state and the new state.
const TRIAL_EVENTS: [(Cause, Health, Health); 6] = [
    (Cause::Change, Health::Up, Health::Down),
    (Cause::Change, Health::Down, Health::Up),
    (Cause::Change, Health::Up, Health::Degraded),
    (Cause::Reminder, Health::Down, Health::Down),
    (Cause::Acknowledged, Health::Down, Health::Down),
    (Cause::Removed, Health::Down, Health::Up),
];

pub(super) fn validate(alert: &Alert) -> Result<(), Invalid> {
    validate_name("alert id", &alert.id)?;
    validate_name("alert name", &alert.name)?;
    alert.validate_fields(alert.kind().word())?;
    if alert.states.iter().any(|state| *state < Health::Degraded) {
        return Err(invalid_field!("{states} may hold only down and degraded; a recovery is always notified", states));
    }
    if alert.default && !alert.selector.is_empty() {
        return Err(invalid_field!(
            "{selector} has no effect with {default}, which attaches the alert to every check",
            selector,
            default
        ));
    }
    let destination = alert.spec.destination();
    destination.validate()?;
    alert.trust_roots()?;
    destination.urls()?;
    catch_unwind(AssertUnwindSafe(|| validate_templates(alert)))
        .unwrap_or_else(|_| Err(invalid!("testing the templates crashed, which is a bug in qu")))
}

fn validate_templates(alert: &Alert) -> Result<(), Invalid> {
    let validate_body = |body: &str| alert.spec.destination().validate_body(body);
    try_template(alert, &alert.subject_template, |_| Ok(()))
        .map_err(|error| invalid!("the subject template is not valid: {error}").about("subject_template"))?;
    try_template(alert, &alert.body_template, validate_body)
        .map_err(|error| invalid!("the body template is not valid: {error}").about("body_template"))
}

/// Parses a template and runs it on made-up notifications, which reveals a field that does not exist.
///
/// Other errors at run time are accepted, because they may depend on the data, as an index out of range does.
fn try_template(
    alert: &Alert,
    source: &str,
    validate_output: impl Fn(&str) -> Result<(), Invalid>,
) -> Result<(), Invalid> {
    let template = Template::parse(source)?;
    for (cause, from, to) in TRIAL_EVENTS {
        if cause == Cause::Acknowledged && !alert.has_template_for_acknowledgements() {
            continue;
        }
        let example = Notification::example(&Check::example(), from, to, 3, Timestamp::UNIX_EPOCH);
        let context = SenderInfo::default().template_context(&Notification { cause, ..example }, &str::to_owned);
        match template.render(context) {
            Ok(output) if !output.trim().is_empty() => validate_output(&output)?,
            Err(error @ RenderError::UnknownField(_)) => return Err(error.into()),
            _ => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::alert;

    #[test]
    fn a_template_is_refused_for_an_unknown_field_but_not_for_an_error_that_depends_on_the_data() {
        let with_body = |body: &str| validate(&Alert { body_template: body.into(), ..alert("chat") });
        let error = with_body("{{if .Reminder}}{{.Check.Nmae}}{{end}}").unwrap_err().to_string();
        assert_eq!(error, "the body template is not valid: line 1: there is no field Nmae; did you mean `Name`?");
        assert_eq!(with_body("{{index .Votes 7}}"), Ok(()));
    }
}
