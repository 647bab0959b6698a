//! What is kept only to be shown: announcements, and the times of maintenance.

use jiff::Timestamp;

use super::{Refusal, State};
use crate::model::{Announcement, ItemKey};

const MAX_ANNOUNCEMENTS: usize = 100;

impl State {
    pub(super) fn add_announcement(&mut self, announcement: &Announcement) {
        self.announcements.push(announcement.clone());
        if self.announcements.len() > MAX_ANNOUNCEMENTS {
            let ended = self.announcements.iter().position(|old| !old.is_shown(announcement.at));
            self.announcements.remove(ended.unwrap_or(0));
        }
    }

    pub(super) fn remove_announcement(&mut self, id: &str) -> Result<(), Refusal> {
        let unknown =
            || Refusal::invalid(format!("no announcement {id:?}; `qu announcement list` shows those there are"));
        self.announcements.remove(self.announcements.iter().position(|it| it.id == id).ok_or_else(unknown)?);
        Ok(())
    }

    pub(super) fn record_maintenance(&mut self, at: Timestamp) {
        let checks = self.config.checks.iter().take_while(|_| !self.active_silences.is_empty());
        let silenced = checks.filter(|(_, check)| self.active_silences_for(check).next().is_some());
        let silenced: Vec<ItemKey> = silenced.map(|(key, _)| key).collect();
        self.history.record_maintenance(silenced.into_iter(), at);
    }
}
