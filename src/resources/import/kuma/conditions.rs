//! Converts the conditions of a DNS or MySQL monitor, which compare one text, to a regular expression.

use serde_json::Value;

use super::text;
use crate::resources::import::{checks::negated, documents::items};

/// A test of a whole text.
pub struct Test {
    /// `matches` or `not matches`.
    pub operator: &'static str,
    /// Without anchors.
    pub pattern: String,
}

/// `Some(None)` if there are no conditions, and `None` unless they are one, or alternatives of which none is negated.
pub fn parse(conditions: &Value) -> Option<Option<Test>> {
    let conditions = items(conditions);
    let parsed: Vec<(bool, String)> = conditions.iter().map(parse_one).collect::<Option<_>>()?;
    let are_alternatives = conditions.iter().skip(1).all(|condition| condition["andOr"] == "or");
    let (is_wanted, pattern) = match parsed.as_slice() {
        [] => return Some(None),
        [only] => only.clone(),
        several if are_alternatives && several.iter().all(|(is_wanted, _)| *is_wanted) => {
            (true, Vec::from_iter(several.iter().map(|(_, pattern)| pattern.as_str())).join("|"))
        }
        _ => return None,
    };
    Some(Some(Test { operator: negated("matches", is_wanted), pattern: format!("(?s:{pattern})") }))
}

/// Whether the text must match, and the pattern.
fn parse_one(condition: &Value) -> Option<(bool, String)> {
    let operator = condition["operator"].as_str()?;
    let value = regex::escape(&text(&condition["value"]));
    let pattern = match operator.trim_start_matches("not_") {
        "equals" => value,
        "contains" => format!(".*{value}.*"),
        "starts_with" => format!("{value}.*"),
        "ends_with" => format!(".*{value}"),
        _ => return None,
    };
    Some((!operator.starts_with("not_"), pattern))
}
