//! Free-text search for checks.

use super::Labels;

/// Further words of a query are ignored, which bounds the cost of a search.
const MAX_WORDS: usize = 8;

/// The words of a search. A check matches if it contains all of them, ignoring case.
pub struct SearchQuery(Vec<String>);

impl SearchQuery {
    pub fn new(query: &str) -> Self {
        Self(query.split_whitespace().take(MAX_WORDS).map(str::to_lowercase).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether every word occurs in one of `texts`, or in a label written as `name=value`.
    pub fn matches(&self, texts: &[&str], labels: &Labels) -> bool {
        if self.is_empty() {
            return true;
        }
        let mut haystack = texts.join(" ");
        for (name, value) in labels {
            haystack.extend([" ", name, "=", value]);
        }
        let haystack = haystack.to_lowercase();
        self.0.iter().all(|word| haystack.contains(word))
    }
}
