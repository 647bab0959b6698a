//! Prometheus's relabelling, which decides the target, the module and the labels of each probe.

use std::collections::BTreeMap;

use regex::{Regex, RegexBuilder};
use serde_json::Value;

use super::module::from_go_regex;
use crate::{
    model::{Invalid, invalid},
    resources::import::source::SourceSettings,
};

const MAX_REGEX_SIZE: usize = 1 << 20;
/// Rules that repeat a value could otherwise double it again and again.
const MAX_VALUE_BYTES: usize = 4096;
const MAX_LABELS: usize = 200;
const MAX_REFERENCES: usize = 32;

/// The labels of a target, by name.
pub type Labels = BTreeMap<String, String>;

/// One entry of `relabel_configs`.
pub struct Rule {
    action: Action,
    sources: Vec<String>,
    separator: String,
    regex: Regex,
    target: String,
    replacement: String,
}

#[derive(PartialEq)]
enum Action {
    Replace,
    Keep,
    Drop,
    Lowercase,
    Uppercase,
    LabelMap,
    LabelDrop,
    LabelKeep,
}

impl Rule {
    /// Reads the spelling of prometheus.yml, and that of the Prometheus Operator.
    pub fn parse(rule: Value) -> Result<Self, Invalid> {
        let mut rule = SourceSettings::new("", rule);
        let mut text_or =
            |key, default: &str| if rule.peek(key).is_null() { default.to_owned() } else { rule.take_text(key) };
        let action = match text_or("action", "replace").to_lowercase().as_str() {
            "replace" => Action::Replace,
            "keep" => Action::Keep,
            "drop" => Action::Drop,
            "lowercase" => Action::Lowercase,
            "uppercase" => Action::Uppercase,
            "labelmap" => Action::LabelMap,
            "labeldrop" => Action::LabelDrop,
            "labelkeep" => Action::LabelKeep,
            other => return Err(invalid!("the action {other:.20} is not supported")),
        };
        let pattern = format!("^(?s:{})$", from_go_regex(&text_or("regex", "(.*)")));
        let regex = RegexBuilder::new(&pattern).size_limit(MAX_REGEX_SIZE).build();
        let (separator, replacement) = (text_or("separator", ";"), text_or("replacement", "$1"));
        let target = text_or("target_label", "") + &text_or("targetLabel", "");
        let sources = [rule.take_texts("source_labels"), rule.take_texts("sourceLabels")].concat();
        if sources.len() + replacement.matches('$').count() + target.matches('$').count() > MAX_REFERENCES {
            return Err(invalid!("it refers to more than {MAX_REFERENCES} values"));
        }
        let regex = regex.map_err(|_| invalid!("its regular expression is not supported"))?;
        Ok(Self { action, sources, separator, regex, target, replacement })
    }

    /// Changes `labels`, and returns whether the target is kept.
    pub fn apply(&self, labels: &mut Labels) -> Result<bool, Invalid> {
        let values = self.sources.iter().map(|name| labels.get(name).map_or("", String::as_str));
        let value = Vec::from_iter(values).join(&self.separator);
        match self.action {
            Action::Keep | Action::Drop => return Ok(self.regex.is_match(&value) == (self.action == Action::Keep)),
            Action::LabelKeep | Action::LabelDrop => {
                labels.retain(|name, _| self.regex.is_match(name) == (self.action == Action::LabelKeep));
            }
            Action::Lowercase => set(labels, self.target.clone(), value.to_lowercase())?,
            Action::Uppercase => set(labels, self.target.clone(), value.to_uppercase())?,
            Action::Replace => {
                if let (Some(name), Some(value)) =
                    (self.expand(&value, &self.target), self.expand(&value, &self.replacement))
                {
                    set(labels, name, value)?;
                }
            }
            Action::LabelMap => {
                for (name, value) in labels.clone() {
                    if let Some(name) = self.expand(&name, &self.replacement) {
                        set(labels, name, value)?;
                    }
                }
            }
        }
        Ok(true)
    }

    /// `template` with the groups that the rule's expression finds in `text`. `None` if it does not match.
    fn expand(&self, text: &str, template: &str) -> Option<String> {
        let mut expanded = String::new();
        self.regex.captures(text)?.expand(template, &mut expanded);
        Some(expanded)
    }
}

/// An empty value removes the label.
fn set(labels: &mut Labels, name: String, value: String) -> Result<(), Invalid> {
    if value.is_empty() {
        labels.remove(&name);
    } else if name.len() + value.len() <= MAX_VALUE_BYTES && (labels.len() < MAX_LABELS || labels.contains_key(&name)) {
        labels.insert(name, value);
    } else {
        return Err(invalid!("relabelling makes over {MAX_LABELS} labels, or one of over {MAX_VALUE_BYTES} bytes"));
    }
    Ok(())
}
