//! A check: what to probe, how often, and whom to tell.

use std::{net::SocketAddr, time::Duration};

use super::{
    Address, DnsRecord, DownWhen, Expectations, Field, Invalid, Item, Labels, LazyBox, Location, Manager,
    NAMESPACE_LABEL, Period, ProbeOptions, Record, Secret,
    Shape::{self, Choice, Map, Number, References, Switch, Text, Words},
    Statuses, Target, choice, invalid,
    probe_options::{DNS, HTTP, PROBED, SECURED},
    record, redact, redact_for_state, validate_labels, validate_name,
};

const WEEK: u64 = 7 * 24 * 3_600_000;
/// A job may run once a month, or once a year.
const MAX_PUSH_INTERVAL: u64 = 57 * WEEK;
/// No valid id has a control character.
const PROBLEM_ID_PREFIX: &str = "\tqu:";
const DEFAULT_WARN_DAYS: u16 = 14;

choice! {
    pub enum CheckKind as "check type" {
        Http = "http", Tcp = "tcp", Icmp = "icmp", Tls = "tls", Dns = "dns", Grpc = "grpc", Push = "push",
    }
}

choice! {
    /// From the most urgent to the least.
    pub enum Severity as "severity" { Critical = "critical", Error = "error", Warning = "warning", Info = "info" }
}

record! {
    /// The fields and their order are those of `cluster.yaml`.
    pub struct Check {
        id: String => Field::INTERNAL.always_written();
        name: String => Field::INTERNAL.required().argument();
        /// How to probe
        kind as "type": CheckKind => Choice(CheckKind::WORDS).at("", "type").required();
        /// A URL for http; host:port for tcp and grpc; a host for icmp; any of those for tls; a name for dns
        target: String => Text(2048).at("", "target").of(PROBED).required().argument().url();
        /// How often each node probes, or a push job reports [default: 30s]
        interval: Period = Period::seconds(30) => Shape::millis(100, MAX_PUSH_INTERVAL).at("interval", "interval").always_written();
        /// How long a whole probe may take [default: 10s]
        timeout: Period = Period::seconds(10) => Shape::millis(1, 300_000).at("timeout", "timeout").always_written();
        /// The final status, or several, as in 200,301-302,4xx [default: 200]
        expect_status: Statuses => Shape::Statuses.at("expect", "http.expectStatus").of(HTTP);
        /// Text that the first 1 MiB of the body must contain
        body_match: String => Text(4096).at("body-match", "http.bodyMatch").of(HTTP);
        /// Down when the certificate ends within this many days [default: 14 for tls, else never]
        tls_warn_days: u16 => Number(1, 3650).at("warn-days", "tls.warnDays").of(SECURED);
        /// The name to ask for and to verify, if not the target's
        tls_server_name: String => Text(254).at("sni", "tls.serverName").of(SECURED);
        /// The type of record [default: a]
        dns_record: Option<DnsRecord> => Choice(DnsRecord::WORDS).at("record", "dns.record").allow_uppercase().of(DNS);
        /// The server to ask, unless the check or the cluster has resolvers
        dns_resolver: String => Text(260).at("resolver", "dns.resolver").of(DNS);
        /// Text that one answer must contain, in any case
        dns_expect: String => Text(4096).at("expect", "dns.expect").of(DNS);
        /// The alerts to tell besides the default ones
        alert_ids: Vec<String> => References(32).at("alerts", "alertRefs").refers_to("alert");
        /// The alerts never to tell
        suppress_alert_ids: Vec<String> => References(32).at("suppress-alerts", "suppressAlertRefs").refers_to("alert");
        /// Stops probing, and keeps the check
        disabled: bool => Switch.at("", "suspend");
        /// The DNS servers to ask in turn, as IP or IP:PORT, instead of the cluster's or the system's
        resolvers: Vec<String> => Words(8).at("resolvers", "resolvers").of(PROBED);
        /// Probe only from these, each of which votes within itself; the voters are at `cluster`
        locations: Vec<Location> => Words(16).at("locations", "locations").of(PROBED);
        /// How many of the locations must fail [default: any]
        down_when: DownWhen => Choice(DownWhen::WORDS).at("down-when", "downWhen").of(PROBED);
        /// How long a new or resumed check may fail before its first up
        grace_period: Period => Shape::millis(0, WEEK).at("grace-period", "gracePeriod").of(PROBED);
        /// Labels, by which checks are selected
        labels: Labels => Map(32).at("label", "labels");
        /// Notes that go out with its alerts, such as runbook=URL
        annotations: Labels => Map(16).at("annotation", "annotations");
        /// How urgent its outage is [default: critical]
        severity: Severity => Choice(Severity::WORDS).at("severity", "severity");
        /// While one of these checks is down, its own alerts are held back
        depends_on: Vec<String> => References(8).at("depends-on", "dependsOn").refers_to("check");
        /// A node that fails every canary takes itself for blind, and abstains
        canary: bool => Switch.at("canary", "canary").of(PROBED);
        /// Shows its state and uptime on the public page
        public: bool => Switch.at("public", "public");
        /// What the public page calls it [default: its name, without a namespace]
        display_name: String => Text(120).at("display-name", "displayName");
        managed_by: Option<Manager> => Field::INTERNAL;
        ..options: LazyBox<ProbeOptions>;
    }
}

impl Check {
    pub fn new(id: String, name: String, kind: CheckKind, target: String) -> Self {
        let expect_status = if kind == CheckKind::Http { Statuses::only(200) } else { Statuses::default() };
        Self { id, name, kind, target, expect_status, ..Self::default() }
    }

    pub fn example() -> Self {
        Self::new("test-check".into(), "test-check".into(), CheckKind::Http, "https://example.com".into())
    }

    /// A stand-in, so that qu's own trouble travels the same way as that of a check.
    pub fn about_qu(topic: &str, title: &str) -> Self {
        Self::new(format!("{PROBLEM_ID_PREFIX}{topic}"), title.into(), CheckKind::Push, String::new())
    }

    pub fn kind(&self) -> CheckKind {
        self.kind
    }

    /// The secret part of the URL that a push check's job calls. Empty for another type.
    pub fn push_token(&self) -> &Secret {
        &self.options.push_token
    }

    pub fn set_push_token(&mut self, token: Secret) {
        self.options.push_token = token;
    }

    pub fn validate_target(&self) -> Result<(), Invalid> {
        self.parsed_target().map(drop)
    }

    /// Sets one option by its key in `cluster.yaml`.
    #[cfg(test)]
    pub fn with(mut self, key: &str, value: impl Into<serde_json::Value>) -> Self {
        super::options::FieldSet::read(&mut self, key, value.into()).unwrap();
        self
    }

    /// How late a push check's job may be.
    pub fn push_grace(&self) -> Period {
        self.options.push_grace
    }

    pub fn is_about_qu(&self) -> bool {
        self.id.starts_with(PROBLEM_ID_PREFIX)
    }

    /// What the outbox keeps of it: none of the bulky options, and not the plainest credentials. Its target is fit to
    /// send only after [`redact`].
    pub fn for_notification(&self) -> Self {
        let target = match self.kind {
            _ if self.is_about_qu() => String::new(),
            CheckKind::Push => self.display_target(),
            _ => redact_for_state(&self.target),
        };
        Self { target, options: Default::default(), ..self.clone() }
    }

    pub fn public_name(&self) -> &str {
        let own = self.resource().map_or(self.name.as_str(), |(_, name)| name);
        if self.display_name.trim().is_empty() { own } else { &self.display_name }
    }

    /// Its label `group`, or else its namespace.
    pub fn group(&self) -> &str {
        self.labels.get("group").or(self.labels.get(NAMESPACE_LABEL)).map_or("", String::as_str)
    }

    /// Whether nodes run it. A push check waits to be told.
    pub fn is_probed(&self) -> bool {
        !self.disabled && self.kind != CheckKind::Push
    }

    pub fn parsed_target(&self) -> Result<Target, Invalid> {
        Target::parse(self.kind, &self.target, self.options.starttls)
    }

    pub fn display_target(&self) -> String {
        if self.kind == CheckKind::Push { format!("every {:#}", self.interval) } else { redact(&self.target) }
    }

    pub fn parsed_resolvers(&self) -> Result<Vec<SocketAddr>, Invalid> {
        self.resolvers.iter().map(|resolver| Address::parse_resolver(resolver)).collect()
    }

    /// Unlike the others, it may have a name, as when a zone's own server is to be asked.
    pub fn parsed_dns_resolver(&self) -> Result<Option<Address>, Invalid> {
        let text = Some(self.dns_resolver.trim()).filter(|text| !text.is_empty());
        text.map(|text| Address::parse_with_port(text, 53)).transpose().map_err(|why| invalid!("`dns_resolver` {why}"))
    }

    pub fn warn_days(&self) -> u16 {
        if self.kind == CheckKind::Tls && self.tls_warn_days == 0 { DEFAULT_WARN_DAYS } else { self.tls_warn_days }
    }

    /// Only what it takes to run the probe.
    pub fn for_probing(&self) -> Self {
        let (id, name, alert_ids, suppress_alert_ids, locations, labels, managed_by) = Default::default();
        let (annotations, depends_on, display_name) = Default::default();
        Self {
            display_name,
            id,
            name,
            alert_ids,
            suppress_alert_ids,
            locations,
            labels,
            annotations,
            depends_on,
            managed_by,
            ..self.clone()
        }
    }

    /// How long a result counts.
    pub fn result_ttl(&self) -> Duration {
        (self.interval.0 * 3).max(Duration::from_secs(30))
    }

    /// The longest that so many rounds take, when they are called for now.
    pub fn time_for_rounds(&self, rounds: u8) -> Duration {
        (self.retry_interval().max(self.timeout.0) + Duration::from_secs(1)) * u32::from(rounds) + self.retry_interval()
    }

    /// The least time between the starts of two confirmation rounds.
    pub fn retry_interval(&self) -> Duration {
        self.options.retry_interval.map_or(self.interval.0.min(Duration::from_secs(5)), |chosen| chosen.0)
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

    fn kind_name(&self) -> &'static str {
        self.kind.word()
    }

    fn manager(&self) -> Option<Manager> {
        self.managed_by
    }

    fn set_id(&mut self, id: String) {
        self.id = id;
    }

    fn dependencies(&self) -> &[String] {
        &self.depends_on
    }

    fn validate(&self) -> Result<(), Invalid> {
        validate_name("check id", &self.id)?;
        validate_name("check name", &self.name)?;
        self.validate_fields(self.kind.word())?;
        let target = self.parsed_target()?;
        self.parsed_resolvers()?;
        self.parsed_dns_resolver()?;
        self.options.validate(&target)?;
        Expectations::of(self)?;
        validate_labels(&self.labels)?;
        validate_name("display name", self.public_name())?;
        if self.public && self.display_name.trim().is_empty() && self.name.contains("://") {
            return Err(invalid!("its name is a URL, which the public page would show; give it a `display_name`"));
        }
        self.annotations.keys().try_for_each(|name| validate_name("annotation's name", name))?;
        self.depends_on.iter().try_for_each(|parent| validate_name("check name", parent))?;
        let has_tls_options =
            self.tls_warn_days > 0 || !self.tls_server_name.is_empty() || self.options.has_tls_options();
        if self.kind == CheckKind::Grpc && has_tls_options && !self.options.grpc_tls {
            return Err(invalid!("TLS options have no effect without `grpc_tls`"));
        }
        if !self.tls_server_name.is_empty() {
            self.tls_server_name.parse::<super::Host>().map_err(|why| invalid!("`tls_server_name` {why}"))?;
        }
        if Duration::from_millis(200) * u32::from(self.options.icmp_count - 1) >= self.timeout.0 {
            return Err(invalid!(
                "`icmp_count` requests, 200ms apart, do not fit into the timeout of {}",
                self.timeout
            ));
        }
        if self.options.degraded_latency >= self.timeout {
            return Err(invalid!("`degraded_latency` must be less than the timeout of {}", self.timeout));
        }
        if (1..=self.warn_days()).contains(&self.options.degraded_days) {
            return Err(invalid!("`degraded_days` must be more than `tls_warn_days`, which is {}", self.warn_days()));
        }
        if self.down_when != DownWhen::Any && self.locations.is_empty() {
            return Err(invalid!("`down_when` needs `locations`"));
        }
        let is_twice = |one: &&Location| self.locations.iter().filter(|other| one == other).count() > 1;
        if let Some(twice) = self.locations.iter().find(is_twice) {
            return Err(invalid!("the location {twice} is named twice"));
        }
        self.alert_ids.iter().chain(&self.suppress_alert_ids).try_for_each(|alert| validate_name("alert name", alert))
    }
}
