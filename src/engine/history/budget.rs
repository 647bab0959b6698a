//! The error budget: how much downtime an objective allows in 30 days, and how much of it is left.

use jiff::Timestamp;

use super::{Category, DAY_MILLIS, History, Span, Totals, UptimeHistory};
use crate::model::{Health, ItemKey, Objective};

/// The length of the window that an error budget covers.
pub const BUDGET_DAYS: i64 = 30;
const WINDOW_MILLIS: i64 = BUDGET_DAYS * DAY_MILLIS;

/// The error budget of one check. Only time that counts as down spends it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ErrorBudget {
    /// Always positive.
    pub total_millis: i64,
    /// Negative if the budget is overspent.
    pub remaining_millis: i64,
}

impl ErrorBudget {
    fn new(objective: Objective, down_millis: i64) -> Self {
        let total_millis = objective.allowed_downtime(WINDOW_MILLIS);
        Self { total_millis, remaining_millis: total_millis - down_millis }
    }

    /// The remaining share, rounded down to one decimal, so that 100 means that nothing was spent.
    pub fn remaining_percent(self) -> f64 {
        (self.remaining_millis * 1000).div_euclid(self.total_millis) as f64 / 10.0
    }
}

/// The budget's window that ends at `end`.
fn window(end: i64) -> Span {
    Span { from: end.saturating_sub(WINDOW_MILLIS), to: end }
}

impl UptimeHistory {
    /// The error budget over the 30 days before `end`.
    pub fn error_budget(&self, objective: Objective, end: i64) -> ErrorBudget {
        ErrorBudget::new(objective, self.totals(window(end))[Category::Down])
    }
}

impl History {
    /// A check's error budget at `now`. It costs only a look-up for a check that was not down, as most were not.
    pub fn error_budget(&self, key: ItemKey, objective: Objective, now: Timestamp) -> ErrorBudget {
        let window = window(now.as_millisecond());
        let may_have_been_down = self.timelines.get(&key).is_some_and(|timeline| {
            let mut recent = timeline.intervals.iter().rev().take_while(|interval| interval.span.to > window.from);
            recent.any(|interval| interval.health == Health::Down)
                || timeline.compacted.range(window.from / DAY_MILLIS..).next().is_some()
        });
        if may_have_been_down {
            self.during(key, window).error_budget(objective, window.to)
        } else {
            ErrorBudget::new(objective, 0)
        }
    }
}

impl Totals {
    /// Whether the uptime is at least `objective`. `None` if there is no uptime.
    pub fn meets(&self, objective: Objective) -> Option<bool> {
        let counted = self[Category::Up] + self[Category::Degraded] + self[Category::Down];
        if counted <= 0 {
            return None;
        }
        Some(self[Category::Down] <= objective.allowed_downtime(counted))
    }
}
