//! The data for the bars on the pages: one for each day's uptime, or one for each recent probe.

use jiff::Timestamp;

use crate::{
    engine::history::{Category, Span, Totals, UptimeHistory},
    model::{
        Health, RecentResults,
        text::{format_length, format_percent},
    },
};

/// How many days the uptime bars cover.
pub const BAR_DAYS: i64 = 90;
/// A day with less unmonitored time than this is drawn as fully up, so that the wait for a first verdict does not show.
const MIN_VISIBLE_GAP_MILLIS: i64 = 60_000;
/// A check that has been monitored on fewer days than this is new.
const MIN_MONITORED_DAYS: usize = 3;

/// A check's uptime over the last [`BAR_DAYS`] days, with one bar for each day.
pub struct UptimeBars {
    /// Oldest first.
    pub days: Vec<DayBar>,
    /// The uptime over all the days, as a percentage.
    pub uptime: String,
    /// A description for screen readers.
    pub summary: String,
}

/// The bar of one day.
pub struct DayBar {
    /// The CSS class, which sets its colour and height.
    pub class: &'static str,
    pub tooltip: String,
}

impl UptimeBars {
    pub fn of(history: &UptimeHistory, now: Timestamp) -> Self {
        Self::from_totals(|period| history.totals(period), now)
    }

    pub fn from_totals(totals_of: impl Fn(Span) -> Totals, now: Timestamp) -> Self {
        let period = Span::last_days(BAR_DAYS, now);
        let bar = |day: Span| {
            let totals = totals_of(day);
            let tooltip = format!("{}: {}", day.start().strftime("%b %-d"), describe(&totals));
            DayBar { class: css_class(&totals), tooltip }
        };
        let totals = totals_of(period);
        Self {
            days: period.days().map(bar).collect(),
            uptime: format_percent(totals.uptime_percent()),
            summary: format!("Last {BAR_DAYS} days: {}", describe(&totals)),
        }
    }

    /// The days that the uptime is for, in words. They start with the first on which it was monitored.
    pub fn period(&self) -> String {
        match self.monitored_days().len() {
            0 | 1 => "today".into(),
            days => format!("in the last {days} days"),
        }
    }

    fn monitored_days(&self) -> &[DayBar] {
        &self.days[self.days.iter().position(|day| day.class != "unwatched").unwrap_or(self.days.len())..]
    }

    /// The days since monitoring began on which it was not up all the time, newest first.
    pub fn notable_days(&self) -> Vec<&DayBar> {
        self.monitored_days().iter().rev().filter(|day| day.class != "up").collect()
    }

    /// Whether nearly all the bars are grey.
    pub fn is_new(&self) -> bool {
        self.days.iter().filter(|day| day.class != "unwatched").count() < MIN_MONITORED_DAYS
    }
}

/// The CSS class for the worst thing that happened in a period.
fn css_class(totals: &Totals) -> &'static str {
    if totals[Category::Down] > 0 {
        "down"
    } else if totals[Category::Degraded] > 0 {
        "degraded"
    } else if totals[Category::Maintenance] > 0 {
        "maintenance"
    } else if totals[Category::Up] == 0 {
        "unwatched"
    } else if totals[Category::Unmonitored] >= MIN_VISIBLE_GAP_MILLIS {
        "partial"
    } else {
        "up"
    }
}

/// A period in words, such as `75% up, 6h down`.
fn describe(totals: &Totals) -> String {
    if css_class(totals) == "unwatched" {
        return "not monitored".into();
    }
    let mut parts = Vec::new();
    if let Some(uptime) = totals.uptime_percent() {
        parts.push(format!("{uptime}% up"));
    }
    for (category, label) in [
        (Category::Down, "down"),
        (Category::Degraded, "degraded"),
        (Category::Maintenance, "maintenance"),
        (Category::Unmonitored, "not monitored"),
    ] {
        if totals[category] > 0 {
            parts.push(format!("{} {label}", format_length(totals[category])));
        }
    }
    parts.join(", ")
}

/// A node's latest probes of a check, with one bar for each.
pub struct ProbeStrip {
    /// The CSS class of each bar, oldest first.
    pub classes: Vec<&'static str>,
    pub summary: String,
}

impl ProbeStrip {
    /// `None` if this node has not probed the check.
    pub fn of(recent: RecentResults) -> Option<Self> {
        let count = recent.slots().flatten().count();
        let failed = recent.slots().flatten().filter(|health| *health == Health::Down).count();
        (!recent.is_empty()).then(|| Self {
            classes: recent.slots().map(|health| health.map_or("unwatched", Health::word)).collect(),
            summary: format!("Last {count} probes from this node: {failed} failed"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        engine::history::{DAY_MILLIS, History},
        model::ItemKey,
    };

    #[test]
    fn each_day_is_drawn_as_the_worst_that_happened_on_it() {
        let mut history = History::default();
        let at = |days: f64| Timestamp::from_millisecond((days * DAY_MILLIS as f64) as i64).unwrap();
        for (day, health) in [(100.5, Health::Up), (102.25, Health::Down), (102.5, Health::Up)] {
            history.record_change(ItemKey(1), health, "", at(day));
        }
        history.record_maintenance([ItemKey(1)].into_iter(), at(103.0));

        let bars = UptimeBars::of(&history.of_check(ItemKey(1), at(103.5)), at(103.5));
        let classes: Vec<_> = bars.days[85..].iter().map(|day| day.class).collect();
        assert_eq!(classes, ["unwatched", "partial", "up", "down", "maintenance"]);
        assert_eq!(bars.days[88].tooltip, "Apr 13: 75% up, 6h down");
        assert_eq!([bars.period(), bars.uptime], ["in the last 4 days", "90%"]);
    }
}
