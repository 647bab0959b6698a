//! The methods of Go's times and durations. Every time is in UTC.

use jiff::{SignedDuration, Timestamp};

use super::Value::{self, Duration, Float, Int, Text, Time};

/// The elements of a Go time layout, with their `strftime` patterns. Each comes before any that is a prefix of it.
#[rustfmt::skip]
const LAYOUT_ELEMENTS: [(&str, &str); 33] = [
    ("January", "%B"), ("Jan", "%b"), ("Monday", "%A"), ("Mon", "%a"), ("MST", "UTC"), ("PM", "%p"), ("pm", "%P"),
    ("2006", "%Y"), ("_2006", "_%Y"), ("002", "%j"), ("__2", "%_j"), ("_2", "%e"),
    ("01", "%m"), ("02", "%d"), ("03", "%I"), ("04", "%M"), ("05", "%S"), ("06", "%y"), ("15", "%H"),
    ("1", "%-m"), ("2", "%-d"), ("3", "%-I"), ("4", "%-M"), ("5", "%-S"),
    ("-07:00:00", "+00:00:00"), ("-070000", "+000000"), ("-07:00", "+00:00"), ("-0700", "+0000"), ("-07", "+00"),
    ("Z07:00:00", "Z"), ("Z07:00", "Z"), ("Z0700", "Z"), ("Z07", "Z"),
];

/// Go's `Time.Format`, whose `layout` shows how to write the reference time `Mon Jan 2 15:04:05 MST 2006`.
pub fn format(at: Timestamp, mut layout: &str) -> String {
    let mut text = String::new();
    while let Some(first) = layout.chars().next() {
        let element = LAYOUT_ELEMENTS.iter().find(|(element, _)| starts_with_element(layout, element));
        let (length, formatted) = match element {
            Some((element, pattern)) => (element.len(), at.strftime(pattern).to_string()),
            None => fraction(at, layout).unwrap_or((first.len_utf8(), first.into())),
        };
        text += &formatted;
        layout = &layout[length..];
    }
    text
}

/// `Jan` and `Mon` do not count at the start of a longer word, such as `Month`.
fn starts_with_element(layout: &str, element: &str) -> bool {
    let Some(rest) = layout.strip_prefix(element) else { return false };
    !(matches!(element, "Jan" | "Mon") && rest.starts_with(char::is_lowercase))
}

/// Formats the fraction of a second, if `layout` starts with one. Returns its length in the layout, and the text.
///
/// `.000` keeps trailing zeros, and `.999` drops them.
fn fraction(at: Timestamp, layout: &str) -> Option<(usize, String)> {
    let digits = layout.strip_prefix(['.', ','])?;
    let digit @ ('0' | '9') = digits.chars().next()? else { return None };
    let rest = digits.trim_start_matches(digit);
    if rest.starts_with(|next: char| next.is_ascii_digit()) {
        return None;
    }
    let count = digits.len() - rest.len();
    let nanos = format!("{:09}", at.subsec_nanosecond());
    let mut text = format!("{}{nanos:.count$}", &layout[..1]);
    if digit == '9' {
        text = text.trim_end_matches('0').trim_end_matches(['.', ',']).into();
    }
    Some((1 + count, text))
}

/// Calls a method of `time.Time`. `None` if there is none with this name and these arguments.
pub fn call_time_method(at: Timestamp, name: &str, arguments: &[Value]) -> Option<Value> {
    let number = |layout| format(at, layout).parse().ok().map(Int);
    Some(match (name, arguments) {
        ("Format", [Text(layout)]) => format(at, layout).into(),
        ("String", []) => Time(at).to_string().into(),
        ("UTC" | "Local", []) => Time(at),
        ("IsZero", []) => Value::Bool(false),
        ("Unix", []) => Int(at.as_second()),
        ("UnixMilli", []) => Int(at.as_millisecond()),
        ("UnixMicro", []) => Int(at.as_microsecond()),
        ("UnixNano", []) => Int(at.as_nanosecond().try_into().ok()?),
        ("Year", []) => number("2006")?,
        ("YearDay", []) => number("002")?,
        ("Day", []) => number("2")?,
        ("Hour", []) => number("15")?,
        ("Minute", []) => number("4")?,
        ("Second", []) => number("5")?,
        ("Month", []) => format(at, "January").into(),
        ("Weekday", []) => format(at, "Monday").into(),
        ("Add", [Int(nanos) | Duration(nanos)]) => Time(at.checked_add(SignedDuration::from_nanos(*nanos)).ok()?),
        ("Sub", [Time(earlier)]) => Duration(at.duration_since(*earlier).as_nanos().try_into().ok()?),
        _ => return None,
    })
}

/// Calls a method of `time.Duration`. `None` if there is none with this name and these arguments.
pub fn call_duration_method(nanos: i64, name: &str, arguments: &[Value]) -> Option<Value> {
    Some(match (name, arguments) {
        ("String", []) => Duration(nanos).to_string().into(),
        ("Hours", []) => Float(nanos as f64 / 3.6e12),
        ("Minutes", []) => Float(nanos as f64 / 6e10),
        ("Seconds", []) => Float(nanos as f64 / 1e9),
        ("Milliseconds", []) => Int(nanos / 1_000_000),
        ("Microseconds", []) => Int(nanos / 1000),
        ("Nanoseconds", []) => Int(nanos),
        ("Truncate", [Int(unit @ 1..) | Duration(unit @ 1..)]) => Duration(nanos / unit * unit),
        ("Round", [Int(unit @ 1..) | Duration(unit @ 1..)]) => {
            Duration(nanos.checked_add(unit / 2 * nanos.signum())? / unit * unit)
        }
        _ => return None,
    })
}
