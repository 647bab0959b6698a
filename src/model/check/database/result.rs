//! The result of a query, and assertions about it, such as `lag < 30`.

use serde_json::Value;

use crate::model::{
    Invalid,
    check::assertion::Assertion,
    invalid,
    text::{abbreviated_list, shorten},
};

/// The subject that stands for the first column, unless a column has this name.
const FIRST_COLUMN: &str = "value";
/// The subject that stands for the number of rows, unless a column has this name.
const ROW_COUNT: &str = "rows";

/// The rows that a query has returned. NULL is `null`.
#[derive(Debug, Default, PartialEq)]
pub struct QueryResult {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Value>>,
    /// Set if columns come and go, as the fields of Redis do. Otherwise, naming a missing one is an error.
    pub has_optional_columns: bool,
}

/// Assertions whose subjects are the names of columns.
pub struct ResultAssertions(Vec<Assertion<String>>);

impl ResultAssertions {
    pub(super) fn parse(texts: &[String]) -> Result<Self, Invalid> {
        let parse = |text: &String| {
            if text.trim_start().starts_with("len(") {
                return Err(invalid!("{:?}: to count rows, write `{ROW_COUNT} == 3`", shorten(text, 80)));
            }
            Assertion::parse(text, parse_column)
        };
        texts.iter().map(parse).collect::<Result<_, _>>().map(Self)
    }

    /// Describes the first assertion that fails. `redact` removes secrets from the value before it is shortened.
    pub fn verify(&self, result: &QueryResult, redact: impl Fn(String) -> String) -> Result<(), String> {
        for assertion in &self.0 {
            let evaluated = result.select(&assertion.subject).and_then(|mut values| {
                // Redis gives nil for a key or a field that it does not have.
                if result.has_optional_columns && values.iter().any(Value::is_null) {
                    values.retain(|value| assertion.expects_absence() && !value.is_null());
                }
                // psql prints booleans in this way, so that is how people copy them.
                if matches!(assertion.compared_text(), Some("t" | "f")) {
                    values.iter_mut().for_each(abbreviate_boolean);
                }
                assertion.evaluate(&Vec::from_iter(&values))
            });
            if let Err(found) = evaluated {
                let found = if result.rows.is_empty() && found == "nothing" { "no rows".into() } else { redact(found) };
                return Err(format!("expected {}, and found {}", shorten(&assertion.text, 120), shorten(&found, 120)));
            }
        }
        Ok(())
    }
}

impl QueryResult {
    /// The subject's value in each row. The error says what was found instead of such a column.
    fn select(&self, subject: &str) -> Result<Vec<Value>, String> {
        let exact = self.columns.iter().position(|name| name == subject);
        let index = match exact.or_else(|| self.columns.iter().position(|name| name.eq_ignore_ascii_case(subject))) {
            Some(index) => index,
            None if subject == FIRST_COLUMN => 0,
            None if subject == ROW_COUNT => return Ok(vec![self.rows.len().into()]),
            None if self.has_optional_columns || self.columns.is_empty() => return Ok(Vec::new()),
            None => return Err(format!("no such column, only {}", abbreviated_list(&self.columns))),
        };
        Ok(self.rows.iter().filter_map(|row| row.get(index).cloned()).collect())
    }
}

/// A name, which needs quotes if it has a space or an operator in it.
fn parse_column(text: &str) -> Result<String, Invalid> {
    let unquoted = ['"', '\''].into_iter().find_map(|quote| text.strip_prefix(quote)?.strip_suffix(quote));
    match unquoted {
        Some(name) if !name.is_empty() => Ok(name.into()),
        None if text.starts_with(|first: char| first.is_alphabetic() || "_@?".contains(first)) => Ok(text.into()),
        _ => Err(invalid!("it must start with {FIRST_COLUMN}, {ROW_COUNT}, or the name of a column or a field")),
    }
}

fn abbreviate_boolean(value: &mut Value) {
    if let Value::Bool(is_true) = *value {
        *value = if is_true { "t" } else { "f" }.into();
    }
}
