//! The announcements that the status pages show.

use jiff::Timestamp;

use super::{Refusal, State, config::Undo};
use crate::model::{Announcement, AnnouncementChanges, FeatureLevel, UpdateTarget};

/// The limit for each page, and for all removed pages together.
const MAX_ANNOUNCEMENTS: usize = 100;
const MAX_UPDATE_BYTES_PER_PAGE: usize = 512 << 10;

impl State {
    pub fn announcement(&self, id: &str) -> Result<&Announcement, Refusal> {
        Ok(&self.announcements[self.position_of_announcement(id)?])
    }

    fn position_of_announcement(&self, id: &str) -> Result<usize, Refusal> {
        let position = self.announcements.iter().position(|announcement| announcement.id == id);
        position.ok_or_else(|| Refusal::no_announcement(id))
    }

    pub(super) fn add_announcement(&mut self, announcement: &Announcement) -> Result<(), Refusal> {
        if self.level >= FeatureLevel::V2 && self.announcement(&announcement.id).is_ok() {
            return Err(Refusal::conflict(format!("another announcement has the id {}", announcement.id)));
        }
        self.announcements.push(announcement.clone());
        self.drop_excess_announcements(&announcement.page, announcement.at);
        Ok(())
    }

    pub(super) fn change_announcement(
        &mut self,
        id: &str,
        target: UpdateTarget,
        changes: &AnnouncementChanges,
        at: Timestamp,
    ) -> Result<(), Refusal> {
        let position = self.position_of_announcement(id)?;
        let mut changed = self.announcements[position].clone();
        changed.change(target, changes, at)?;
        let page = changed.page.clone();
        self.announcements[position] = changed;
        self.drop_excess_announcements(&page, at);
        Ok(())
    }

    pub(super) fn remove_announcement(&mut self, id: &str) -> Result<(), Refusal> {
        self.announcements.remove(self.position_of_announcement(id)?);
        Ok(())
    }

    /// Adds the announcements of a backup that the cluster lacks, each in its place by time.
    pub(super) fn restore_announcements(&mut self, saved: &[Announcement], now: Timestamp) {
        for announcement in saved {
            if self.announcement(&announcement.id).is_err() {
                let position = self.announcements.partition_point(|own| own.at <= announcement.at);
                self.announcements.insert(position, announcement.clone());
                self.drop_excess_announcements(&announcement.page, now);
            }
        }
        self.drop_announcements_of_removed_pages();
    }

    /// Moves the announcements of renamed pages. Those of a removed page stay, in case it is created again.
    pub(super) fn handle_page_changes(&mut self, undo: &Undo) {
        let new_name = |old_name: &str| {
            let (key, _) =
                undo.pages.iter().find(|(_, old)| old.as_ref().is_some_and(|old| old.item.name == old_name))?;
            Some(&self.config.pages.get(*key)?.item.name)
        };
        for announcement in &mut self.announcements {
            if let Some(name) = new_name(&announcement.page) {
                announcement.page.clone_from(name);
            }
        }
        self.drop_announcements_of_removed_pages();
    }

    /// Over a limit, drops the page's oldest announcement that is no longer shown, or else its oldest of all.
    fn drop_excess_announcements(&mut self, page: &str, now: Timestamp) {
        loop {
            let own = Vec::from_iter(self.announcements.iter().enumerate().filter(|(_, it)| it.page == page));
            let bytes: usize = own.iter().map(|(_, announcement)| announcement.update_bytes()).sum();
            if own.len() <= MAX_ANNOUNCEMENTS && bytes <= MAX_UPDATE_BYTES_PER_PAGE {
                return;
            }
            let (position, _) = *own.iter().find(|(_, announcement)| !announcement.is_shown(now)).unwrap_or(&own[0]);
            self.announcements.remove(position);
        }
    }

    /// Keeps only the newest of them.
    fn drop_announcements_of_removed_pages(&mut self) {
        let has_no_page = |it: &Announcement| !it.page.is_empty() && self.config.pages.key_by_name(&it.page).is_none();
        let excess = self.announcements.iter().filter(|it| has_no_page(it)).count().saturating_sub(MAX_ANNOUNCEMENTS);
        self.announcements.extract_if(.., |it| has_no_page(it)).take(excess).for_each(drop);
    }
}
