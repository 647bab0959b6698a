//! Taming text that comes from users or from targets.

use std::error::Error;

use jiff::Timestamp;

/// At most `limit` characters, the last of them an ellipsis if anything was cut.
pub fn shorten(text: &str, limit: usize) -> String {
    if text.chars().nth(limit).is_none() {
        return text.to_owned();
    }
    text.chars().take(limit.saturating_sub(1)).chain(['…']).collect()
}

/// One line that can neither start a mail header nor steer a terminal.
pub fn one_line(text: &str) -> String {
    let parts: Vec<&str> = text.split(char::is_control).map(str::trim).filter(|part| !part.is_empty()).collect();
    parts.join(" ")
}

/// RFC 3339 in UTC, in whole seconds.
pub fn format_timestamp(time: Timestamp) -> String {
    format!("{time:.0}")
}

/// The innermost cause, which is the one that says what happened.
pub fn root_cause(mut error: &(dyn Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    let text = error.to_string();
    text.split(" (os error ").next().unwrap_or(&text).to_owned()
}

/// The items with commas between them.
pub fn comma_list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// The first few, and how many more there are.
pub fn abbreviated_list<T: std::fmt::Display>(items: &[T]) -> String {
    match items.split_at_checked(5) {
        Some((first, rest @ [_, ..])) => format!("{} and {} more", comma_list(first), rest.len()),
        _ => comma_list(items),
    }
}

/// As in `a, b or c`.
pub fn or_list(words: &[&str]) -> String {
    match words {
        [others @ .., last] if !others.is_empty() => format!("{} or {last}", others.join(", ")),
        _ => words.concat(),
    }
}

/// The end of a message about a word that is not known, if one that is known is close to it.
pub fn did_you_mean<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let plain = |word: &str| shorten(word, 64).to_lowercase().replace(['_', '-'], "");
    let scored = known.into_iter().map(|known| (strsim::jaro_winkler(&plain(word), &plain(known)), known));
    let best = scored.filter(|(score, _)| *score > 0.85).max_by(|a, b| a.0.total_cmp(&b.0));
    best.map(|(_, known)| format!("; did you mean `{known}`?")).unwrap_or_default()
}

/// Rounded down in its largest unit, as in `9d`, `5h` or `12m`.
pub fn format_duration_rough(duration: std::time::Duration) -> String {
    match duration.as_secs() {
        seconds @ 86_400.. => format!("{}d", seconds / 86_400),
        seconds @ 3600.. => format!("{}h", seconds / 3600),
        seconds @ 60.. => format!("{}m", seconds / 60),
        seconds => format!("{seconds}s"),
    }
}

/// In its two largest units, as in `2d 5h` or `3m 20s`.
pub fn format_seconds(seconds: i64) -> String {
    let parts = [(seconds / 86_400, 'd'), (seconds / 3600 % 24, 'h'), (seconds / 60 % 60, 'm'), (seconds % 60, 's')];
    let shown = parts.iter().skip_while(|(count, _)| *count <= 0).take(2).filter(|(count, _)| *count > 0);
    let words: Vec<String> = shown.map(|(count, unit)| format!("{count}{unit}")).collect();
    if words.is_empty() { "0s".into() } else { words.join(" ") }
}

/// However a person spells it.
pub fn parse_bool(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

pub fn format_percent(share: Option<f64>) -> String {
    share.map_or_else(|| "-".into(), |share| format!("{share}%"))
}

/// Replaces each secret that is long enough not to turn up by chance.
pub fn mask_secrets(text: String, secrets: &[String]) -> String {
    secrets.iter().filter(|secret| secret.len() >= 4).fold(text, |text, secret| text.replace(secret, "***"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cuts_on_a_character_and_marks_the_cut() {
        assert_eq!(shorten("東京🔔", 3), "東京🔔");
        assert_eq!(shorten("東京🔔!", 3), "東京…");
    }

    #[test]
    fn control_characters_do_not_survive() {
        assert_eq!(one_line("down\r\nBcc: x\u{1b}[2J\n"), "down Bcc: x [2J");
    }
}
