//! What is kept only to be shown: announcements, and the times of maintenance.

use jiff::Timestamp;

use super::{Refusal, State};
use crate::model::{Announcement, Key};

const MOST_ANNOUNCEMENTS: usize = 100;

impl State {
    pub(super) fn post(&mut self, announcement: &Announcement) {
        self.announcements.push(announcement.clone());
        if self.announcements.len() > MOST_ANNOUNCEMENTS {
            let ended = self.announcements.iter().position(|old| !old.is_shown(announcement.at));
            self.announcements.remove(ended.unwrap_or(0));
        }
    }

    pub(super) fn retract(&mut self, id: &str) -> Result<(), Refusal> {
        let unknown =
            || Refusal::invalid(format!("no announcement {id:?}; `qu announcement list` shows those there are"));
        self.announcements.remove(self.announcements.iter().position(|it| it.id == id).ok_or_else(unknown)?);
        Ok(())
    }

    pub(super) fn note_maintenance(&mut self, at: Timestamp) {
        let checks = self.config.checks.iter().take_while(|_| !self.active_silences.is_empty());
        let silenced = checks.filter(|(_, check)| self.silences_over(check).next().is_some());
        let silenced: Vec<Key> = silenced.map(|(key, _)| key).collect();
        self.history.note_maintenance(silenced.into_iter(), at);
    }
}
