//! Makes a check of each monitor, with its group, its tags, its retries and its notifications.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::Value;

use super::{Database, Index, is_on, notifications::Notifications, probes, related, text};
use crate::{
    model::{Check, CheckKind, Host, Invalid, Labels, Period, ProbeSpec, invalid, text::shorten_bytes},
    resources::import::{
        checks::{domain_check, label_text, new_check},
        conversion::Conversion,
        documents::items,
        source::SourceSettings,
    },
};

// The defaults of Kuma.
const DEFAULT_INTERVAL: u32 = 60;
const DEFAULT_EXPIRY_DAYS: u16 = 21;
/// How late a push may be.
const PUSH_TOLERANCE: u64 = 1;
const MAX_THRESHOLD: u32 = 100;
/// A damaged database could have groups that contain each other.
const MAX_GROUP_DEPTH: usize = 32;
const MAX_DESCRIPTION_BYTES: usize = 1000;

/// The names of the checks that each monitor stands for, by its id: its own, or for a group all those in it.
pub type Checks = HashMap<i64, Vec<String>>;

pub fn convert_all(database: &Database, conversion: &mut Conversion) -> Checks {
    let converter = Converter {
        monitors: database.index("monitor", "id"),
        tags: database.index("tag", "id"),
        tags_of_monitors: database.index("monitor_tag", "monitor_id"),
        proxies: database.index("proxy", "id"),
        notifications: Notifications::convert(database, conversion),
        certificate_days: expiry_days(&database.setting("tlsExpiryNotifyDays")),
    };
    let mut checks = Checks::new();
    let mut domains = BTreeMap::new();
    for row in database.rows("monitor").iter().filter(|row| row["type"] != "group") {
        let lineage = converter.lineage(row);
        let mut monitor = SourceSettings::new(format!("monitor {}", text(&row["name"])), row.clone());
        let converted = converter.convert(&lineage, &mut monitor, conversion);
        // Every row has every type's columns, so what is left means nothing.
        monitor.remaining = Value::Null;
        if converted.is_err() && lineage.iter().any(|row| row["active"] == 0) {
            conversion.report.note(&monitor.subject, "left out, because it is paused and cannot be converted");
            continue;
        }
        if let Ok(check) = &converted
            && is_on(&row["domain_expiry_notification"])
        {
            collect_domain(check, &mut domains);
        }
        if let Some(name) = conversion.add_check(monitor, converted) {
            for id in BTreeSet::from_iter(lineage.iter().filter_map(|row| row["id"].as_i64())) {
                checks.entry(id).or_default().push(name.clone());
            }
        }
    }
    add_domains(domains, expiry_days(&database.setting("domainExpiryNotifyDays")), conversion);
    checks
}

struct Converter<'a> {
    monitors: Index<'a>,
    tags: Index<'a>,
    tags_of_monitors: Index<'a>,
    proxies: Index<'a>,
    notifications: Notifications<'a>,
    certificate_days: u16,
}

impl<'a> Converter<'a> {
    /// A monitor, followed by the groups that it is in, from the innermost.
    fn lineage(&self, row: &'a Value) -> Vec<&'a Value> {
        let parent = |row: &&'a Value| related(&self.monitors, &row["parent"]).first().copied();
        std::iter::successors(Some(row), parent).take(MAX_GROUP_DEPTH).collect()
    }

    fn convert(
        &self,
        lineage: &[&Value],
        monitor: &mut SourceSettings,
        conversion: &mut Conversion,
    ) -> Result<Check, Invalid> {
        let row = lineage[0];
        if is_on(&row["upside_down"]) {
            return Err(invalid!("it is upside down, and a check of qu would be inverted"));
        }
        let proxy = related(&self.proxies, &row["proxy_id"]).iter().find(|proxy| is_on(&proxy["active"]));
        let mut check = probes::convert(monitor, proxy.copied(), self.certificate_days)?;
        convert_timing(&mut check, monitor);

        check.disabled = lineage.iter().any(|row| row["active"] == 0);
        if check.disabled && row["active"] != 0 {
            monitor.note("it is suspended, because its group is paused");
        }
        if let Some(description) = monitor.take_nonempty("description") {
            check.annotations.insert("description".into(), shorten_bytes(description, MAX_DESCRIPTION_BYTES));
        }
        for owner in lineage.iter().rev() {
            check.labels.extend(self.labels_of(owner, monitor));
        }
        if lineage[1..].iter().any(|group| group["maxretries"].as_u64() > Some(0)) {
            monitor.note("its group's retries are left out, so the group's notifications do not wait for them");
        }
        if let Some(group) = lineage.get(1) {
            check.labels.insert("group".into(), label_text(&text(&group["name"])));
        }

        // A group is down when one of its monitors is, so its notifications are theirs.
        let mut attached = BTreeSet::new();
        for (depth, owner) in lineage.iter().enumerate() {
            let names = self.notifications.alerts_of(owner, &mut attached, conversion);
            if depth > 0 && is_on(&owner["upside_down"]) && !names.is_empty() {
                monitor.problem("the notifications of its group, which is upside down");
            } else {
                check.alert_ids.extend(names);
            }
        }
        Ok(check)
    }

    /// The tags of a monitor or a group.
    fn labels_of(&self, row: &Value, monitor: &mut SourceSettings) -> Labels {
        let mut labels = Labels::new();
        for link in related(&self.tags_of_monitors, &row["id"]) {
            let Some(tag) = related(&self.tags, &link["tag_id"]).first() else { continue };
            let (name, value) = (text(&tag["name"]), text(&link["value"]));
            let (label, label_value) = (label_text(&name), label_text(&value));
            if label != name || label_value != value {
                monitor.note("in its tags, `-` replaces what a label of qu cannot hold");
            }
            if !label.is_empty() && labels.insert(label, label_value).is_some() {
                monitor.note("it has a tag twice, and a label has one value");
            }
        }
        labels
    }
}

fn convert_timing(check: &mut Check, monitor: &mut SourceSettings) {
    let mut take_positive = |column| monitor.take_number::<u32>(column).filter(|number| *number > 0);
    let interval = take_positive("interval").unwrap_or(DEFAULT_INTERVAL);
    let retry_interval = u64::from(take_positive("retry_interval").unwrap_or(interval));
    let retries = take_positive("maxretries").unwrap_or(0);
    check.interval = Period::seconds(interval.into());
    if let ProbeSpec::Push(push) = &mut *check.spec {
        push.grace = Period::seconds(u64::from(retries) * retry_interval + PUSH_TOLERANCE);
        if retries > 0 {
            monitor.note(
                "its retries are the time that the job may be late; a failure that the job reports alerts at once",
            );
        }
        return;
    }
    if retries >= MAX_THRESHOLD {
        monitor.note(format!("it is down after {MAX_THRESHOLD} failures, which is the most that qu counts"));
    }
    check.options.failure_threshold = (retries.min(MAX_THRESHOLD - 1) + 1) as u8;
    check.options.success_threshold = 1;
    check.options.retry_interval = Some(Period::seconds(retry_interval.min(86_400)));
}

/// The first of the days before an expiry on which Kuma notifies.
fn expiry_days(setting: &Value) -> u16 {
    let days = items(setting).iter().filter_map(|days| text(days).parse::<u16>().ok()).max();
    days.unwrap_or(DEFAULT_EXPIRY_DAYS).max(2)
}

/// Adds the check's alerts to those of its registered domain, if it is in a public one.
fn collect_domain(check: &Check, domains: &mut BTreeMap<String, BTreeSet<String>>) {
    let Some(Host::Name(host)) = check.contacted_host().filter(|_| !check.disabled) else { return };
    let is_public = psl::suffix(host.as_bytes()).is_some_and(|suffix| suffix.is_known()) && !host.ends_with(".arpa");
    if let Some(domain) = new_check("", CheckKind::Domain, &host).registered_domain().ok().filter(|_| is_public) {
        domains.entry(domain).or_default().extend(check.alert_ids.iter().cloned());
    }
}

/// Makes one check of each domain, which is degraded from `days` before its expiry.
fn add_domains(domains: BTreeMap<String, BTreeSet<String>>, days: u16, conversion: &mut Conversion) {
    for (domain, alerts) in domains {
        let check = domain_check(&format!("{domain} registration"), &domain, 1, days);
        let mut settings = SourceSettings::new(format!("domain {domain}"), Value::Null);
        settings.note("its expiry notifications are a check of their own");
        conversion.add_check(settings, Ok(Check { alert_ids: alerts.into_iter().collect(), ..check }));
    }
}
