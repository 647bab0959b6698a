//! What people type to find a check.

use super::Labels;

/// Every word must be found, in any case.
pub struct SearchQuery(Vec<String>);

impl SearchQuery {
    pub fn new(query: &str) -> Self {
        Self(query.split_whitespace().take(8).map(str::to_lowercase).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A label counts as `name=value`.
    pub fn matches(&self, texts: &[&str], labels: &Labels) -> bool {
        self.is_empty() || {
            let labels = labels.iter().flat_map(|(name, value)| [" ", name, "=", value]);
            let all = texts.iter().flat_map(|text| [" ", text]).chain(labels).collect::<String>().to_lowercase();
            self.0.iter().all(|word| all.contains(word))
        }
    }
}
