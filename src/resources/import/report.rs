//! What an import tells its user.

use std::collections::{BTreeMap, HashSet};

use crate::model::text::{abbreviated_list, one_line, shorten};

const MAX_SUBJECT_LENGTH: usize = 200;
const MAX_TEXT_LENGTH: usize = 400;

/// The notes and the problems of an import. They name keys, and quote no value that could be a secret.
#[derive(Default)]
pub struct Report {
    /// The subjects of each note.
    notes: BTreeMap<String, Vec<String>>,
    problems: Vec<String>,
    /// Every subject and text so far, because several targets of one module would repeat them.
    seen: HashSet<(String, String)>,
}

impl Report {
    /// Records a difference that needs no action.
    pub fn note(&mut self, subject: &str, text: &str) {
        if let Some((subject, text)) = self.if_new(subject, text) {
            self.notes.entry(text).or_default().push(subject);
        }
    }

    /// Records that something that monitors or notifies is missing from the manifests.
    pub fn problem(&mut self, subject: &str, text: &str) {
        if let Some((subject, text)) = self.if_new(subject, text) {
            self.problems.push(format!("{subject}: {text}"));
        }
    }

    /// One line for each note, however many subjects have it.
    pub fn notes(&self) -> Vec<String> {
        self.notes.iter().map(|(text, subjects)| format!("{}: {text}", abbreviated_list(subjects))).collect()
    }

    pub fn problems(&self) -> &[String] {
        &self.problems
    }

    fn if_new(&mut self, subject: &str, text: &str) -> Option<(String, String)> {
        let line = (shorten(&one_line(subject), MAX_SUBJECT_LENGTH), shorten(&one_line(text), MAX_TEXT_LENGTH));
        self.seen.insert(line.clone()).then_some(line)
    }
}
