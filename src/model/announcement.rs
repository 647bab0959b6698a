//! Announcements on the public status page.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Invalid, invalid, validate_name};

const MAX_TEXT_LENGTH: usize = 2000;

/// A message to the readers of the status page, such as news of an incident or of planned work.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announcement {
    pub id: String,
    pub title: String,
    pub text: String,
    /// When it was posted.
    pub at: Timestamp,
    /// When it leaves the page. It stays in the feed.
    pub ends: Option<Timestamp>,
}

impl Announcement {
    /// Whether it is on the page at `now`.
    pub fn is_shown(&self, now: Timestamp) -> bool {
        self.ends.is_none_or(|end| now < end)
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        validate_name("announcement id", &self.id)?;
        validate_name("title", &self.title)?;
        let length = self.text.chars().count();
        if length > MAX_TEXT_LENGTH {
            return Err(invalid!("the text has {length} characters; the limit is {MAX_TEXT_LENGTH}"));
        }
        if self.text.chars().any(|character| character.is_control() && character != '\n') {
            return Err(invalid!("the text has a control character; remove it"));
        }
        Ok(())
    }
}
