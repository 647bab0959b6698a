//! Checks: what to probe, how often, and which alerts to notify.
//!
//! [`Check`] has the options that all types share. Each type has a file here with its own options, which implement
//! [`CheckType`], and a variant in [`ProbeSpec`].

mod assertion;
mod body_assertion;
mod body_search;
mod cron;
mod database;
mod dns;
mod domain;
mod endpoints;
mod expectations;
mod flow;
mod grpc;
mod http;
mod icmp;
mod key_order;
mod oauth2;
mod objective;
mod probe_options;
mod push;
mod request_options;
mod statuses;
mod stream_regex;
mod target;
mod tcp;
#[cfg(test)]
mod tests;
mod timing;
mod tls;
mod tls_options;
mod udp;
mod validation;
mod websocket;

use std::{
    collections::BTreeSet,
    net::{IpAddr, SocketAddr},
};

pub use self::{
    body_search::{BodyLength, BodySearch, MAX_SEARCHED_BYTES},
    cron::{CronDialect, CronSchedule, Due},
    database::{DatabaseSpec, DatabaseTarget, QueryResult, ReplyShape, TlsMode},
    dns::{DnsRecord, DnsSpec, ResponsePart},
    domain::DomainSpec,
    endpoints::{EndpointResult, Endpoints, Forwarding},
    expectations::Expectations,
    flow::{MAX_STEP_NAME_LENGTH, MAX_STEPS, PreparedStep, Step, Variables},
    grpc::GrpcSpec,
    http::{FinalScheme, HttpSpec, HttpVersion},
    icmp::{ECHO_INTERVAL, IcmpSpec},
    oauth2::{ClientAuth, OAuth2Options},
    objective::Objective,
    probe_options::{IpFamily, MAX_PROBERS},
    request_options::{RequestOptions, parse_headers},
    statuses::Statuses,
    target::{TargetForm, parse_url, parse_websocket_url},
    tcp::{SendExpect, TcpSpec},
    timing::MAX_DEFAULT_RETRY_INTERVAL,
    tls::{StartTls, TlsSpec},
    tls_options::{TlsOptions, parse_authorities},
    udp::UdpSpec,
    websocket::WebsocketSpec,
};
use self::{probe_options::ProbeOptions, push::PushSpec};
use super::{
    Address, Alert, DownWhen, Field, Health, Invalid, Item, Labels, LazyBox, Location, Manager, NAMESPACE_LABEL,
    Period, Reason, Record,
    Shape::{self, Choice, Map, References, Switch, Text, Words},
    Tagged, choice, invalid, kinds, record, redact, redact_for_state,
    redaction::redact_websocket_for_state,
};

/// The annotation that replaces the target as the label `instance` of the metrics of blackbox_exporter.
pub const INSTANCE_ANNOTATION: &str = "instance";

const WEEK_IN_MILLIS: u64 = 7 * 24 * 3_600_000;
/// Over a year, because a job may run only once a year.
const MAX_INTERVAL_IN_MILLIS: u64 = 57 * WEEK_IN_MILLIS;

kinds! {
    /// The type of a check, with the options of that type.
    pub enum ProbeSpec {
        /// Request a URL, and verify the status, the headers and the body
        Http(HttpSpec) = "http" since V1,
        /// Open a TCP connection, and optionally send and expect text
        Tcp(TcpSpec) = "tcp" since V1,
        /// Ping a host
        Icmp(IcmpSpec) = "icmp" since V1,
        /// Make a TLS handshake, and watch when the certificate expires
        Tls(TlsSpec) = "tls" since V1,
        /// Look up a DNS record, and verify the answers
        Dns(DnsSpec) = "dns" since V1,
        /// Call the standard gRPC health service
        Grpc(GrpcSpec) = "grpc" since V1,
        /// Expect a job to call a URL at each interval, or on a cron schedule
        Push(PushSpec) = "push" since V1,
        /// Open a WebSocket, and optionally send and expect a message
        Websocket(WebsocketSpec) = "websocket" since V2,
        /// Send a UDP datagram, and expect a reply
        Udp(UdpSpec) = "udp" since V2,
        /// Log in to PostgreSQL, run a query, and verify its result
        Postgres(DatabaseSpec) = "postgres" since V2,
        /// Log in to MySQL or MariaDB, run a query, and verify its result
        Mysql(DatabaseSpec) = "mysql" since V2,
        /// Log in to Redis or Valkey, run a command, and verify its reply
        Redis(DatabaseSpec) = "redis" since V2,
        /// Ask a domain's registry when its registration expires
        Domain(DomainSpec) = "domain" since V2,
    }
    /// The type of check
    pub enum CheckKind as "check type" at "type";
}

/// What the rest of the model needs to know about the options of one type of check.
trait CheckType {
    /// How the target is written. `None` for a type that has no target and is not probed.
    fn target_form(&self) -> Option<TargetForm>;

    /// Checks the rules that the bounds of single fields cannot express. The target is valid already.
    fn validate(&self, check: &Check) -> Result<(), Invalid>;

    /// Its TLS options, if it has that group.
    fn tls(&self) -> Option<&TlsOptions> {
        None
    }

    /// Whether the server's certificate is verified if the TLS options neither have a CA nor say so.
    fn verifies_by_default(&self, _: &Check) -> bool {
        true
    }

    /// Whether the probe contacts the target's addresses, so that `ip_family` applies.
    fn contacts_target(&self) -> bool {
        self.target_form().is_some()
    }
}

impl ProbeSpec {
    fn check_type(&self) -> &dyn CheckType {
        match self {
            Self::Http(spec) => spec,
            Self::Tcp(spec) => spec,
            Self::Icmp(spec) => spec,
            Self::Tls(spec) => spec,
            Self::Dns(spec) => spec,
            Self::Grpc(spec) => spec,
            Self::Push(spec) => spec,
            Self::Websocket(spec) => spec,
            Self::Udp(spec) => spec,
            Self::Postgres(spec) | Self::Mysql(spec) | Self::Redis(spec) => spec,
            Self::Domain(spec) => spec,
        }
    }

    /// Its TLS options. They are all unset for a type that does not use TLS.
    pub fn tls(&self) -> &TlsOptions {
        self.check_type().tls().unwrap_or_else(|| TlsOptions::defaults())
    }

    /// Its HTTP options. They are all unset for another type.
    pub fn http(&self) -> &HttpSpec {
        if let Self::Http(http) = self { http } else { HttpSpec::defaults() }
    }

    /// Its OAuth2 options. They are all unset for a type that has none.
    pub fn oauth2(&self) -> &OAuth2Options {
        if let Self::Grpc(grpc) = self { &grpc.oauth2 } else { &self.http().options.oauth2 }
    }

    /// Its DNS options. They are all unset for another type.
    pub fn dns(&self) -> &DnsSpec {
        if let Self::Dns(dns) = self { dns } else { DnsSpec::defaults() }
    }
}

impl CheckKind {
    /// How the target is written. `None` for a type that has no target.
    pub fn target_form(self) -> Option<TargetForm> {
        ProbeSpec::new(self).check_type().target_form()
    }

    /// Whether nodes probe checks of this type, instead of waiting for a job to report.
    pub fn is_probed(self) -> bool {
        self.target_form().is_some()
    }

    fn contacts_target(self) -> bool {
        ProbeSpec::new(self).check_type().contacts_target()
    }
}

choice! {
    /// How urgent an outage is, from the most urgent to the least.
    pub enum Severity as "severity" { Critical = "critical", Error = "error", Warning = "warning", Info = "info" }
}

record! {
    /// One thing to monitor.
    pub struct Check {
        id: String => Field::INTERNAL.always_written();
        name: String => Field::INTERNAL.required().argument();
        target: String => Text(2048).at("", "target").with_help(TargetForm::help()).only_if(CheckKind::is_probed)
            .required().argument().url();
        /// How often each node probes, or a push job reports [default: 30s]
        interval: Period = Period::seconds(30)
            => Shape::millis(100, MAX_INTERVAL_IN_MILLIS).at("interval", "interval").common().always_written();
        /// How long a whole probe may take [default: 10s]
        timeout: Period = Period::seconds(10) => Shape::millis(1, 300_000).at("timeout", "timeout").always_written();
        /// Alerts to notify, in addition to the default ones
        alert_ids: Vec<String> => References(32).at("alerts", "alertRefs").common().refers_to(Alert::NOUN);
        /// Alerts never to notify, even if they are default alerts
        suppress_alert_ids: Vec<String>
            => References(32).at("suppress-alerts", "suppressAlertRefs").refers_to(Alert::NOUN);
        /// Stop probing, but keep the check
        disabled: bool => Switch.at("", "suspend");
        /// DNS servers to try in order, as IP or IP:PORT, instead of the cluster's or the system's
        resolvers: Vec<String> => Words(8).at("resolvers", "resolvers").destination().only_if(CheckKind::is_probed);
        /// Probe only from these locations. Each location votes separately; the voters' location is `cluster`
        locations: Vec<Location> => Words(16).at("locations", "locations").destination().only_if(CheckKind::is_probed);
        /// How many of the locations must fail for the check to be down [default: any]
        down_when: DownWhen => Choice(DownWhen::WORDS).at("down-when", "downWhen").only_if(CheckKind::is_probed);
        /// How long a new or resumed check may fail before it has been up once
        grace_period: Period
            => Shape::millis(0, WEEK_IN_MILLIS).at("grace-period", "gracePeriod").only_if(CheckKind::is_probed);
        /// Labels for selecting checks
        labels: Labels => Map(32).at("label", "labels");
        /// Notes to include in notifications, such as runbook=URL
        annotations: Labels => Map(16).at("annotation", "annotations");
        /// How urgent an outage is [default: critical]
        severity: Severity => Choice(Severity::WORDS).at("severity", "severity");
        /// Suppress this check's notifications while one of these checks is down
        depends_on: Vec<String> => References(8).at("depends-on", "dependsOn").refers_to(Check::NOUN);
        /// Use this check to test each node's network: a node that fails every canary stops voting
        canary: bool => Switch.at("canary", "canary").only_if(CheckKind::is_probed);
        /// Show its state and uptime on the public status page
        public: bool => Switch.at("public", "public");
        /// The name on the public status page [default: its name, without a namespace]
        display_name: String => Text(120).at("display-name", "displayName");
        managed_by: Option<Manager> => Field::INTERNAL;
        ..options: LazyBox<ProbeOptions>;
        ..spec: Tagged<ProbeSpec>;
    }
    key_order = key_order::KEY_ORDER;
}

impl Check {
    /// Whether `reference` is its name or its id.
    pub fn is_named_by(&self, reference: &str) -> bool {
        reference == self.name || reference == self.id
    }

    /// A check as the command line or a resource creates it. An HTTP check spells out that it expects status 200.
    pub fn new(id: String, name: String, kind: CheckKind, target: String) -> Self {
        let mut spec = ProbeSpec::new(kind);
        if let ProbeSpec::Http(http) = &mut spec {
            http.expect_status = Statuses::only(200);
        }
        Self { id, name, target, spec: spec.into(), ..Self::default() }
    }

    /// The check that test notifications and template validation use.
    pub fn example() -> Self {
        Self::new("test-check".into(), "test-check".into(), CheckKind::Http, "https://example.com".into())
    }

    /// Sets one option by its key in `cluster.yaml`.
    #[cfg(test)]
    pub fn with(mut self, key: &str, value: impl Into<serde_json::Value>) -> Self {
        super::options::FieldSet::read(&mut self, key, value.into()).unwrap();
        self
    }

    pub fn kind(&self) -> CheckKind {
        self.spec.kind()
    }

    /// The copy that the outbox stores with a notification: without the options that notifications do not show, and
    /// without the obvious credentials in its target. The target must still pass through [`redact`] before it is sent.
    pub fn for_notification(&self) -> Self {
        let target = match self.kind() {
            CheckKind::Push => self.display_target(),
            CheckKind::Websocket => redact_websocket_for_state(&self.target),
            _ => redact_for_state(&self.target),
        };
        let is_shown = |key: &str| Self::fields().iter().any(|field| field.is_in_notifications && field.key == key);
        // What a flow expects is in its steps.
        let spec = self.spec.filtered(|key| is_shown(key) && self.steps().is_empty());
        Self { target, options: LazyBox::default(), spec, ..self.clone() }
    }

    /// The copy that a probe node gets: only what it takes to run the probe.
    pub fn for_probing(&self) -> Self {
        // Only the master uses these, and a probe node that is too old to read them can still run the probe.
        let default_rate = Self::defaults().options.max_failure_rate;
        let mut options = self.options.clone();
        if options.objective.is_some() || options.max_failure_rate != default_rate || options.probers > 0 {
            options.objective = None;
            options.probers = 0;
            options.max_failure_rate = default_rate;
        }
        Self {
            options,
            id: String::new(),
            name: String::new(),
            display_name: String::new(),
            alert_ids: Vec::new(),
            suppress_alert_ids: Vec::new(),
            locations: Vec::new(),
            labels: Labels::default(),
            annotations: Labels::default(),
            depends_on: Vec::new(),
            managed_by: None,
            ..self.clone()
        }
    }

    /// The name on the public status page.
    pub fn public_name(&self) -> &str {
        if !self.display_name.trim().is_empty() {
            return &self.display_name;
        }
        self.resource().map_or(self.name.as_str(), |(_, name)| name)
    }

    /// The value of its label `group`, or else its namespace.
    pub fn group(&self) -> &str {
        self.labels.get("group").or(self.labels.get(NAMESPACE_LABEL)).map_or("", String::as_str)
    }

    /// Whether nodes probe it: it is enabled, and not a push check.
    pub fn is_probed(&self) -> bool {
        !self.disabled && self.spec.check_type().target_form().is_some()
    }

    /// How many nodes of each location probe it, given the cluster's default. `None` if all do, as for every canary.
    pub fn probers(&self, default: u8) -> Option<u8> {
        let probers = if self.options.probers > 0 { self.options.probers } else { default };
        (probers > 0 && !self.canary && self.is_probed()).then_some(probers)
    }

    /// The target without its credentials. A push check has none, and shows its interval or schedule.
    pub fn display_target(&self) -> String {
        if self.kind() == CheckKind::Push { self.expected_times() } else { redact(&self.target) }
    }

    pub fn parsed_resolvers(&self) -> Result<Vec<SocketAddr>, Invalid> {
        let parse = |resolver: &String| Address::parse_resolver(resolver).map_err(|error| error.about("resolvers"));
        self.resolvers.iter().map(parse).collect()
    }

    /// The addresses to probe instead of those of the target's name, sorted. Empty if the name is resolved.
    pub fn parsed_addresses(&self) -> Result<Vec<IpAddr>, Invalid> {
        let parse =
            |text: &String| text.parse().map_err(|_| invalid!("{text:?} is not an IP address").about("addresses"));
        let addresses: BTreeSet<IpAddr> = self.options.addresses.iter().map(parse).collect::<Result<_, _>>()?;
        Ok(addresses.into_iter().collect())
    }

    /// The check is down when its certificate expires within this many days. Zero means never.
    pub fn warn_days(&self) -> u16 {
        match &*self.spec {
            ProbeSpec::Tls(tls) => tls.warn_days(),
            other => other.tls().warn_days,
        }
    }

    /// Whether the server's certificate is verified if the TLS options neither have a CA nor say so.
    pub fn verifies_by_default(&self) -> bool {
        self.spec.check_type().verifies_by_default(self)
    }

    /// The steps of an HTTP check that is a flow. Empty for any other check.
    pub fn steps(&self) -> &[Step] {
        &self.spec.http().options.steps
    }

    /// Whether a probe's result means that a request failed. With `each_address`, a degraded one can mean that too.
    pub fn is_failure(&self, health: Health, reason: Reason) -> bool {
        let is_only_a_warning = matches!(reason, Reason::Slow | Reason::CertExpiring);
        health == Health::Down || (health == Health::Degraded && self.options.each_address && !is_only_a_warning)
    }

    /// Whether a high failure rate makes the check degraded.
    pub fn limits_failure_rate(&self) -> bool {
        self.options.max_failure_rate < 100
    }
}

impl Item for Check {
    const NOUN: &'static str = "check";
    const RESOURCE: &'static str = "uptimecheck";

    fn id(&self) -> &str {
        &self.id
    }

    fn name(&self) -> &str {
        &self.name
    }

    fn kind_name(&self) -> &'static str {
        self.kind().word()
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
        validation::validate(self)
    }
}
