//! Converts a maintenance window of Gatus to a recurring silence.

use jiff::civil::Time;
use serde_json::Value;

use crate::{
    model::{Invalid, Period, Silence, invalid},
    resources::import::{conversion::Conversion, source::SourceSettings},
};

const SECONDS_PER_DAY: u64 = 86_400;

/// Adds a silence of `checks`, or of all checks if there are none, unless the window is missing or turned off.
pub fn convert(name: &str, window: Value, checks: Vec<String>, conversion: &mut Conversion) {
    let mut settings = SourceSettings::new(name, window);
    if !settings.take_bool("enabled", true) || settings.remaining.as_object().is_none_or(|keys| keys.is_empty()) {
        return;
    }
    let converted = convert_window(&mut settings).map(|window| Silence {
        name: name.into(),
        all: checks.is_empty(),
        checks,
        ..window
    });
    if let Some(silence) = conversion.finish(settings, converted) {
        conversion.items.silences.push(silence.into());
    }
}

fn convert_window(settings: &mut SourceSettings) -> Result<Silence, Invalid> {
    let from = settings.take_text("start");
    let duration = settings.take_period("duration", Period::default())?.0;
    // Gatus accepts an hour of one digit, as in `2:00`.
    let start = match format!("{from:0>5}").parse::<Time>() {
        Ok(start) if (1..=SECONDS_PER_DAY).contains(&duration.as_secs()) => start,
        _ => return Err(invalid!("it needs a start, and a duration of at most one day")),
    };
    Ok(Silence {
        from,
        to: start.wrapping_add(duration).strftime("%H:%M").to_string(),
        days: settings.take_texts("every"),
        time_zone: settings.take_text("timezone"),
        ..Silence::default()
    })
}
