//! A caller's view of the status pages, and their announcements.

use std::sync::Arc;

use axum::http::StatusCode;
use jiff::Timestamp;

use super::Caller;
use crate::{
    engine::{
        editing::Editable,
        state::{Mutation, Refusal, State},
        status_page::{layout, page_of_announcement},
    },
    model::{Announcement, AnnouncementChanges, Check, NewAnnouncement, Page, Role, UpdateTarget},
    os::random,
    protocol::status::PageStatus,
    web::{Service, response::HttpError},
};

impl<S: Service> Caller<S> {
    pub fn pages(&self) -> Result<Vec<PageStatus>, HttpError> {
        let (mut pages, checks) =
            self.service.read_state(|state| (state.config.pages.items(), state.config.checks.items()))?;
        pages.retain(|page| self.visible.contains(&page.name));
        Ok(pages.iter().map(|page| PageStatus::of(page, &checks)).collect())
    }

    pub fn checks_with_same_display_name(&self, reference: &str) -> Result<Vec<String>, HttpError> {
        let (_, check) = self.find::<Check>(reference)?;
        let mut names = self.service.read_state(|state| state.config.with_same_display_name(&check))?;
        names.retain(|name| self.visible.contains(name));
        Ok(names)
    }

    /// The pages that have a component which names `check`.
    pub fn pages_naming(&self, check: &Check) -> Result<Vec<String>, HttpError> {
        self.names_of_pages(|page| page.references().any(|reference| check.is_named_by(reference)))
    }

    /// The pages that could show `check` but do not.
    pub fn pages_without(&self, check: &Check) -> Result<Vec<String>, HttpError> {
        let only_check = [Arc::new(check.clone())];
        let shows_it = |page: &Page| layout::rows(page, &only_check).iter().any(|row| !row.checks.is_empty());
        self.names_of_pages(|page| page.may_show(check) && !shows_it(page))
    }

    /// The names of the pages that the caller sees, and that satisfy `condition`.
    fn names_of_pages(&self, condition: impl Fn(&Page) -> bool) -> Result<Vec<String>, HttpError> {
        let pages = self.service.read_state(|state| state.config.pages.items())?;
        let matching = pages.iter().filter(|page| self.visible.contains(&page.name) && condition(page));
        Ok(matching.map(|page| page.name.clone()).collect())
    }

    /// The page that an announcement with this `page` is on.
    pub fn page_for_announcements(&self, name: &str) -> Result<PageStatus, HttpError> {
        self.require_may_announce(name)?;
        let read = |state: &State| (page_of_announcement(&state.config, name), state.config.checks.items());
        let (page, mut checks) = self.service.read_state(read)?;
        let built_in = &self.options().default_page;
        let page = Some(page?).filter(|page| !page.name.is_empty()).unwrap_or_else(|| built_in.clone());
        checks.retain(|check| !page.default || built_in.may_show(check));
        Ok(PageStatus::of(&page, &checks))
    }

    /// Oldest first. Those of the default page are in no namespace.
    pub fn announcements(&self) -> Result<Vec<Announcement>, HttpError> {
        let is_visible = |announcement: &&Announcement| self.visible.contains(&announcement.page);
        Ok(self.service.read_state(|state| state.announcements.iter().filter(is_visible).cloned().collect())?)
    }

    pub fn announcement(&self, id: &str) -> Result<Announcement, HttpError> {
        let stored = self.service.read_state(|state| state.announcement(id).cloned())?.ok();
        Ok(stored.filter(|it| self.visible.contains(&it.page)).ok_or_else(|| Refusal::no_announcement(id))?)
    }

    /// Posts an announcement, and returns it.
    pub async fn announce(&self, new: NewAnnouncement) -> Result<Announcement, HttpError> {
        let announcement = new.build(random::short_id(), Timestamp::now()).map_err(HttpError::bad_request)?;
        self.mutate_announcements(Mutation::AddAnnouncement(announcement.clone())).await?;
        Ok(announcement)
    }

    pub async fn change_announcement(
        &self,
        id: &str,
        target: UpdateTarget,
        changes: AnnouncementChanges,
    ) -> Result<Announcement, HttpError> {
        let changes = changes.normalized();
        self.mutate_announcements(Mutation::ChangeAnnouncement { id: id.into(), target, changes }).await?;
        self.announcement(id)
    }

    pub async fn remove_announcement(&self, id: &str) -> Result<(), HttpError> {
        self.mutate_announcements(Mutation::RemoveAnnouncement(id.into())).await.map(drop)
    }

    pub(super) async fn mutate_announcements(&self, mutation: Mutation) -> Result<u64, HttpError> {
        let by = self.require(Role::Responder)?;
        let page = match &mutation {
            Mutation::AddAnnouncement(announcement) => announcement.page.clone(),
            Mutation::ChangeAnnouncement { id, .. } | Mutation::RemoveAnnouncement(id) => self.announcement(id)?.page,
            _ => return Err(HttpError::bad_request("this is not about an announcement")),
        };
        self.require_may_announce(&page)?;
        let committed = self.service.mutate(mutation, by).await;
        committed.map_err(|refusal| HttpError::refused(StatusCode::BAD_REQUEST, refusal))
    }

    /// It takes an editor or, on a page that Kubernetes manages, a responder, since Kubernetes grants no higher role.
    pub fn require_may_announce(&self, page_name: &str) -> Result<(), HttpError> {
        self.require(Role::Responder)?;
        let page: Option<Arc<Page>> = self.find(page_name).ok().map(|(_, page)| page);
        let role =
            if page.as_ref().is_some_and(|page| page.managed_by.is_some()) { Role::Responder } else { Role::Editor };
        let is_shared = page_name.is_empty() || page.is_some_and(|page| page.effect_on_other_namespaces().is_some());
        if is_shared && !self.scope(role).is_all() {
            return Err(HttpError::forbidden(format!(
                "announcements on this page need the role {role} for all namespaces"
            )));
        }
        if is_shared { Ok(()) } else { self.require_for(role, page_name).map(drop) }
    }
}
