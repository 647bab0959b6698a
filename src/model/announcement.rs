//! A word to the readers of the public page.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Invalid, invalid, validate_name};

const MAX_TEXT_LENGTH: usize = 2000;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announcement {
    pub id: String,
    pub title: String,
    pub text: String,
    pub at: Timestamp,
    /// It then leaves the page, and stays in the feed.
    pub ends: Option<Timestamp>,
}

impl Announcement {
    pub fn is_shown(&self, now: Timestamp) -> bool {
        self.ends.is_none_or(|end| now < end)
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        validate_name("announcement id", &self.id)?;
        validate_name("title", &self.title)?;
        match self.text.chars().count() {
            length if length > MAX_TEXT_LENGTH => {
                Err(invalid!("the text has {length} characters; the limit is {MAX_TEXT_LENGTH}"))
            }
            _ if self.text.chars().any(|it| it.is_control() && it != '\n') => {
                Err(invalid!("the text has a control character; remove it"))
            }
            _ => Ok(()),
        }
    }
}
