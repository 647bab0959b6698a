//! Hides the secrets in records that are being typed as JSON, and so cannot be parsed yet.

use crate::model::{Field, Secrecy};

/// Replaces each character of a secret member's strings, and of a URL's query, with a dot.
///
/// A character's result depends only on the text before it, so the text up to the caret lines up with the whole.
pub fn mask_records(text: &str, members: &[Field]) -> String {
    let mut shown = String::new();
    // How many objects are open. The members of a record are at depth 1.
    let mut depth = 0usize;
    // The content of the open string, or else of the last one.
    let mut string = String::new();
    let mut is_in_string = false;
    let mut is_escaped = false;
    // The member whose value is being read.
    let mut member: Option<&Field> = None;
    for character in text.chars() {
        if is_in_string && (is_escaped || character != '"') {
            is_escaped = !is_escaped && character == '\\';
            let hides = |member: &Field| member.secrecy != Secrecy::Public || (member.is_url && string.contains('?'));
            shown.push(if member.is_some_and(hides) { '•' } else { character });
            string.push(character);
            continue;
        }
        match character {
            '"' if is_in_string => is_in_string = false,
            '"' => {
                is_in_string = true;
                string.clear();
            }
            '{' => depth += 1,
            '}' => depth = depth.saturating_sub(1),
            ':' if depth == 1 => member = members.iter().find(|member| member.key == string),
            _ => {}
        }
        if depth == 0 || (depth == 1 && character == ',') {
            member = None;
        }
        shown.push(character);
    }
    shown.replace(char::is_control, "↵")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Record, Step};

    #[test]
    fn secrets_are_hidden_at_every_point_of_typing() {
        let typed = r#"{"body":"a\",}b","url":"/in?k=v"} {"headers":{"A":"b","url":"c"},"name":"x"}"#;
        let shown = r#"{"body":"••••••","url":"/in?•••"} {"headers":{"•":"•","•••":"•"},"name":"x"}"#;
        for length in 0..=typed.len() {
            assert_eq!(mask_records(&typed[..length], Step::fields()), String::from_iter(shown.chars().take(length)));
        }
    }
}
