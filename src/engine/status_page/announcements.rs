//! Finds the page of an announcement, and validates it against that page.

use std::sync::Arc;

use super::layout;
use crate::{
    engine::state::{Config, Mutation, Refusal, State},
    model::{
        Page, Scope,
        text::{abbreviated_list, did_you_mean},
    },
};

/// The page that an announcement with this `page` is on. The built-in default page has no name.
pub fn page_of_announcement(config: &Config, name: &str) -> Result<Arc<Page>, Refusal> {
    if name.is_empty() {
        let configured = config.pages.iter().map(|(_, page)| page).find(|page| page.default);
        return Ok(configured.cloned().unwrap_or_default());
    }
    let (_, page) = config.pages.require_in(&Scope::All, name)?;
    if page.name == name { Ok(page.clone()) } else { Err(Refusal::not_found::<Page>(name)) }
}

/// Refuses an announcement for a page that does not exist, or about a component that the page does not have.
pub fn validate_announcement(state: &State, mutation: &Mutation) -> Result<(), Refusal> {
    let (announcement, named, known) = match mutation {
        Mutation::AddAnnouncement(new) => (new, new.updates.last().map(|update| &update.components), &[][..]),
        Mutation::ChangeAnnouncement { id, changes, .. } => {
            let stored = state.announcement(id)?;
            (stored, changes.components.as_ref(), &stored.updates[..])
        }
        _ => return Ok(()),
    };
    let page = page_of_announcement(&state.config, &announcement.page)?;
    // A component may have been renamed or removed since an update named it.
    let is_new = |name: &&String| known.iter().all(|update| !update.components.contains(name));
    let new = Vec::from_iter(named.into_iter().flatten().filter(is_new));
    if new.is_empty() {
        return Ok(());
    }
    let names = layout::names(&page, &state.config.checks.items());
    let Some(unknown) = new.into_iter().find(|name| !names.contains(name)) else { return Ok(()) };
    let mut hint = did_you_mean(unknown, names.iter().map(String::as_str));
    if hint.is_empty() && !names.is_empty() {
        hint = format!("; it has {}", abbreviated_list(&names));
    }
    Err(Refusal::invalid(format!("the page has no component {unknown:?}{hint}")))
}
