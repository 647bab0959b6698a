//! Turns what is known of a domain's registration into the outcome of a probe.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use super::{cache::Known, rdap::Registration};
use crate::model::{
    DomainSpec, Health, Outcome, Reason,
    text::{format_duration_rough, format_timestamp},
};

/// How long an answer is used while its registry gives no newer one.
const MAX_STALE_AGE: Duration = Duration::from_secs(7 * 24 * 3600);

/// The result of a domain probe, without its timings.
#[derive(Debug)]
pub struct Evaluation {
    pub outcome: Outcome,
    pub reason: Reason,
    pub expires: Option<Timestamp>,
    /// Which domain the answer is about, and how old it is.
    pub note: String,
}

pub fn evaluate(domain: &str, known: &Known<Registration>, spec: &DomainSpec, now: Timestamp) -> Evaluation {
    let (registration, age, error) = match known {
        Known::Fresh { value, age } => (value, *age, None),
        Known::Stale { value, age, error } if *age <= MAX_STALE_AGE => (value, *age, Some(error)),
        Known::Stale { error, .. } | Known::Nothing { error } => {
            let outcome = Outcome::abstain(format_args!("cannot ask the registry about {domain}: {error}"));
            return Evaluation { outcome, reason: Reason::RegistryUnavailable, expires: None, note: String::new() };
        }
    };
    let (mut reason, mut outcome) = assess(domain, registration, spec, now);
    let mut note = String::new();
    if *registration != Registration::NoServer {
        note = format!("the registry answered for {domain} {} ago", format_duration_rough(age));
    }
    if let Some(error) = error {
        note = format!("{note}, and not since: {error}");
        // The domain may have been renewed since, so an old answer must not raise a new alarm.
        let (_, when_answered) = assess(domain, registration, spec, now.checked_sub(age).unwrap_or(now));
        if outcome.health() > when_answered.health() {
            reason = Reason::RegistryUnavailable;
            outcome = Outcome::abstain(format_args!("{} unless it was renewed; {note}", outcome.detail()));
        }
    }
    let expires = if let Registration::Expires(expires) = registration { Some(*expires) } else { None };
    Evaluation { outcome, reason, expires, note }
}

/// Whether this registration makes the check degraded or down.
pub fn is_alarming(registration: &Registration, spec: &DomainSpec, now: Timestamp) -> bool {
    matches!(assess("", registration, spec, now).1.health(), Health::Degraded | Health::Down)
}

fn assess(domain: &str, registration: &Registration, spec: &DomainSpec, now: Timestamp) -> (Reason, Outcome) {
    let gone = |detail: String| (Reason::DomainExpired, Outcome::fail(detail));
    let unknown = |detail: String| (Reason::NoExpiryDate, Outcome::abstain(detail));
    let expires = match *registration {
        Registration::Expires(expires) => expires,
        Registration::Lapsed(status) => return gone(format!("{domain} is not in DNS: its status is {status:?}")),
        Registration::NotRegistered => return gone(format!("{domain} is not registered")),
        Registration::NoDate => return unknown(format!("the registry publishes no expiry date for {domain}")),
        Registration::NoServer => {
            return unknown(format!(
                "IANA lists no RDAP server for {domain}; if its registry has one, give it to the check"
            ));
        }
    };
    let remaining = expires.duration_since(now);
    let distance = format_duration_rough(remaining.unsigned_abs());
    let date = format_timestamp(expires);
    let is_within = |days: u16| remaining < SignedDuration::from_hours(i64::from(days) * 24);
    let expiring = || format!("{domain} expires in {distance} ({date})");
    if remaining.is_negative() {
        gone(format!("{domain} expired {distance} ago ({date})"))
    } else if is_within(spec.warn_days) {
        (Reason::DomainExpiring, Outcome::fail(expiring()))
    } else if is_within(spec.degraded_days) {
        (Reason::DomainExpiring, Outcome::degraded(expiring()))
    } else {
        (Reason::Ok, Outcome::Pass)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);

    /// The result for a domain with `days_left`, by an answer from `days_old` ago. From one day on, it is stale.
    fn judged(days_left: i64, days_old: u64) -> (Health, Reason) {
        let value = Registration::Expires(NOW + SignedDuration::from_hours(days_left * 24));
        let age = Duration::from_secs(days_old * 24 * 3600);
        let known =
            if days_old == 0 { Known::Fresh { value, age } } else { Known::Stale { value, age, error: "503".into() } };
        let evaluation = evaluate("shop.test", &known, &DomainSpec { degraded_days: 30, ..DomainSpec::default() }, NOW);
        (evaluation.outcome.health(), evaluation.reason)
    }

    #[test]
    fn the_thresholds_work_as_for_certificates() {
        assert_eq!(judged(30, 0), (Health::Up, Reason::Ok));
        assert_eq!(judged(14, 0), (Health::Degraded, Reason::DomainExpiring));
        assert_eq!(judged(13, 0), (Health::Down, Reason::DomainExpiring));
        assert_eq!(judged(-1, 0), (Health::Down, Reason::DomainExpired));
    }

    #[test]
    fn an_old_answer_keeps_its_state_for_a_week_but_never_makes_it_worse() {
        let unknown = (Health::Unknown, Reason::RegistryUnavailable);
        assert_eq!([judged(200, 7), judged(200, 8)], [(Health::Up, Reason::Ok), unknown]);
        assert_eq!([judged(29, 2), judged(13, 2)], [unknown, unknown]);
        assert_eq!(judged(10, 2), (Health::Down, Reason::DomainExpiring));
    }
}
