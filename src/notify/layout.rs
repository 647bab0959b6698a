//! Fitting text into what a service takes, and keeping it text there.

use super::Message;

/// Within `most`, as `size` counts a character. A cut is marked.
pub fn truncate(text: &str, most: usize, size: fn(char) -> usize) -> String {
    let within = |room: usize| {
        let mut used = 0;
        text.chars().take_while(move |character| {
            used += size(*character);
            used <= room
        })
    };
    match within(most).collect::<String>() {
        whole if whole.len() == text.len() => whole,
        _ => within(most.saturating_sub(size('…'))).chain(['…']).collect(),
    }
}

/// The bytes that a character takes in a JSON string.
pub fn len_in_json(character: char) -> usize {
    match character {
        '"' | '\\' | '\n' | '\r' | '\t' => 2,
        ..' ' => 6,
        _ => character.len_utf8(),
    }
}

/// The subject above the body in a code block, within `most` units of UTF-16, which is the strictest way to count.
pub fn fenced(letter: &Message, most: usize) -> String {
    // A backtick would open or close the code block.
    let body = letter.body.replace('`', "'");
    let opening = format!("{}\n```\n", escape_discord(&letter.subject));
    format!("{opening}{}\n```", truncate(&body, most - opening.encode_utf16().count() - "\n```".len(), char::len_utf16))
}

/// A word joiner keeps text from becoming a link with a label of its own.
pub fn escape_discord(text: &str) -> String {
    text.replace('`', "'").replace("](", "]\u{2060}(")
}

pub fn escape_slack(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// Telegram finds mentions even in plain text, but not across a word joiner.
pub fn escape_telegram(text: &str) -> String {
    text.replace('@', "@\u{2060}")
}

/// As it would stand between the quotes of a JSON string.
pub fn escape_json(text: &str) -> String {
    let quoted = serde_json::Value::from(text).to_string();
    quoted[1..quoted.len() - 1].to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_cannot_put_a_masked_link_above_the_fence() {
        let letter = Message { subject: "[log in](https://x.test)".into(), ..Message::default() };
        assert!(fenced(&letter, 2000).starts_with("[log in]\u{2060}(https://x.test)\n"));
    }

    #[test]
    fn a_long_message_keeps_its_subject_and_its_fence_and_marks_the_cut() {
        let letter =
            Message { subject: "shop DOWN".into(), body: "🔥 ``` @everyone ".repeat(1000), ..Message::default() };
        let text = fenced(&letter, 2000);
        assert!(text.starts_with("shop DOWN\n```\n🔥") && text.ends_with("…\n```") && text.matches("```").count() == 2);
        assert!((1998..=2000).contains(&text.encode_utf16().count()));
        assert_eq!([9, 8, 5].map(|bytes| truncate("東京都", bytes, char::len_utf8)), ["東京都", "東…", "…"]);
    }
}
