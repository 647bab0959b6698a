//! Labels and their selectors, spelled as in Kubernetes.

use std::{collections::BTreeMap, fmt, str::FromStr};

use super::{Invalid, invalid, serde_as_text, text::shorten};

pub type Labels = BTreeMap<String, String>;

/// Set on the checks of resources, so that a selector can choose a namespace.
pub const NAMESPACE_LABEL: &str = "quptime.io/namespace";

fn is_label_text(text: &str) -> bool {
    text.len() <= 317 && text.chars().all(is_label_char)
}

pub fn is_label_char(character: char) -> bool {
    character.is_ascii_alphanumeric() || "-_./".contains(character)
}

pub fn validate_labels(labels: &Labels) -> Result<(), Invalid> {
    let is_bad = |(name, value): &(&String, &String)| name.is_empty() || !is_label_text(name) || !is_label_text(value);
    labels.iter().find(is_bad).map_or(Ok(()), |(name, _)| {
        Err(invalid!("`labels`: the name and the value of {name:?} may hold only letters, digits, and - _ . /"))
    })
}

/// As in `team=db,env!=dev,tier in (a,b),paged,!test`. An empty one selects nothing.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Selector {
    text: String,
    terms: Vec<SelectorTerm>,
}
serde_as_text!(Selector);

/// One condition of a selector: that a label has one of some values, or that it does not.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SelectorTerm {
    pub name: String,
    /// Empty for any.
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
        let holds = |SelectorTerm { name, values, is_negated }: &SelectorTerm| {
            *is_negated != labels.get(name).is_some_and(|value| values.is_empty() || values.contains(value))
        };
        !self.is_empty() && self.terms.iter().all(holds)
    }
}

impl SelectorTerm {
    fn parse(text: &str) -> Option<Self> {
        let operators = [(" notin ", true), (" in ", false), ("!=", true), ("==", false), ("=", false)];
        let (name, values, is_negated) = match operators.iter().find_map(|it| Some((text.split_once(it.0)?, it))) {
            Some(((name, set), (operator, is_negated))) if operator.ends_with(' ') => {
                (name, set.trim().strip_prefix('(')?.strip_suffix(')')?.split(',').collect(), *is_negated)
            }
            Some(((name, value), (_, is_negated))) => (name, vec![value], *is_negated),
            None => text.strip_prefix('!').map_or((text, Vec::new(), false), |name| (name, Vec::new(), true)),
        };
        let (name, values): (_, Vec<String>) =
            (name.trim().to_owned(), values.into_iter().map(|it| it.trim().into()).collect());
        (!name.is_empty() && values.iter().chain([&name]).all(|word| is_label_text(word))).then_some(Self {
            name,
            values,
            is_negated,
        })
    }
}

impl FromStr for Selector {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let mut is_in_set = false;
        let ends_term = |character: char| {
            is_in_set = character == '(' || is_in_set && character != ')';
            character == ',' && !is_in_set
        };
        let terms: Option<_> =
            text.split(ends_term).map(str::trim).filter(|term| !term.is_empty()).map(SelectorTerm::parse).collect();
        terms.map(|terms| Self { text: text.trim().to_owned(), terms }).ok_or_else(|| {
            invalid!("{:?} is not a selector; write it like team=db,env!=dev,tier in (a,b)", shorten(text, 80))
        })
    }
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
    fn selects_as_kubectl_does() {
        let labels = [("team", "db"), ("tier", "a")].map(|(name, value)| (name.into(), value.into())).into();
        let selects = |text: &str| text.parse::<Selector>().map(|selector| selector.matches(&labels)).ok();
        for text in ["team=db", "team == db, tier in (b, a)", "env!=dev,team", "!env", "tier notin (b,c)"] {
            assert_eq!(selects(text), Some(true), "{text}");
        }
        for text in ["", "team=db,tier=b", "team!=db", "env", "!team", "env in (a)"] {
            assert_eq!(selects(text), Some(false), "{text}");
        }
        for text in ["team: db", "=db", "tier in a", "team=~d.*"] {
            assert_eq!(selects(text), None, "{text}");
        }
    }
}
