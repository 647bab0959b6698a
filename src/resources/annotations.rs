//! The `quptime.io/` annotations of qu's own resources, with which a tenant asks the operator for an action.

use crate::model::{Invalid, Period, invalid, text::shorten};

pub const PREFIX: &str = "quptime.io/";

/// On an `UptimeCheck`: asks for a fresh round of probes.
pub const PROBE_REQUESTED: &str = "quptime.io/probe-requested";
/// On an `UptimeCheck`: acknowledges the incident that is open.
pub const ACKNOWLEDGE: &str = "quptime.io/acknowledge";
/// On an `UptimeAlert`: asks for a test notification.
pub const TEST_REQUESTED: &str = "quptime.io/test-requested";
/// Holds an item's name when that is not a valid resource name.
pub const NAME: &str = "quptime.io/name";
/// On a discovered check: a digest of what was last applied to it.
///
/// Comparing specs is not enough: only the digest shows that an annotation has been removed from the source.
pub const APPLIED: &str = "quptime.io/applied";

const MAX_REQUEST_ID_CHARS: usize = 400;
const DURATION_PREFIX: &str = "for=";

/// The id under which the status answers an annotation with this value.
pub fn request_id(value: &str) -> String {
    shorten(value, MAX_REQUEST_ID_CHARS)
}

/// Splits the value of [`ACKNOWLEDGE`] into a duration, which it may start with as in `for=4h`, and a note.
pub fn parse_acknowledgement(value: &str) -> Result<(Option<Period>, &str), Invalid> {
    let Some(rest) = value.strip_prefix(DURATION_PREFIX) else { return Ok((None, value)) };
    let (duration, note) = rest.split_once(' ').unwrap_or((rest, ""));
    Ok((Some(duration.parse().map_err(|error| invalid!("{DURATION_PREFIX}: {error}"))?), note))
}

/// The value of [`ACKNOWLEDGE`] for a duration and a note.
pub fn format_acknowledgement(duration: Option<Period>, note: &str) -> String {
    match duration {
        Some(duration) => format!("{DURATION_PREFIX}{duration:#} {note}"),
        None => note.to_owned(),
    }
}
