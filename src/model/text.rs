//! Small helpers that sanitize, parse and format text for users.

use std::{error::Error, fmt::Display, time::Duration};

use jiff::Timestamp;

/// How many items [`abbreviated_list`] names.
const MAX_LISTED_ITEMS: usize = 5;
/// The Jaro-Winkler similarity above which [`did_you_mean`] suggests a word.
const MIN_SIMILARITY: f64 = 0.85;
/// Anything shorter could occur in a message by chance, so [`mask_secrets`] leaves it.
pub const MIN_SECRET_LENGTH: usize = 4;
/// What is shown in place of a secret.
pub const MASK: &str = "***";

/// Truncates text to `limit` characters. If anything was cut, the last of them is an ellipsis.
pub fn shorten(text: &str, limit: usize) -> String {
    if text.chars().nth(limit).is_none() {
        return text.to_owned();
    }
    text.chars().take(limit.saturating_sub(1)).chain(['…']).collect()
}

/// Truncates text to `limit` bytes. If anything was cut, they end with an ellipsis.
pub fn shorten_bytes(mut text: String, limit: usize) -> String {
    if text.len() > limit {
        text.truncate(text.floor_char_boundary(limit.saturating_sub('…'.len_utf8())));
        text.push('…');
    }
    text.shrink_to_fit();
    text
}

/// Makes a document one line: each run of white space becomes a space, and characters that control a terminal or the
/// direction of text are removed.
pub fn printable(text: &str) -> String {
    let is_hidden = |character: char| {
        let sets_direction = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        sets_direction || (character.is_control() && !character.is_whitespace())
    };
    text.replace(is_hidden, "").split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Replaces control characters with spaces, so that the text can neither start a mail header nor control a terminal.
pub fn one_line(text: &str) -> String {
    let parts: Vec<&str> = text.split(char::is_control).map(str::trim).filter(|part| !part.is_empty()).collect();
    parts.join(" ")
}

/// The lines of `text`, with each control character replaced by a space, so that they cannot control a terminal.
pub fn printable_lines(text: &str) -> impl Iterator<Item = String> {
    text.lines().map(|line| line.replace(char::is_control, " "))
}

/// Splits text before the first character that matches. If none does, the second part is empty.
pub fn split_before(text: &str, matches: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(matches).unwrap_or(text.len()))
}

/// Formats a time as RFC 3339 in UTC, in whole seconds.
pub fn format_timestamp(time: Timestamp) -> String {
    format!("{time:.0}")
}

/// The message of the innermost source of an error, which says what happened, without any `(os error N)`.
pub fn root_cause(mut error: &(dyn Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    let text = error.to_string();
    text.split(" (os error ").next().unwrap_or(&text).to_owned()
}

/// Joins items as in `a, b, c`.
pub fn comma_list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// Joins the first few items, and counts the rest, as in `a, b, c, d, e and 3 more`.
pub fn abbreviated_list<T: Display>(items: &[T]) -> String {
    match items.split_at_checked(MAX_LISTED_ITEMS) {
        Some((first, rest @ [_, ..])) => format!("{} and {} more", comma_list(first), rest.len()),
        _ => comma_list(items),
    }
}

/// Joins words as in `a, b or c`.
pub fn or_list(words: &[&str]) -> String {
    match words {
        [others @ .., last] if !others.is_empty() => format!("{} or {last}", others.join(", ")),
        _ => words.concat(),
    }
}

/// Joins words as in `a, b and c`.
pub fn and_list(words: &[String]) -> String {
    match words {
        [others @ .., last] if !others.is_empty() => format!("{} and {last}", others.join(", ")),
        _ => words.concat(),
    }
}

/// A suffix for an error about an unknown word that suggests the closest known one. Empty if none is close.
pub fn did_you_mean<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let normalize = |word: &str| shorten(word, 64).to_lowercase().replace(['_', '-'], "");
    let word = normalize(word);
    let closest = known
        .into_iter()
        .map(|candidate| (strsim::jaro_winkler(&word, &normalize(candidate)), candidate))
        .filter(|(similarity, _)| *similarity > MIN_SIMILARITY)
        .max_by(|(a, _), (b, _)| a.total_cmp(b));
    closest.map(|(_, candidate)| format!("; did you mean `{candidate}`?")).unwrap_or_default()
}

/// Formats a duration in its largest unit, rounded down, as in `9d`, `5h` or `12m`.
pub fn format_duration_rough(duration: Duration) -> String {
    match duration.as_secs() {
        seconds @ 86_400.. => format!("{}d", seconds / 86_400),
        seconds @ 3600.. => format!("{}h", seconds / 3600),
        seconds @ 60.. => format!("{}m", seconds / 60),
        seconds => format!("{seconds}s"),
    }
}

/// Milliseconds as the nearest number of seconds. Every length in the history is rounded by this.
pub fn rounded_seconds(millis: i64) -> i64 {
    millis.saturating_add(500) / 1000
}

/// Formats a length in milliseconds, rounded to seconds. A short outage does not read as zero.
pub fn format_length(millis: i64) -> String {
    match rounded_seconds(millis) {
        0 => "under 1s".into(),
        seconds => format_seconds(seconds),
    }
}

/// Formats a number of seconds in its two largest units, as in `2d 5h` or `3m 20s`.
pub fn format_seconds(seconds: i64) -> String {
    let parts = [(seconds / 86_400, 'd'), (seconds / 3600 % 24, 'h'), (seconds / 60 % 60, 'm'), (seconds % 60, 's')];
    let shown = parts.iter().skip_while(|(count, _)| *count <= 0).take(2).filter(|(count, _)| *count > 0);
    let words: Vec<String> = shown.map(|(count, unit)| format!("{count}{unit}")).collect();
    if words.is_empty() { "0s".into() } else { words.join(" ") }
}

/// Parses any of the common ways to write a boolean, ignoring case.
pub fn parse_bool(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

/// Formats a percentage, or `-` if there is none.
pub fn format_percent(percent: Option<f64>) -> String {
    percent.map_or_else(|| "-".into(), |percent| format!("{percent}%"))
}

/// Replaces each secret in `text` with `***`.
pub fn mask_secrets(text: String, secrets: &[String]) -> String {
    let maskable = secrets.iter().filter(|secret| secret.len() >= MIN_SECRET_LENGTH);
    maskable.fold(text, |text, secret| text.replace(secret, MASK))
}

/// `text` as one argument of a command that a user may paste into a shell.
pub fn shell_word(text: &str) -> String {
    // `shlex` would also quote the characters of a plain selector.
    let is_plain = |character: char| character.is_ascii_alphanumeric() || "-_./=,".contains(character);
    if !text.is_empty() && text.chars().all(is_plain) {
        return text.to_owned();
    }
    shlex::try_quote(text).unwrap_or_default().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shorten_counts_characters_and_marks_the_cut() {
        assert_eq!(shorten("東京🔔", 3), "東京🔔");
        assert_eq!(shorten("東京🔔!", 3), "東京…");
    }

    #[test]
    fn one_line_removes_control_characters() {
        assert_eq!(one_line("down\r\nBcc: x\u{1b}[2J\n"), "down Bcc: x [2J");
    }
}
