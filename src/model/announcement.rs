//! Announcements on a status page: notices, and incidents with their updates.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    FeatureLevel, Invalid, Period, TimestampSchema, choice, invalid, is_default, validate_name, validate_text,
};

const MAX_TEXT_LENGTH: usize = 2000;
const MAX_COMPONENTS: usize = 50;
const MAX_UPDATES: usize = 50;
/// The limit on the texts and component names of all updates of one announcement.
const MAX_UPDATE_BYTES: usize = 64 << 10;

/// A message to the readers of a status page. With updates it is an incident, and without them a notice.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Announcement {
    pub id: String,
    pub title: String,
    /// The text of a notice.
    pub text: String,
    /// When it was posted.
    #[schemars(with = "TimestampSchema")]
    pub at: Timestamp,
    /// When it leaves the page. It stays in the feed and in the archive.
    #[schemars(with = "Option<TimestampSchema>")]
    pub ends: Option<Timestamp>,
    /// The name of its page. Not set for the default page.
    #[serde(default, skip_serializing_if = "is_default")]
    pub page: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub impact: Impact,
    /// Oldest first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub updates: Vec<AnnouncementUpdate>,
}

/// What the readers were told about an incident at one time.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct AnnouncementUpdate {
    pub status: UpdateStatus,
    pub text: String,
    /// The names of the components that were affected then.
    pub components: Vec<String>,
    #[schemars(with = "TimestampSchema")]
    pub at: Timestamp,
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(with = "Option<TimestampSchema>")]
    pub edited_at: Option<Timestamp>,
}

choice! {
    /// How badly an incident affects users.
    pub enum Impact as "impact" {
        None = "none",
        Minor = "minor",
        Major = "major",
        Critical = "critical",
    }
}

choice! {
    /// How far the work on an incident has come.
    pub enum UpdateStatus as "status" {
        Investigating = "investigating",
        Identified = "identified",
        Monitoring = "monitoring",
        Resolved = "resolved",
    }
}

/// An announcement to post. A status, an impact or a component makes it an incident.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewAnnouncement {
    pub title: String,
    /// The name of its page. Without it, the default page.
    #[serde(default)]
    pub page: String,
    /// How long it stays on the page, as in `2h`. Without it, until it is resolved or removed.
    pub duration: Option<Period>,
    #[serde(default)]
    pub text: String,
    /// For an incident, `investigating` by default.
    pub status: Option<UpdateStatus>,
    /// For an incident, `minor` by default.
    pub impact: Option<Impact>,
    /// The names of the affected components, as the page shows them.
    #[serde(default)]
    pub components: Vec<String>,
}

/// Changes of an announcement and of one of its updates. What is not given stays, or is taken from the last update.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AnnouncementChanges {
    pub title: Option<String>,
    pub impact: Option<Impact>,
    pub status: Option<UpdateStatus>,
    pub text: Option<String>,
    pub components: Option<Vec<String>>,
}

/// The update that [`AnnouncementChanges`] are for.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UpdateTarget {
    New,
    /// The last one, or the text of a notice.
    Last,
    /// Counting from 1.
    Number(usize),
}

impl NewAnnouncement {
    pub fn build(self, id: String, at: Timestamp) -> Result<Announcement, Invalid> {
        let Self { title, page, duration, text, status, impact, components } = self;
        let ends = duration.map(|period| at.checked_add(period.0)).transpose();
        let ends = ends.map_err(|_| invalid!("the duration is too long"))?;
        let text = plain_text(&text);
        let mut announcement = Announcement { id, title, text, at, ends, page, ..Announcement::default() };
        let components = Some(components).filter(|components| !components.is_empty());
        let changes = AnnouncementChanges { impact, status, components, ..AnnouncementChanges::default() };
        announcement.change(UpdateTarget::Last, &changes, at)?;
        Ok(announcement)
    }
}

impl AnnouncementChanges {
    /// With the line breaks and tabs of its text as an announcement has them.
    pub fn normalized(self) -> Self {
        Self { text: self.text.as_deref().map(plain_text), ..self }
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        if *self == Self::default() {
            return Err(invalid!("nothing would change; give a text, a status, an impact or components"));
        }
        self.title.iter().try_for_each(|title| validate_name("title", title))?;
        validate_text("text", self.text.as_deref().unwrap_or_default(), MAX_TEXT_LENGTH, &['\n'])?;
        validate_components(self.components.as_deref().unwrap_or_default())
    }
}

impl Announcement {
    /// Whether it is at the top of its page at `now`.
    pub fn is_shown(&self, now: Timestamp) -> bool {
        self.resolved_at().is_none() && self.ends.is_none_or(|end| now < end)
    }

    /// The time of the first of the `resolved` updates at its end, if there are any.
    pub fn resolved_at(&self) -> Option<Timestamp> {
        let resolved = self.updates.iter().rev().take_while(|update| update.status == UpdateStatus::Resolved);
        resolved.last().map(|update| update.at)
    }

    /// The lowest feature level at which a node can read it.
    pub fn level(&self) -> FeatureLevel {
        if self.page.is_empty() && self.updates.is_empty() && self.impact == Impact::None {
            FeatureLevel::V1
        } else {
            FeatureLevel::V2
        }
    }

    /// Applies `changes`. After an error it may be partly changed.
    pub fn change(
        &mut self,
        target: UpdateTarget,
        changes: &AnnouncementChanges,
        at: Timestamp,
    ) -> Result<(), Invalid> {
        let AnnouncementChanges { title, impact, status, text, components } = changes.clone();
        let makes_incident =
            impact.is_some() || status.is_some() || components.is_some() || target == UpdateTarget::New;
        let only_resolves = AnnouncementChanges { status: Some(UpdateStatus::Resolved), ..Default::default() };
        if self.updates.is_empty() && target == UpdateTarget::New && *changes == only_resolves {
            self.ends = Some(self.ends.map_or(at, |end| end.min(at)));
            return Ok(());
        }
        if self.updates.is_empty() && makes_incident {
            self.turn_into_incident();
        }
        self.title = title.unwrap_or_else(|| self.title.clone());
        self.impact = impact.unwrap_or(self.impact);

        if let (UpdateTarget::New, Some(last)) = (target, self.updates.last()) {
            let at = at.max(last.at);
            self.updates.push(AnnouncementUpdate { text: String::new(), at, edited_at: None, ..last.clone() });
        }
        let number = if let UpdateTarget::Number(number) = target { number } else { self.updates.len() };
        match number.checked_sub(1).and_then(|index| self.updates.get_mut(index)) {
            Some(update) => {
                let before = update.clone();
                update.status = status.unwrap_or(before.status);
                update.text = text.unwrap_or_else(|| before.text.clone());
                update.components = components.unwrap_or_else(|| before.components.clone());
                if *update != before && at > before.at {
                    update.edited_at = Some(at);
                }
            }
            None if target == UpdateTarget::Last => self.text = text.unwrap_or_else(|| self.text.clone()),
            None => return Err(invalid!("announcement {} has no update {number}", self.id)),
        }
        self.validate_size()
    }

    /// Its text becomes the first update.
    fn turn_into_incident(&mut self) {
        self.impact = Impact::Minor;
        self.updates.push(AnnouncementUpdate {
            status: UpdateStatus::Investigating,
            text: std::mem::take(&mut self.text),
            components: Vec::new(),
            at: self.at,
            edited_at: None,
        });
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        validate_name("announcement id", &self.id)?;
        validate_name("title", &self.title)?;
        validate_text("text", &self.text, MAX_TEXT_LENGTH, &['\n'])?;
        for update in &self.updates {
            validate_text("text", &update.text, MAX_TEXT_LENGTH, &['\n'])?;
            validate_components(&update.components)?;
        }
        self.validate_size()
    }

    /// Release 0.4.0 stored announcements that never show, so only new ones are refused for that.
    pub fn validate_new(&self) -> Result<(), Invalid> {
        if self.ends.is_some_and(|end| end <= self.at) {
            return Err(invalid!("it would never be shown; give a duration of more than 0s"));
        }
        if !self.id.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return Err(invalid!("the id is part of a URL; use only letters and digits"));
        }
        self.validate()
    }

    /// The size of the texts and the component names of its updates.
    pub fn update_bytes(&self) -> usize {
        self.updates.iter().flat_map(|update| update.components.iter().chain([&update.text])).map(String::len).sum()
    }

    fn validate_size(&self) -> Result<(), Invalid> {
        if self.updates.len() > MAX_UPDATES || self.update_bytes() > MAX_UPDATE_BYTES {
            return Err(invalid!(
                "an announcement may have {MAX_UPDATES} updates with {} KiB in all; edit the last one instead",
                MAX_UPDATE_BYTES >> 10
            ));
        }
        Ok(())
    }
}

fn plain_text(typed: &str) -> String {
    typed.replace("\r\n", "\n").replace('\t', " ")
}

fn validate_components(components: &[String]) -> Result<(), Invalid> {
    if components.len() > MAX_COMPONENTS {
        return Err(invalid!("an update may name {MAX_COMPONENTS} components"));
    }
    components.iter().try_for_each(|name| validate_name("name of a component", name))
}

#[cfg(test)]
mod tests {
    use super::{UpdateStatus::*, *};

    fn at(minute: i64) -> Timestamp {
        Timestamp::from_second(minute * 60).unwrap()
    }

    fn posted(new: NewAnnouncement) -> Announcement {
        NewAnnouncement { title: "Slow".into(), text: "Looking".into(), ..new }.build("a1".into(), at(0)).unwrap()
    }

    #[test]
    fn an_update_keeps_what_it_does_not_change_and_an_edit_is_marked() {
        let mut incident = posted(NewAnnouncement { components: vec!["Shop".into()], ..Default::default() });
        let status = |status| AnnouncementChanges { status: Some(status), ..Default::default() };
        incident.change(UpdateTarget::New, &status(Resolved), at(5)).unwrap();
        let text = AnnouncementChanges { text: Some("Sorry".into()), ..Default::default() };
        incident.change(UpdateTarget::New, &text, at(9)).unwrap();
        incident.change(UpdateTarget::Number(1), &status(Identified), at(10)).unwrap();

        let updates = incident.updates.iter().map(|it| (it.status, &*it.text, it.components.len(), it.edited_at));
        assert_eq!(
            Vec::from_iter(updates),
            [(Identified, "Looking", 1, Some(at(10))), (Resolved, "", 1, None), (Resolved, "Sorry", 1, None)]
        );
        assert_eq!((incident.impact, incident.resolved_at()), (Impact::Minor, Some(at(5))));
        assert!(incident.change(UpdateTarget::Number(4), &text, at(11)).is_err());
    }

    #[test]
    fn a_notice_is_stored_as_in_0_4_0_and_must_show_for_a_while() {
        let notice = serde_json::to_value(posted(NewAnnouncement::default())).unwrap();
        assert_eq!(Vec::from_iter(notice.as_object().unwrap().keys()).len(), 5);
        let mut ended = posted(NewAnnouncement::default());
        let resolve = AnnouncementChanges { status: Some(Resolved), ..Default::default() };
        ended.change(UpdateTarget::New, &resolve, at(5)).unwrap();
        assert_eq!((ended.ends, ended.updates.len()), (Some(at(5)), 0));
        let never = posted(NewAnnouncement { duration: Some(Period::seconds(0)), ..Default::default() });
        assert!(never.validate_new().is_err() && never.validate().is_ok());
    }
}
