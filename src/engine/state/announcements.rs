//! The announcements that the public status page shows.

use jiff::Timestamp;

use super::{Refusal, State};
use crate::model::Announcement;

const MAX_ANNOUNCEMENTS: usize = 100;

impl State {
    pub(super) fn add_announcement(&mut self, announcement: &Announcement) {
        self.announcements.push(announcement.clone());
        self.drop_excess_announcements(announcement.at);
    }

    /// Adds the announcements of a backup that the cluster lacks, each in its place by time.
    pub(super) fn restore_announcements(&mut self, saved: &[Announcement], now: Timestamp) {
        for announcement in saved {
            if self.announcements.iter().all(|own| own.id != announcement.id) {
                let position = self.announcements.partition_point(|own| own.at <= announcement.at);
                self.announcements.insert(position, announcement.clone());
                self.drop_excess_announcements(now);
            }
        }
    }

    /// Over the limit, drops the oldest announcement that is no longer shown, or else the oldest of all.
    fn drop_excess_announcements(&mut self, now: Timestamp) {
        if self.announcements.len() > MAX_ANNOUNCEMENTS {
            let ended = self.announcements.iter().position(|old| !old.is_shown(now));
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
