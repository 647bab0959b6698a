//! The warnings that the server's tasks add to `qu status`.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use tracing::warn;

/// A shared set of warnings, with at most one for each topic.
#[derive(Clone, Default)]
pub struct Warnings(Arc<Mutex<BTreeMap<&'static str, String>>>);

impl Warnings {
    /// Shows `message` until the topic is cleared. It is logged only when it changes.
    pub fn set(&self, topic: &'static str, message: String) {
        let mut warnings = self.0.lock();
        if warnings.get(topic) != Some(&message) {
            warn!(topic, detail = %message, "status warning");
            warnings.insert(topic, message);
        }
    }

    pub fn clear(&self, topic: &'static str) {
        self.0.lock().remove(topic);
    }

    /// Sets the topic's warning, or clears it if `message` is `None`.
    pub fn update(&self, topic: &'static str, message: Option<String>) {
        match message {
            Some(message) => self.set(topic, message),
            None => self.clear(topic),
        }
    }

    /// The current warnings, sorted by topic.
    pub fn messages(&self) -> Vec<String> {
        self.0.lock().values().cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_topic_shows_its_latest_warning_until_it_is_cleared() {
        let warnings = Warnings::default();
        warnings.set("vip", "first".into());
        warnings.set("vip", "second".into());
        warnings.update("address", Some("other".into()));
        assert_eq!(warnings.messages(), ["other", "second"]);

        warnings.update("vip", None);
        assert_eq!(warnings.messages(), ["other"]);
    }
}
