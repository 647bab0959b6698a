//! Notices, incidents, outages and maintenance in one form, for the page, its archive, its feed and its API.

use jiff::Timestamp;

use super::{
    component::{Component, ComponentState, Outage},
    short_digest,
};
use crate::{
    engine::history::Span,
    model::{Announcement, Impact, Page, Silence, UpdateStatus, namespace_of, text::format_length},
};

/// The longest comment of a silence that becomes the title of its maintenance. A longer one becomes the text.
const MAX_TITLE_LENGTH: usize = 120;
const RECOVERY_MARGIN_MILLIS: i64 = 300_000;
/// An incident that is posted as resolved can cover outages that began up to this long before the post.
const LATE_POST_MILLIS: i64 = 3_600_000;

/// Something that has happened or is planned, with a link of its own.
#[derive(Debug)]
pub struct Entry {
    pub id: String,
    pub kind: EntryKind,
    pub title: String,
    pub impact: Impact,
    /// For an announced incident, that is when the checks found it, if they did so before it was posted.
    pub started: Timestamp,
    /// When it ended or, for maintenance, will end.
    pub ends: Option<Timestamp>,
    /// The names of all components that it has affected.
    pub components: Vec<String>,
    /// Newest first. There is at least one.
    pub updates: Vec<Update>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum EntryKind {
    Notice,
    /// Someone has announced it.
    Incident,
    /// The checks have found it.
    Outage,
    Maintenance,
}

/// One step of an entry.
#[derive(Debug)]
pub struct Update {
    pub stage: Stage,
    pub text: String,
    pub at: Timestamp,
    pub edited_at: Option<Timestamp>,
    pub components: Vec<String>,
}

/// The status of an update.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Stage {
    /// That of a notice.
    Posted,
    /// The checks have found an outage, and nobody has said more.
    Detected,
    Incident(UpdateStatus),
    Scheduled,
    InProgress,
    Completed,
}

impl Stage {
    const RESOLVED: Self = Self::Incident(UpdateStatus::Resolved);

    pub fn label(self) -> &'static str {
        match self {
            Self::Posted => "Posted",
            Self::Detected => "Detected",
            Self::Incident(UpdateStatus::Investigating) => "Investigating",
            Self::Incident(UpdateStatus::Identified) => "Identified",
            Self::Incident(UpdateStatus::Monitoring) => "Monitoring",
            Self::Incident(UpdateStatus::Resolved) => "Resolved",
            Self::Scheduled => "Scheduled",
            Self::InProgress => "In progress",
            Self::Completed => "Completed",
        }
    }
}

impl Update {
    fn new(stage: Stage, text: impl Into<String>, at: Timestamp) -> Self {
        Self { stage, text: text.into(), at, edited_at: None, components: Vec::new() }
    }
}

impl Entry {
    pub(super) fn of_announcement(announcement: &Announcement, now: Timestamp) -> Self {
        let Announcement { id, title, text, at, impact, .. } = announcement.clone();
        let expired = announcement.ends.filter(|end| *end <= now);
        let mut components = Vec::new();
        let mut updates = Vec::new();
        for update in announcement.updates.iter().cloned() {
            let new = Vec::from_iter(update.components.iter().filter(|name| !components.contains(*name)).cloned());
            components.extend(new);
            updates.push(Update {
                edited_at: update.edited_at,
                components: update.components,
                ..Update::new(Stage::Incident(update.status), update.text, update.at)
            });
        }
        let kind = if updates.is_empty() { EntryKind::Notice } else { EntryKind::Incident };
        match (updates.last(), expired) {
            (None, _) => updates.push(Update::new(Stage::Posted, text, at)),
            (Some(last), Some(end)) if last.stage != Stage::RESOLVED => {
                updates.push(Update::new(Stage::RESOLVED, "", end.max(last.at)));
            }
            _ => {}
        }
        updates.reverse();
        let ends = announcement.resolved_at().or(expired);
        Self { id, kind, title, impact, started: at, ends, components, updates }
    }

    pub(super) fn of_outage(id: String, component: &Component, outage: Outage) -> Self {
        let Outage { span, state, .. } = outage;
        let (name, word) = (&component.name, state.word());
        let mut updates = vec![Update::new(Stage::Detected, format!("Monitoring found {name} {word}."), span.start())];
        let title = match span.end() {
            None => format!("{name} is {word}"),
            Some(end) => {
                updates.insert(0, Update::new(Stage::RESOLVED, "", end));
                format!("{name} was {word} for {}", format_length(span.length()))
            }
        };
        Self {
            id,
            kind: EntryKind::Outage,
            title,
            impact: if state == ComponentState::Degraded { Impact::Minor } else { Impact::Major },
            started: span.start(),
            ends: span.end(),
            components: vec![name.clone()],
            updates,
        }
    }

    /// The current or next period of a public silence. `None` if it has none, or covers none of `components`.
    pub(super) fn of_maintenance(
        silence: &Silence,
        page: &Page,
        components: &[Component],
        now: Timestamp,
    ) -> Option<Self> {
        let (start, end) = silence.period_at(now)?;
        let covered = Vec::from_iter(components.iter().filter(|component| component.is_covered_by(silence)));
        if covered.is_empty() {
            return None;
        }
        let id = short_digest(&format!("{} {}", silence.id, start.unwrap_or(end)));
        let recorded_start = covered.iter().filter_map(|component| component.maintenance_since()).min();
        let started = start.or(recorded_start.map(|from| Span::open(from).start())).unwrap_or(now.min(end));
        let (stage, at) = if now < started {
            // The time at which it was planned is unknown. Using the start of the day keeps the feed the same between
            // requests.
            (Stage::Scheduled, Span::last_days(1, now).start())
        } else if now < end {
            (Stage::InProgress, started)
        } else {
            (Stage::Completed, end)
        };
        // A tenant's comment is shown only on its own page, or on one that already shows the display names of its
        // checks.
        let is_own = namespace_of(&silence.name).is_none_or(|namespace| namespace_of(&page.name) == Some(namespace));
        let may_comment = is_own || covered.iter().any(|component| component.has_public_check_in(silence));
        let comment = if may_comment { silence.comment.trim() } else { "" };
        let is_title = (1..=MAX_TITLE_LENGTH).contains(&comment.chars().count()) && !comment.contains(['\n', '/']);
        let (title, text) = if is_title { (comment, "") } else { ("Planned maintenance", comment) };
        Some(Self {
            id,
            kind: EntryKind::Maintenance,
            title: title.into(),
            impact: Impact::None,
            started,
            ends: Some(end),
            components: covered.iter().map(|component| component.name.clone()).collect(),
            updates: vec![Update::new(stage, text, at)],
        })
    }

    pub fn latest(&self) -> &Update {
        &self.updates[0]
    }

    /// Whether it goes on, or is still to come.
    pub fn is_open(&self) -> bool {
        match self.kind {
            EntryKind::Maintenance => self.latest().stage != Stage::Completed,
            _ => self.ends.is_none(),
        }
    }

    /// When it last changed.
    pub fn updated(&self) -> Timestamp {
        self.updates.iter().map(|update| update.edited_at.unwrap_or(update.at)).max().unwrap_or(self.started)
    }

    /// Moves the start of an announced incident back to that of the earliest of a component's outages that it covers.
    pub(super) fn start_with_first_outage(&mut self, component: &Component, outages: &[Outage]) {
        let covered = outages.iter().filter(|outage| self.covers(component, **outage));
        let first = covered.map(|outage| outage.span.start()).min();
        self.started = first.map_or(self.started, |first| first.min(self.started));
    }

    /// When it first appeared on the page.
    pub fn created(&self) -> Timestamp {
        let first_update = self.updates.iter().map(|update| update.at).min().unwrap_or(self.started);
        if self.kind == EntryKind::Maintenance { first_update.min(self.started) } else { first_update }
    }

    /// Whether it is an announced incident that already covers this outage.
    pub(super) fn covers(&self, component: &Component, outage: Outage) -> bool {
        // People may resolve an incident just before the checks agree. An outage that lasts much longer is listed
        // again.
        let until = self.ends.map_or(i64::MAX, |end| end.as_millisecond() + RECOVERY_MARGIN_MILLIS);
        let began_in_time = self.ends.is_none_or(|end| outage.span.from <= end.as_millisecond());
        let created = self.created().as_millisecond();
        let is_late_post_about_it = self.updates.last().is_some_and(|first| first.stage == Stage::RESOLVED)
            && created - LATE_POST_MILLIS <= outage.span.from
            && (self.impact >= Impact::Major || outage.state == ComponentState::Degraded);
        let overlaps = began_in_time && (created < outage.span.to || is_late_post_about_it);
        self.components.contains(&component.name) && overlaps && outage.span.to <= until
    }
}
