//! What the job of a push check reports, and how it names its check.

use serde::{Deserialize, Serialize};

use super::{Check, Outcome};

/// One report of a job. `run` is an id that the job chose, to tell overlapping runs apart.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JobReport {
    Start {
        run: Option<String>,
    },
    /// `duration_ms` is set if the job has timed itself.
    End {
        run: Option<String>,
        outcome: Outcome,
        duration_ms: Option<u64>,
    },
    /// A message that changes neither the state nor a deadline.
    Log(String),
}

impl From<Outcome> for JobReport {
    fn from(outcome: Outcome) -> Self {
        Self::End { run: None, outcome, duration_ms: None }
    }
}

/// How a job names its checks: by a token, and by a slug if several jobs share the token.
#[derive(Clone, Copy)]
pub struct JobAddress<'a> {
    pub token: &'a str,
    pub slug: Option<&'a str>,
}

impl JobAddress<'_> {
    /// How closely the slug names a check that has the token. Zero is the closest, and `None` is no match.
    pub fn distance_to(&self, check: &Check) -> Option<u8> {
        let own_slug = &check.push_spec().options.slug;
        let Some(slug) = self.slug else { return own_slug.is_empty().then_some(0) };
        if !own_slug.is_empty() {
            return own_slug.eq_ignore_ascii_case(slug).then_some(0);
        }
        if has_same_words(slug, &check.name) {
            return Some(1);
        }
        let (_namespace, name) = check.name.split_once('/')?;
        has_same_words(slug, name).then_some(2)
    }
}

/// Whether two names differ only in case and punctuation, as `core_db-backup` and `Core/DB backup` do.
fn has_same_words(first: &str, second: &str) -> bool {
    fn words(name: &str) -> impl Iterator<Item = String> {
        name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_lowercase)
    }
    words(first).eq(words(second))
}
