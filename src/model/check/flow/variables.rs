//! The variables of one run of a flow, and the `$(name)` syntax that refers to them.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::model::{HttpSpec, Invalid, invalid};

/// The variables that every flow has.
pub(super) const BUILT_IN: [&str; 2] = ["node", "uuid"];
pub(super) const MAX_NAME_LENGTH: usize = 63;
/// How many references one text may have. With the limit on a value, this bounds the size of the result.
const MAX_REFERENCES: usize = 64;

/// Values by name. A value that was captured from JSON keeps its type, and any other is a string.
///
/// It has no `Debug`, because the values are secret.
pub struct Variables(BTreeMap<String, Value>);

/// A piece of a template.
enum Part<'a> {
    Text(&'a str),
    Reference(&'a str),
}

impl Variables {
    /// The variables that a run of the flow in `spec` starts with.
    pub fn new(spec: &HttpSpec, node: &str, uuid: &str) -> Self {
        let own = spec.options.variables.iter().map(|(name, value)| (name.as_str(), value.expose()));
        let all = own.chain(BUILT_IN.into_iter().zip([node, uuid]));
        Self(all.map(|(name, value)| (name.to_owned(), value.into())).collect())
    }

    pub fn set(&mut self, name: &str, value: Value) {
        self.0.insert(name.to_owned(), value);
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// The first variable in `template` that has no value.
    pub(super) fn first_missing<'t>(&self, template: &'t str) -> Option<&'t str> {
        references(template).find(|name| !self.0.contains_key(*name))
    }

    /// Replaces each reference with what `escape` returns for the text so far and the value. Values are not expanded.
    pub(super) fn expand(
        &self,
        template: &str,
        escape: impl Fn(&str, &Value) -> Result<String, Invalid>,
    ) -> Result<String, Invalid> {
        if references(template).count() > MAX_REFERENCES {
            return Err(invalid!("it uses variables more than {MAX_REFERENCES} times"));
        }
        let mut text = String::new();
        for part in parts(template) {
            match part {
                Part::Text(literal) => text += literal,
                Part::Reference(name) => {
                    let value = self.0.get(name).ok_or_else(|| invalid!("$({name}) has no value"))?;
                    text += &escape(&text, value).map_err(|error| invalid!("$({name}) {error}"))?;
                }
            }
        }
        Ok(text)
    }
}

/// Whether `text` can be the name of a variable.
pub(super) fn is_name(text: &str) -> bool {
    let starts_well = text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_');
    starts_well && text.len() <= MAX_NAME_LENGTH && text.chars().all(is_name_character)
}

fn is_name_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || "_-.".contains(character)
}

/// The names of the variables that `template` uses.
pub(super) fn references(template: &str) -> impl Iterator<Item = &str> {
    parts(template).into_iter().filter_map(|part| match part {
        Part::Reference(name) => Some(name),
        Part::Text(_) => None,
    })
}

/// The text that comes before the first reference.
pub(super) fn fixed_start(template: &str) -> String {
    let texts = parts(template).into_iter().map_while(|part| match part {
        Part::Text(text) => Some(text),
        Part::Reference(_) => None,
    });
    texts.collect()
}

/// Splits a template. Before `(name)`, two `$` stand for one. Any other `$`, as in a regular expression, is text.
fn parts(template: &str) -> Vec<Part<'_>> {
    let mut parts = Vec::new();
    let mut copied = 0;
    for (position, opening) in template.match_indices("$(") {
        let after = &template[position + opening.len()..];
        let name = &after[..after.find(|character| !is_name_character(character)).unwrap_or(after.len())];
        if !is_name(name) || !after[name.len()..].starts_with(')') {
            continue;
        }
        let parenthesis = position + 1;
        let before = template[copied..parenthesis].trim_end_matches('$');
        let dollars = parenthesis - copied - before.len();
        parts.push(Part::Text(&template[copied..copied + before.len() + dollars / 2]));
        copied = parenthesis;
        if dollars % 2 == 1 {
            parts.push(Part::Reference(name));
            copied += name.len() + "()".len();
        }
    }
    parts.push(Part::Text(&template[copied..]));
    parts
}
