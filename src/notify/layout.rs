//! Helpers that fit text into the size limits and the markup of a service.

use super::{Message, channel::Outgoing};

/// Shortens `text` to `limit`, where `size` measures each character. A cut is marked with an ellipsis.
pub fn truncate(text: &str, limit: usize, size: fn(char) -> usize) -> String {
    if text.chars().map(size).sum::<usize>() <= limit {
        return text.to_owned();
    }
    let room = limit.saturating_sub(size('…'));
    let mut used = 0;
    let kept = text.chars().take_while(|character| {
        used += size(*character);
        used <= room
    });
    kept.chain(['…']).collect()
}

/// The bytes that a character takes in a JSON string.
pub fn len_in_json(character: char) -> usize {
    match character {
        '"' | '\\' | '\n' | '\r' | '\t' => 2,
        ..' ' => 6,
        _ => character.len_utf8(),
    }
}

/// Markdown with the subject above the body, and the body in a code block. Neither can break out of its place.
///
/// `limit` is in UTF-16 code units, which is the strictest way that a service counts characters.
pub fn fenced(message: &Message, limit: usize) -> String {
    fence(&escape_markdown(&message.subject), &message.body, limit)
}

/// The whole text for a chat that shows Markdown, and that finds mentions even in a code block.
pub fn escaped_markdown(message: Outgoing<'_>, limit: usize) -> String {
    if message.has_custom_body() {
        truncate(&message.body(), limit, char::len_utf16)
    } else {
        fence(&message.subject(), &message.body(), limit)
    }
}

fn fence(escaped_subject: &str, body: &str, limit: usize) -> String {
    let opening = format!("{}\n```\n", truncate(escaped_subject, limit / 2, char::len_utf16));
    let closing = "\n```";
    let room = limit - opening.encode_utf16().count() - closing.len();
    let body = truncate(&body.replace('`', "'"), room, char::len_utf16);
    format!("{opening}{body}{closing}")
}

/// Breaks mentions such as `@all` and `<!channel>` with a word joiner, which does not show.
pub fn escape_mentions(text: &str) -> String {
    text.replace('@', "@\u{2060}").replace('<', "<\u{2060}")
}

/// Keeps `text` from opening or closing a code block, and with a word joiner from forming a link with a false label.
pub fn escape_markdown(text: &str) -> String {
    text.replace('`', "'").replace("](", "]\u{2060}(")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_cannot_put_a_masked_link_above_the_fence() {
        let message = Message { subject: "[log in](https://x.test)".into(), ..Message::default() };
        assert!(fenced(&message, 2000).starts_with("[log in]\u{2060}(https://x.test)\n"));
    }

    #[test]
    fn a_long_message_keeps_its_subject_and_its_fence_and_marks_the_cut() {
        let message =
            Message { subject: "shop DOWN".into(), body: "🔥 ``` @everyone ".repeat(1000), ..Message::default() };
        let text = fenced(&message, 2000);
        assert!(text.starts_with("shop DOWN\n```\n🔥") && text.ends_with("…\n```") && text.matches("```").count() == 2);
        assert!((1998..=2000).contains(&text.encode_utf16().count()));
        assert_eq!([9, 8, 5].map(|bytes| truncate("東京都", bytes, char::len_utf8)), ["東京都", "東…", "…"]);
    }
}
