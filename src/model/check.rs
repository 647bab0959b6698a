//! A check: what to probe, how often, and whom to tell.

use std::{fmt, net::SocketAddr, ops::RangeInclusive, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    Address, DownWhen, Invalid, Item, Location, Manager, Period, Target, invalid, is_default, serde_as_text,
    validate_name,
};

const INTERVALS: RangeInclusive<Period> = Period(Duration::from_millis(100))..=Period::seconds(7 * 24 * 3600);
const TIMEOUTS: RangeInclusive<Period> = Period(Duration::from_millis(1))..=Period::seconds(300);
const LONGEST_BODY_MATCH: usize = 4096;
const MOST_ALERTS: usize = 32;
const MOST_RESOLVERS: usize = 8;
const MOST_LOCATIONS: usize = 16;
const GRACE_PERIODS: RangeInclusive<Period> = Period::seconds(0)..=Period::seconds(7 * 24 * 3600);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CheckKind {
    Http,
    Tcp,
    Icmp,
}
serde_as_text!(CheckKind);

impl FromStr for CheckKind {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        [Self::Http, Self::Tcp, Self::Icmp]
            .into_iter()
            .find(|kind| kind.to_string().eq_ignore_ascii_case(text))
            .ok_or_else(|| invalid!("unknown check type {text:?}; use http, tcp or icmp"))
    }
}

impl fmt::Display for CheckKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Http => "http",
            Self::Tcp => "tcp",
            Self::Icmp => "icmp",
        })
    }
}

/// The fields and their order are those of `cluster.yaml`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Check {
    #[serde(default)]
    pub id: String,
    pub name: String,
    #[serde(rename = "type")]
    pub kind: CheckKind,
    pub target: String,
    #[serde(default = "Check::default_interval")]
    pub interval: Period,
    #[serde(default = "Check::default_timeout")]
    pub timeout: Period,
    /// Zero stands for 200.
    #[serde(default, skip_serializing_if = "is_default")]
    pub expect_status: u16,
    #[serde(default, skip_serializing_if = "is_default")]
    pub body_match: String,
    /// Ids or names.
    #[serde(default, skip_serializing_if = "is_default")]
    pub alert_ids: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub suppress_alert_ids: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub disabled: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub resolvers: Vec<String>,
    /// Empty for all voters.
    #[serde(default, skip_serializing_if = "is_default")]
    pub locations: Vec<Location>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub down_when: DownWhen,
    /// For this long after it is added or enabled, a check that has not yet been up cannot be down.
    #[serde(default, skip_serializing_if = "is_default")]
    pub grace_period: Period,
    #[serde(default, skip_serializing_if = "is_default")]
    pub managed_by: Option<Manager>,
}

impl Check {
    pub fn new(id: String, name: String, kind: CheckKind, target: String) -> Self {
        Self {
            id,
            name,
            kind,
            target,
            interval: Self::default_interval(),
            timeout: Self::default_timeout(),
            expect_status: if kind == CheckKind::Http { 200 } else { 0 },
            body_match: String::new(),
            alert_ids: Vec::new(),
            suppress_alert_ids: Vec::new(),
            disabled: false,
            resolvers: Vec::new(),
            locations: Vec::new(),
            down_when: DownWhen::default(),
            grace_period: Period::default(),
            managed_by: None,
        }
    }

    fn default_interval() -> Period {
        Period::seconds(30)
    }

    fn default_timeout() -> Period {
        Period::seconds(10)
    }

    pub fn parsed_target(&self) -> Result<Target, Invalid> {
        Target::parse(self.kind, &self.target)
    }

    pub fn parsed_resolvers(&self) -> Result<Vec<SocketAddr>, Invalid> {
        self.resolvers.iter().map(|resolver| Address::parse_resolver(resolver)).collect()
    }

    pub fn expected_status(&self) -> u16 {
        if self.expect_status == 0 { 200 } else { self.expect_status }
    }

    /// Only what it takes to run the probe.
    pub fn bare(&self) -> Self {
        let Self { kind, target, interval, timeout, expect_status, body_match, resolvers, grace_period, .. } =
            self.clone();
        Self {
            interval,
            timeout,
            expect_status,
            body_match,
            resolvers,
            grace_period,
            ..Self::new(String::new(), String::new(), kind, target)
        }
    }

    /// How long a result counts.
    pub fn freshness(&self) -> Duration {
        (self.interval.0 * 3).max(Duration::from_secs(30))
    }

    /// The least time between the starts of two confirmation rounds.
    pub fn retry_interval(&self) -> Duration {
        self.interval.0.min(Duration::from_secs(5))
    }
}

impl Item for Check {
    const NOUN: &'static str = "check";

    fn id(&self) -> &str {
        &self.id
    }

    fn name(&self) -> &str {
        &self.name
    }

    fn manager(&self) -> Option<Manager> {
        self.managed_by
    }

    fn set_id(&mut self, id: String) {
        self.id = id;
    }

    fn disabled_mut(&mut self) -> &mut bool {
        &mut self.disabled
    }

    fn validate(&self) -> Result<(), Invalid> {
        validate_name("check id", &self.id)?;
        validate_name("check name", &self.name)?;
        self.parsed_target()?;
        self.parsed_resolvers()?;
        for (field, value, range) in [
            ("interval", self.interval, INTERVALS),
            ("timeout", self.timeout, TIMEOUTS),
            ("grace period", self.grace_period, GRACE_PERIODS),
        ] {
            if !range.contains(&value) {
                return Err(invalid!("{field} {value} is out of range; use {} to {}", range.start(), range.end()));
            }
        }
        if self.kind != CheckKind::Http && (self.expect_status != 0 || !self.body_match.is_empty()) {
            return Err(invalid!("an expected status or body applies to http checks only, and this is {}", self.kind));
        }
        if !(200..=599).contains(&self.expected_status()) {
            return Err(invalid!("expected status {} is not a final HTTP status; use 200 to 599", self.expect_status));
        }
        for (what, count, limit) in [
            ("bytes of body match", self.body_match.len(), LONGEST_BODY_MATCH),
            ("alerts", self.alert_ids.len(), MOST_ALERTS),
            ("suppressed alerts", self.suppress_alert_ids.len(), MOST_ALERTS),
            ("resolvers", self.resolvers.len(), MOST_RESOLVERS),
            ("locations", self.locations.len(), MOST_LOCATIONS),
        ] {
            if count > limit {
                return Err(invalid!("the check has {count} {what}; the limit is {limit}"));
            }
        }
        if let Some(twice) =
            self.locations.iter().find(|one| self.locations.iter().filter(|other| one == other).count() > 1)
        {
            return Err(invalid!("the location {twice} is named twice"));
        }
        self.alert_ids.iter().chain(&self.suppress_alert_ids).try_for_each(|alert| validate_name("alert name", alert))
    }
}
