//! Labels, spelled as in Kubernetes.

use std::collections::BTreeMap;

use super::{Invalid, invalid};

pub type Labels = BTreeMap<String, String>;

fn is_word(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte))
}

pub fn validate_labels(labels: &Labels) -> Result<(), Invalid> {
    let is_bad =
        |(name, value): &(&String, &String)| name.is_empty() || !is_word(name) || !is_word(value) || value.len() > 253;
    labels.iter().find(is_bad).map_or(Ok(()), |(name, _)| {
        Err(invalid!("`labels`: the name and the value of {name:?} may hold only letters, digits, and - _ . /"))
    })
}
