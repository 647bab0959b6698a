//! The variables of one run of a flow, and the `$(name)` syntax that refers to them.

use std::collections::BTreeMap;

use serde_json::Value;
use url::Url;

use crate::model::{HttpSpec, Invalid, check::assertion::as_text, invalid};

/// The variables that every flow has.
pub(super) const BUILT_IN: [&str; 2] = ["node", "uuid"];
pub(super) const MAX_NAME_LENGTH: usize = 63;
/// How many references one text may have. With the limit on a value, this bounds the size of the result.
const MAX_REFERENCES: usize = 64;

/// Values by name. It has no `Debug`, because they are secret.
pub struct Variables(BTreeMap<String, Variable>);

/// The value of one variable.
pub struct Variable {
    pub text: String,
    /// As one JSON value.
    pub(super) json: String,
    /// The response that it was captured from, if it was.
    pub(super) origin: Option<CapturedAt>,
}

/// Where a value was captured, which matters if it is used as a link.
#[derive(Clone)]
pub(super) struct CapturedAt {
    /// The URL of the step, as its author wrote it.
    pub step_url: Url,
    /// The URL of the response, after any redirects.
    pub response_url: Url,
}

/// Text has no type, so where it spells a number or a boolean, it is one.
impl From<&str> for Variable {
    fn from(text: &str) -> Self {
        let is_literal = matches!(serde_json::from_str(text), Ok(Value::Number(_) | Value::Bool(_)));
        let json = if is_literal { text.to_owned() } else { Value::from(text).to_string() };
        Self { text: text.to_owned(), json, origin: None }
    }
}

/// A value from JSON keeps its type.
impl From<&Value> for Variable {
    fn from(value: &Value) -> Self {
        Self { text: as_text(value), json: value.to_string(), origin: None }
    }
}

impl Variable {
    pub fn captured_at(self, step_url: &Url, response_url: &Url) -> Self {
        Self { origin: Some(CapturedAt { step_url: step_url.clone(), response_url: response_url.clone() }), ..self }
    }
}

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

    pub fn set(&mut self, name: &str, value: Variable) {
        self.0.insert(name.to_owned(), value);
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// The first variable in `template` that has no value.
    pub(super) fn first_missing<'t>(&self, template: &'t str) -> Option<&'t str> {
        references(template).find(|name| !self.0.contains_key(*name))
    }

    /// Where the variable that `template` starts with was captured.
    pub(super) fn origin_of_start(&self, template: &str) -> Option<&CapturedAt> {
        let name = references(template).next().filter(|_| fixed_start(template).is_empty())?;
        self.0.get(name)?.origin.as_ref()
    }

    /// Replaces each reference with what `escape` returns for the text so far and the value. Values are not expanded.
    pub(super) fn expand(
        &self,
        template: &str,
        escape: impl Fn(&str, &Variable) -> Result<String, Invalid>,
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
