//! Converts the JSONata of a JSON query monitor to an assertion, where it is a path or counts one.

use std::sync::LazyLock;

use regex::Regex;

use crate::resources::import::checks::{assertion, json_member};

/// One step at the start of a path: a name, a name in backticks, an index, or a filter that compares a member.
static STEP: LazyLock<Regex> = LazyLock::new(|| {
    let step = r#"^(?:\.(?<name>[^\W\d]\w*)|\.`(?<quoted>[^`]*)`|\[(?<index>-?[0-9]+)\]|\[\s*(?<member>\w+)\s*=\s*(?<value>LITERAL)\s*\])"#;
    Regex::new(&step.replace("LITERAL", r#""[^"\\]*"|'[^'\\]*'|-?[0-9.]+|true|false"#)).expect("the pattern is valid")
});

/// The assertion that the result of `expression` compares to `expected` by `operator`. `None` if qu has none.
pub fn to_assertion(expression: &str, operator: &str, expected: &str) -> Option<String> {
    let expression = expression.trim();
    let argument = |function: &str| expression.strip_prefix(function)?.strip_suffix(')');
    if let Some(path) = argument("$exists(") {
        let is_wanted = expected.parse::<bool>().ok().filter(|_| operator == "==")?;
        return Some(format!("{} {}", to_path(path)?, if is_wanted { "exists" } else { "absent" }));
    }
    let subject = match argument("$count(") {
        Some(path) => format!("len({})", to_path(path)?),
        None => to_path(expression)?,
    };
    match operator {
        "==" | "!=" | "contains" => Some(assertion(&subject, operator, expected)),
        "<" | "<=" | ">" | ">=" => Some(format!("{subject} {operator} {}", expected.trim().parse::<f64>().ok()?)),
        _ => None,
    }
}

/// The JSONPath of an expression that is only a path.
pub fn to_path(expression: &str) -> Option<String> {
    let expression = expression.trim();
    let with_dot = expression.strip_prefix('$').map_or_else(|| format!(".{expression}"), String::from);
    let (mut rest, mut path) = (with_dot.as_str(), String::from("$"));
    while !rest.is_empty() {
        let step = STEP.captures(rest)?;
        let group = |name| step.name(name).map(|found| found.as_str());
        path += &match (group("name").or(group("quoted")), group("index")) {
            (Some(name), _) => json_member(name),
            (_, Some(index)) => format!("[{index}]"),
            _ => format!("[?@{} == {}]", json_member(group("member")?), group("value")?),
        };
        rest = &rest[step[0].len()..];
    }
    Some(path)
}
