//! Silences: the checks that they match are still probed, but send no notifications, once or in a recurring window.

#[cfg(test)]
mod tests;
mod window;

use std::{collections::HashMap, sync::Arc};

use jiff::{SignedDuration, Timestamp};

use self::window::Window;
pub use self::window::find_time_zone;
use super::{
    Check, FeatureLevel, Field, Invalid, Item, ItemKey, Manager, Record, Selector,
    Shape::{self, References, Switch, Text, Words},
    invalid_field,
    item::{share_namespace, validate_namespace_only},
    record, validate_name,
};

const PUBLIC_RETENTION: SignedDuration = SignedDuration::from_hours(90 * 24);

record! {
    /// A rule that suppresses the notifications of some checks between two times, or in a recurring window.
    pub struct Silence {
        id: String => Field::INTERNAL.always_written();
        name: String => Field::INTERNAL.required().argument();
        /// The checks to silence
        checks: Vec<String> => References(256).at("check", "checkRefs").common().refers_to(Check::NOUN);
        /// Silence the checks with these labels, as in team=db,env!=dev
        selector: Selector => Text(1024).at("selector", "selector").common();
        /// Silence every check; as a resource, every check of its namespace
        all: bool => Switch.at("all", "all");
        /// When it starts, as in 2027-01-31T22:00:00+01:00 [default: now]
        starts: Option<Timestamp> => Shape::Timestamp.at("starts", "starts").common();
        /// When it ends
        ends: Option<Timestamp> => Shape::Timestamp.at("ends", "ends").common();
        /// The days on which a recurring window opens: mon, sat-sun, or a day of the month [default: every day]
        days: Vec<String> => Words(31).at("days", "window.days");
        /// The time of day at which the window opens, as in 22:00
        from: String => Text(8).at("from", "window.from");
        /// The time of day at which the window closes, which may be on the next day
        to: String => Text(8).at("to", "window.to");
        /// The time zone of the window, as in Europe/Berlin [default: UTC]
        time_zone: String => Text(64).at("time-zone", "window.timeZone");
        /// The reason for the silence
        comment: String => Text(1024).at("comment", "comment").common();
        /// Announce it as planned maintenance, with its comment, on the status pages that show its checks
        public: bool => Switch.at("public", "public").common().since(FeatureLevel::V2);
        /// Apply only to the checks of its own namespace, which is the part of its name before the slash
        namespace_only: bool => Switch.at("namespace-only", "namespaceOnly").since(FeatureLevel::V2);
        managed_by: Option<Manager> => Field::INTERNAL;
    }
}

impl Silence {
    /// Whether it applies to `check`. A silence from Kubernetes applies only within its own namespace.
    pub fn matches(&self, check: &Check) -> bool {
        let is_named = self.checks.iter().any(|reference| check.is_named_by(reference));
        let is_in_scope = match self.resource() {
            Some((namespace, _)) => check.resource().is_some_and(|(check_namespace, _)| check_namespace == namespace),
            None => true,
        };
        is_in_scope
            && (!self.namespace_only || share_namespace(self, check))
            && (self.all || is_named || self.selector.matches(&check.labels))
    }

    /// Whether it has a window. Only the leader evaluates those, because nodes may have different time zone data.
    pub fn is_recurring(&self) -> bool {
        !self.from.is_empty()
    }

    /// The time zone of its window.
    pub fn zone_name(&self) -> &str {
        if self.time_zone.is_empty() { "UTC" } else { &self.time_zone }
    }

    pub fn has_ended(&self, now: Timestamp) -> bool {
        self.ends.is_some_and(|end| end <= now)
    }

    /// Whether it can be cleared away. A public one stays for a while, as the record of its maintenance.
    pub fn is_obsolete(&self, now: Timestamp) -> bool {
        let kept_for = if self.public { PUBLIC_RETENTION } else { SignedDuration::ZERO };
        self.ends.is_some_and(|end| now.duration_since(end) >= kept_for)
    }

    /// Whether it suppresses notifications at `now`.
    pub fn is_active(&self, now: Timestamp) -> bool {
        self.is_within_dates(now) && self.is_window_open(now)
    }

    /// When the period that goes on at `now`, or else the next one, starts and ends.
    ///
    /// A silence without a window has one period, even if that is over. Its start is unknown if it gives none.
    pub fn period_at(&self, now: Timestamp) -> Option<(Option<Timestamp>, Timestamp)> {
        let Some(window) = Window::of(self).ok()? else { return Some((self.starts, self.ends?)) };
        let open = window.next_span(now.max(self.starts.unwrap_or(now)))?;
        let start = open.start.max(self.starts.unwrap_or(open.start));
        let end = open.end.min(self.ends.unwrap_or(open.end));
        (start < end && now < end).then_some((Some(start), end))
    }

    fn is_within_dates(&self, now: Timestamp) -> bool {
        self.starts.is_none_or(|start| start <= now) && !self.has_ended(now)
    }

    /// A silence without a window is always open, and one with an invalid window never is.
    fn is_window_open(&self, now: Timestamp) -> bool {
        match Window::of(self) {
            Ok(Some(window)) => window.is_open(now),
            Ok(None) => true,
            Err(_) => false,
        }
    }
}

impl Item for Silence {
    const NOUN: &'static str = "silence";
    const RESOURCE: &'static str = "uptimesilence";

    fn id(&self) -> &str {
        &self.id
    }

    fn name(&self) -> &str {
        &self.name
    }

    fn kind_name(&self) -> &'static str {
        Self::NOUN
    }

    fn manager(&self) -> Option<Manager> {
        self.managed_by
    }

    fn set_id(&mut self, id: String) {
        self.id = id;
    }

    fn validate(&self) -> Result<(), Invalid> {
        validate_name("silence id", &self.id).map_err(|error| error.about("id"))?;
        validate_name("silence name", &self.name).map_err(|error| error.about("name"))?;
        self.validate_fields(Self::NOUN)?;
        validate_namespace_only(&self.name, self.namespace_only)?;
        for check in &self.checks {
            validate_name("check name", check).map_err(|error| error.about("checks"))?;
        }
        let selects_some = !self.checks.is_empty() || !self.selector.is_empty();
        if self.all == selects_some {
            return Err(invalid_field!(
                "say what to silence: {checks}, {selector} or both, or else {all}",
                checks,
                selector,
                all
            ));
        }
        if Window::of(self)?.is_none() && self.ends.is_none() {
            return Err(invalid_field!("a silence needs {ends}, or a window with {from} and {to}", ends, from, to));
        }
        if let (Some(start), Some(end)) = (self.starts, self.ends)
            && end <= start
        {
            return Err(invalid_field!("{ends} must come after {starts}", ends, starts));
        }
        Ok(())
    }
}

/// Remembers which windows are open during the current minute, for a caller that asks every second.
#[derive(Default)]
pub struct WindowCache {
    /// Minutes since the Unix epoch.
    minute: i64,
    /// Each answer is kept with the silence that it is for, so that an edit invalidates it.
    is_open: HashMap<ItemKey, (Arc<Silence>, bool)>,
}

impl WindowCache {
    /// Gives the same answer as [`Silence::is_active`].
    pub fn is_active(&mut self, key: ItemKey, silence: &Arc<Silence>, now: Timestamp) -> bool {
        let has_seconds = silence.from.len().max(silence.to.len()) > "22:00".len();
        if has_seconds || !silence.is_recurring() {
            return silence.is_active(now);
        }
        let minute = now.as_second().div_euclid(60);
        if minute != self.minute {
            self.minute = minute;
            self.is_open.clear();
        }
        let is_open = match self.is_open.get(&key) {
            Some((cached, is_open)) if Arc::ptr_eq(cached, silence) => *is_open,
            _ => {
                let is_open = silence.is_window_open(now);
                self.is_open.insert(key, (silence.clone(), is_open));
                is_open
            }
        };
        is_open && silence.is_within_dates(now)
    }
}
