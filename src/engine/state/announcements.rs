//! The announcements that the public status page shows.

use super::{Refusal, State};
use crate::model::Announcement;

const MAX_ANNOUNCEMENTS: usize = 100;

impl State {
    /// Adds an announcement. Over the limit, it drops the oldest that is no longer shown, or else the oldest of all.
    pub(super) fn add_announcement(&mut self, announcement: &Announcement) {
        self.announcements.push(announcement.clone());
        if self.announcements.len() > MAX_ANNOUNCEMENTS {
            let ended = self.announcements.iter().position(|old| !old.is_shown(announcement.at));
            self.announcements.remove(ended.unwrap_or(0));
        }
    }

    pub(super) fn remove_announcement(&mut self, id: &str) -> Result<(), Refusal> {
        let Some(position) = self.announcements.iter().position(|announcement| announcement.id == id) else {
            return Err(Refusal::invalid(format!(
                "no announcement {id:?}; `qu announcement list` shows those there are"
            )));
        };
        self.announcements.remove(position);
        Ok(())
    }
}
