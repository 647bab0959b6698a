//! What a status page says at one moment: its components, its headline, and its incidents and maintenance.
//!
//! A [`StatusPage`] gives out no target, error, node or name of a check, so nothing that is rendered from it can leak
//! one.

mod announcements;
mod component;
mod entry;
pub mod layout;

use std::{
    cell::LazyCell,
    cmp::Reverse,
    collections::HashSet,
    sync::{Arc, OnceLock},
};

use jiff::Timestamp;

use self::component::Outage;
pub use self::{
    announcements::{page_of_announcement, validate_announcement},
    component::{CheckRecord, Component, ComponentState},
    entry::{Entry, EntryKind, Stage, Update},
};
use crate::model::{Announcement, Impact, Page, Silence, sha256_digest};

/// One page at one moment.
pub struct StatusPage {
    /// In the order of the page.
    pub components: Vec<Component>,
    /// The announcements and the maintenance, newest first.
    pub posts: Vec<Entry>,
    /// Whether the node has lost contact with the cluster, so that every state is unknown.
    pub is_stale: bool,
    pub now: Timestamp,
    /// Those that go on, and then the newest. They are found when first needed.
    outages: OnceLock<Vec<ListedOutage>>,
}

/// An outage of the component at a position.
struct ListedOutage {
    id: String,
    component: usize,
    outage: Outage,
}

/// The sentence at the top of a page.
#[derive(Debug, PartialEq)]
pub struct Headline {
    pub state: ComponentState,
    pub text: String,
}

impl StatusPage {
    /// `announcements` must be those of the page. Of `silences`, it takes the public ones.
    pub fn new(
        page: &Page,
        mut components: Vec<Component>,
        announcements: &[Announcement],
        silences: &[Arc<Silence>],
        is_stale: bool,
        now: Timestamp,
    ) -> Self {
        let public = silences.iter().filter(|silence| silence.public);
        let mut posts =
            Vec::from_iter(public.filter_map(|silence| Entry::of_maintenance(silence, page, &components, now)));
        posts.extend(announcements.iter().rev().map(|announcement| Entry::of_announcement(announcement, now)));
        for component in &components {
            let outages = LazyCell::new(|| component.outages());
            for incident in
                posts.iter_mut().filter(|it| it.kind == EntryKind::Incident && it.components.contains(&component.name))
            {
                incident.start_with_first_outage(component, &outages);
            }
        }
        posts.sort_by_key(|entry| Reverse(entry.started));

        let incidents = Vec::from_iter(posts.iter().filter(|it| it.kind == EntryKind::Incident && it.is_open()));
        for component in &mut components {
            let affecting = incidents.iter().filter(|incident| incident.latest().components.contains(&component.name));
            let measured = if is_stale { ComponentState::Unknown } else { component.state };
            component.state = affecting.map(|it| ComponentState::of_impact(it.impact)).fold(measured, Ord::max);
        }
        Self { components, posts, is_stale, now, outages: OnceLock::new() }
    }

    /// The posts of one kind that go on or are still to come, newest first.
    pub fn open(&self, kind: EntryKind) -> impl DoubleEndedIterator<Item = &Entry> {
        self.posts.iter().filter(move |entry| entry.kind == kind && entry.is_open())
    }

    /// The highest impact of an open incident.
    pub fn impact(&self) -> Impact {
        self.open(EntryKind::Incident).map(|incident| incident.impact).max().unwrap_or_default()
    }

    /// The title of the worst open incident or, if a component is worse than that says, the state of the worst.
    pub fn headline(&self) -> Headline {
        let worst = self.components.iter().map(|component| component.state).max();
        let state = ComponentState::of_impact(self.impact());
        if let Some(incident) = self.open(EntryKind::Incident).find(|incident| incident.impact == self.impact())
            && state > ComponentState::Up
            && worst.is_none_or(|worst| worst <= state)
        {
            return Headline { state, text: incident.title.clone() };
        }
        let unknown = |text: &str| Headline { state: ComponentState::Unknown, text: text.into() };
        if self.is_stale {
            return unknown("The current status is not known");
        }
        let Some(state) = worst else { return unknown("No services are listed yet") };
        let subject = match Vec::from_iter(self.components.iter().filter(|component| component.state == state))[..] {
            [only] => format!("{} is", only.name),
            ref several => format!("{} services are", several.len()),
        };
        let text = match state {
            ComponentState::Up => "All services are up".into(),
            ComponentState::Unknown => format!("{subject} not being monitored"),
            ComponentState::Maintenance => format!("{subject} under maintenance"),
            _ => format!("{subject} {}", state.word()),
        };
        Headline { state, text }
    }

    /// Up to `limit` outages that no announced incident covers: those that go on, and then the newest.
    pub fn outages(&self, limit: usize) -> Vec<Entry> {
        let incidents = Vec::from_iter(self.posts.iter().filter(|entry| entry.kind == EntryKind::Incident));
        let is_unannounced = |listed: &&ListedOutage| {
            !incidents.iter().any(|incident| incident.covers(&self.components[listed.component], listed.outage))
        };
        self.all_outages().iter().filter(is_unannounced).take(limit).map(|listed| self.entry_of(listed)).collect()
    }

    /// The outage with this id, even if an incident covers it, so that its link keeps working.
    pub fn outage(&self, id: &str) -> Option<Entry> {
        self.all_outages().iter().find(|listed| listed.id == id).map(|listed| self.entry_of(listed))
    }

    /// The posts that `is_wanted` accepts together with `outages`, newest first.
    pub fn timeline<'a>(&'a self, outages: &'a [Entry], is_wanted: impl Fn(&Entry) -> bool) -> Vec<&'a Entry> {
        let mut entries = Vec::from_iter(self.posts.iter().filter(|entry| is_wanted(entry)).chain(outages));
        entries.sort_by_key(|entry| Reverse(entry.started));
        entries
    }

    fn entry_of(&self, ListedOutage { id, component, outage }: &ListedOutage) -> Entry {
        Entry::of_outage(id.clone(), &self.components[*component], *outage)
    }

    fn all_outages(&self) -> &[ListedOutage] {
        self.outages.get_or_init(|| {
            let mut seen = HashSet::new();
            let mut all = Vec::new();
            for (position, component) in self.components.iter().enumerate() {
                for outage in component.outages() {
                    // The id must be stable for feed readers. It needs a suffix only if the check is in several
                    // components.
                    let (check, from) = (outage.first.0, outage.span.from);
                    let suffix = if seen.insert((check, from)) { String::new() } else { format!("-{}", component.id) };
                    all.push(ListedOutage { id: format!("{check}-{from}{suffix}"), component: position, outage });
                }
            }
            all.sort_by_key(|ListedOutage { outage, .. }| Reverse((outage.span.is_open(), outage.span.from)));
            all
        })
    }
}

/// Twelve hexadecimal digits that stand for `text` in a URL or an API.
pub fn short_digest(text: &str) -> String {
    sha256_digest(text.as_bytes())["sha256:".len()..][..12].to_owned()
}
