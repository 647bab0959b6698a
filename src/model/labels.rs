//! Labels and label selectors, with the syntax of Kubernetes.

use std::{collections::BTreeMap, fmt, str::FromStr};

use super::{Invalid, invalid, serde_as_text, text::shorten};

/// The labels of a check, by name.
pub type Labels = BTreeMap<String, String>;

/// The label that holds the namespace of a check that was made from a resource, so that a selector can match on it.
pub const NAMESPACE_LABEL: &str = "quptime.io/namespace";
/// The longest label key that Kubernetes allows, with its prefix.
const MAX_LABEL_LENGTH: usize = 317;

/// Whether a character may appear in the name or the value of a label.
pub fn is_label_char(character: char) -> bool {
    character.is_ascii_alphanumeric() || "-_./".contains(character)
}

fn is_label_value(text: &str) -> bool {
    text.len() <= MAX_LABEL_LENGTH && text.chars().all(is_label_char)
}

fn is_label_name(text: &str) -> bool {
    !text.is_empty() && is_label_value(text)
}

pub fn validate_labels(labels: &Labels) -> Result<(), Invalid> {
    for (name, value) in labels {
        if !is_label_name(name) || !is_label_value(value) {
            return Err(invalid!(
                "`labels`: the name and the value of {name:?} may hold only letters, digits, and - _ . /"
            ));
        }
    }
    Ok(())
}

/// A label selector, such as `team=db,env!=dev,tier in (a,b),paged,!test`.
///
/// Every term must match. Unlike in Kubernetes, an empty selector matches nothing.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Selector {
    /// The selector as it was written, which is also how it is stored.
    text: String,
    terms: Vec<SelectorTerm>,
}
serde_as_text!(Selector);

/// One term of a selector: that a label has one of some values or, if negated, that it does not.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SelectorTerm {
    pub name: String,
    /// If empty, the label only has to exist.
    pub values: Vec<String>,
    pub is_negated: bool,
}

impl Selector {
    pub fn is_empty(&self) -> bool {
        self.terms.is_empty()
    }

    pub fn terms(&self) -> &[SelectorTerm] {
        &self.terms
    }

    pub fn matches(&self, labels: &Labels) -> bool {
        !self.is_empty() && self.terms.iter().all(|term| term.matches(labels))
    }
}

impl SelectorTerm {
    fn matches(&self, labels: &Labels) -> bool {
        let has_label =
            labels.get(&self.name).is_some_and(|value| self.values.is_empty() || self.values.contains(value));
        has_label != self.is_negated
    }

    fn parse(text: &str) -> Option<Self> {
        for (operator, is_negated) in [(" notin ", true), (" in ", false)] {
            if let Some((name, set)) = text.split_once(operator) {
                let values = set.trim().strip_prefix('(')?.strip_suffix(')')?;
                return Self::new(name, values.split(','), is_negated);
            }
        }
        for (operator, is_negated) in [("!=", true), ("==", false), ("=", false)] {
            if let Some((name, value)) = text.split_once(operator) {
                return Self::new(name, [value], is_negated);
            }
        }
        match text.strip_prefix('!') {
            Some(name) => Self::new(name, [], true),
            None => Self::new(text, [], false),
        }
    }

    /// Returns `None` if the name or a value is not valid in a label.
    fn new<'a>(name: &str, values: impl IntoIterator<Item = &'a str>, is_negated: bool) -> Option<Self> {
        let name = name.trim().to_owned();
        let values: Vec<String> = values.into_iter().map(|value| value.trim().to_owned()).collect();
        if !is_label_name(&name) || !values.iter().all(|value| is_label_value(value)) {
            return None;
        }
        Some(Self { name, values, is_negated })
    }
}

impl FromStr for Selector {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let Some(terms) = split_terms(text).map(SelectorTerm::parse).collect() else {
            let text = shorten(text, 80);
            return Err(invalid!("{text:?} is not a selector; write it like team=db,env!=dev,tier in (a,b)"));
        };
        Ok(Self { text: text.trim().to_owned(), terms })
    }
}

/// Splits a selector at the commas that are outside parentheses.
fn split_terms(text: &str) -> impl Iterator<Item = &str> {
    let mut is_in_set = false;
    let is_separator = move |character: char| {
        match character {
            '(' => is_in_set = true,
            ')' => is_in_set = false,
            _ => {}
        }
        character == ',' && !is_in_set
    };
    text.split(is_separator).map(str::trim).filter(|term| !term.is_empty())
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_as_kubectl_does() {
        let labels = [("team", "db"), ("tier", "a")].map(|(name, value)| (name.into(), value.into())).into();
        let matches = |text: &str| text.parse::<Selector>().map(|selector| selector.matches(&labels)).ok();
        for text in ["team=db", "team == db, tier in (b, a)", "env!=dev,team", "!env", "tier notin (b,c)"] {
            assert_eq!(matches(text), Some(true), "{text}");
        }
        for text in ["", "team=db,tier=b", "team!=db", "env", "!team", "env in (a)"] {
            assert_eq!(matches(text), Some(false), "{text}");
        }
        for text in ["team: db", "=db", "tier in a", "team=~d.*"] {
            assert_eq!(matches(text), None, "{text}");
        }
    }
}
