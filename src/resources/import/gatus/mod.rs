//! Imports Gatus's `config.yaml`: its endpoints, its alerting providers and its maintenance window.

mod alerting;
mod conditions;
mod endpoints;

use std::sync::LazyLock;

use jiff::civil::Time;
use regex::{Captures, Regex};
use serde_json::Value;

use super::{
    conversion::{Conversion, limit_checks},
    source::SourceSettings,
};
use crate::{
    model::{Invalid, Period, Silence, invalid},
    resources::manifest::limit_size,
};

/// The limit on the values in one endpoint, and in `alerting`. Parts of these are copied many times.
const MAX_SECTION_VALUES: usize = 10_000;
const SECONDS_PER_DAY: u64 = 86_400;

/// Converts a Gatus configuration. `env_var` looks up the environment variables that it refers to.
pub fn from_gatus(mut config: Value, env_var: impl Fn(&str) -> Option<String>) -> Result<Conversion, Invalid> {
    validate_shape(&config)?;
    let mut conversion = Conversion::default();
    expand_variables(&mut config, &env_var, &mut conversion.dropped);

    let mut config = SourceSettings::new("the configuration", config);
    let providers = alerting::convert_providers(&mut config, &mut conversion);
    endpoints::convert_all(&mut config, &providers, &mut conversion);

    let mut maintenance = SourceSettings::new("maintenance", config.take("maintenance"));
    if maintenance.remaining.is_object() && maintenance.take_bool("enabled", true) {
        let converted = convert_maintenance(&mut maintenance);
        if let Some(silence) = conversion.finish(maintenance, converted) {
            conversion.items.silences.push(silence.into());
        }
    }
    conversion.note_remaining(config);
    Ok(conversion)
}

/// Fails if this is not a Gatus configuration, or is too large to convert.
fn validate_shape(config: &Value) -> Result<(), Invalid> {
    let Some(endpoints) = config["endpoints"].as_array() else {
        return Err(invalid!("it has no `endpoints` list, so it is not a Gatus configuration"));
    };
    let external = config["external-endpoints"].as_array().map(Vec::as_slice).unwrap_or_default();
    limit_checks(endpoints.len() + external.len())?;
    for endpoint in endpoints.iter().chain(external) {
        limit_size("an endpoint", endpoint, MAX_SECTION_VALUES)?;
    }
    limit_size("alerting", &config["alerting"], MAX_SECTION_VALUES)
}

/// Replaces `${NAME}` and `$NAME` with environment variables, and `$$` with `$`, as Gatus does.
fn expand_variables(value: &mut Value, env_var: &impl Fn(&str) -> Option<String>, dropped: &mut Vec<String>) {
    static VARIABLE: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"\$\$|\$\{(\w+)\}|\$([A-Z_][A-Z0-9_]*)").expect("the pattern is valid"));
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| expand_variables(item, env_var, dropped)),
        Value::Object(entries) => entries.values_mut().for_each(|entry| expand_variables(entry, env_var, dropped)),
        Value::String(text) => {
            let replacement = |captures: &Captures<'_>| {
                let Some(name) = captures.get(1).or(captures.get(2)) else { return "$".to_owned() };
                env_var(name.as_str()).unwrap_or_else(|| {
                    dropped.push(format!("the variable {}, which is not set", name.as_str()));
                    String::new()
                })
            };
            *text = VARIABLE.replace_all(text, replacement).into_owned();
        }
        _ => {}
    }
}

/// Converts the maintenance window to a recurring silence of all checks.
fn convert_maintenance(settings: &mut SourceSettings) -> Result<Silence, Invalid> {
    let from = settings.take_text("start");
    let duration = settings.take_period("duration", Period::default())?.0;
    // Gatus accepts an hour of one digit, as in `2:00`.
    let start = match format!("{from:0>5}").parse::<Time>() {
        Ok(start) if (1..=SECONDS_PER_DAY).contains(&duration.as_secs()) => start,
        _ => return Err(invalid!("it needs a start, and a duration of at most one day")),
    };
    Ok(Silence {
        name: "maintenance".into(),
        all: true,
        from,
        to: start.wrapping_add(duration).strftime("%H:%M").to_string(),
        days: settings.take_texts("every"),
        time_zone: settings.take_text("timezone"),
        ..Silence::default()
    })
}
