//! The paragraphs at the top of a digest that say what its failing checks have in common.

use std::fmt::Write;

use crate::model::{
    CommonCause,
    text::{abbreviated_list, shorten},
};

/// More would crowd the list of checks out of a chat message.
const MAX_CAUSES: usize = 3;
const MAX_NAME_CHARS: usize = 40;

/// A paragraph for each of the first causes, each followed by a blank line.
pub fn describe(causes: &[CommonCause]) -> String {
    let mut text = String::new();
    for cause in causes.iter().take(MAX_CAUSES) {
        let names: Vec<String> = cause.checks.iter().map(|(_, name)| shorten(name, MAX_NAME_CHARS)).collect();
        let _ = writeln!(text, "{}.\nChecks: {}\n", cause.summary(), abbreviated_list(&names));
    }
    if causes.len() > MAX_CAUSES {
        let _ = writeln!(text, "Groups with other common causes: {}.\n", causes.len() - MAX_CAUSES);
    }
    text
}
