//! Reads a check's facts from its definition and its latest probe results.

use std::{net::IpAddr, sync::Arc, time::Duration};

use jiff::Timestamp;

use crate::{
    engine::{state::State, verdict::LatestResult},
    model::{Check, Fact, Health, ItemKey, ProbeDetails, Reason, majority_of, text::comma_list},
};

/// What is known about one check that is failing or healthy.
pub struct CheckFacts {
    pub key: ItemKey,
    pub check: Arc<Check>,
    pub status: Status,
    /// The facts from its probes, each once.
    pub measured: Vec<Fact>,
    /// The alerts that it notifies. Empty unless it is failing.
    pub alerts: Vec<ItemKey>,
}

/// Whether a check is failing, which supports a common cause, or passing, which contradicts one.
#[derive(Clone, Copy)]
pub enum Status {
    Failing {
        health: Health,
        since: Timestamp,
    },
    /// It is up, and last passed at this time.
    Passing {
        at: Timestamp,
    },
}

impl CheckFacts {
    /// `None` for a check that shows nothing: one that is disabled or unknown, or whose failure awaits confirmation.
    pub fn of(state: &State, key: ItemKey, results: &[LatestResult], now: Timestamp) -> Option<Self> {
        let check = state.config.checks.get(key)?.item.clone();
        let verdict = state.verdicts.get(&key).filter(|_| !check.disabled)?;
        let status = match verdict.health {
            Health::Unknown => return None,
            Health::Up if check.is_probed() => Status::Passing { at: now.saturating_sub(age_of_pass(results)?).ok()? },
            Health::Up => Status::Passing { at: *state.last_pushes.get(&key)? },
            health => {
                // A partial outage moves between degraded and down by chance.
                let partial_outage = state.incidents.open_for(key).filter(|_| verdict.failure_rate.is_some());
                Status::Failing { health, since: partial_outage.map_or(verdict.since, |incident| incident.started) }
            }
        };
        let is_failing = verdict.health > Health::Up;
        let measured = measured_facts(&check, is_failing, results, &state.config.resolvers);
        let alerts = if is_failing { state.config.alerts_of(&check).map(|(key, _)| key).collect() } else { Vec::new() };
        Some(Self { key, check, status, measured, alerts })
    }

    pub(super) fn all(&self) -> impl Iterator<Item = Fact> {
        self.measured.iter().cloned().chain(Fact::labels(&self.check.labels))
    }
}

/// The age of the newest result, if that is a pass.
pub(super) fn age_of_pass(results: &[LatestResult]) -> Option<Duration> {
    let newest = results.iter().filter(|result| is_vote(result)).min_by_key(|result| result.age)?;
    has_passed(newest).then_some(newest.age)
}

/// For a failing check, the facts that most of its failures share. For a healthy one, those of any pass.
pub(super) fn measured_facts(
    check: &Check,
    is_failing: bool,
    results: &[LatestResult],
    cluster_resolvers: &[String],
) -> Vec<Fact> {
    let facts_of = |result: &&LatestResult| facts_of(result.details, check, cluster_resolvers);
    let (passes, failures): (Vec<_>, Vec<_>) =
        results.iter().filter(|result| is_vote(result)).partition(|result| has_passed(result));
    if !is_failing {
        in_at_least(1, passes.iter().flat_map(facts_of).collect())
    } else if failures.is_empty() {
        // In a partial outage, the latest results may all have passed. They still say where the check goes.
        let addresses = passes.iter().filter_map(|result| result.details.address).map(Fact::Address);
        in_at_least(majority_of(passes.len()), addresses.collect())
    } else {
        in_at_least(majority_of(failures.len()), failures.iter().flat_map(facts_of).collect())
    }
}

fn is_vote(result: &LatestResult) -> bool {
    result.vote.outcome.health() != Health::Unknown
}

fn has_passed(result: &LatestResult) -> bool {
    result.vote.outcome.health() == Health::Up
}

/// The facts that occur this often, each once.
fn in_at_least(count: usize, mut facts: Vec<Fact>) -> Vec<Fact> {
    facts.sort();
    facts.chunk_by(Fact::eq).filter(|same| same.len() >= count).map(|same| same[0].clone()).collect()
}

/// A failure has a certificate or a resolver among its facts only if that is what it failed on.
fn facts_of(details: &ProbeDetails, check: &Check, cluster_resolvers: &[String]) -> Vec<Fact> {
    let has_passed = details.reason == Reason::Ok;
    let mut facts = Vec::from_iter(addresses_of(details).into_iter().map(Fact::Address));
    if let Some(expires) = details.cert_expires
        && (has_passed || !details.certificate().is_empty())
    {
        facts.push(Fact::Certificate { name: details.certificate().to_owned(), expires });
    }
    if details.dns_us > 0 && (has_passed || has_failed_in_dns(details)) {
        facts.push(Fact::Resolver(resolver_of(check, cluster_resolvers)));
    }
    facts
}

/// The addresses that count as facts of a result. Of several, these are the failing ones if only some fail, the passing
/// ones if none fails, and none if all fail.
fn addresses_of(details: &ProbeDetails) -> Vec<IpAddr> {
    let results = details.addresses();
    if results.len() < 2 {
        return Vec::from_iter(details.address);
    }
    let failing: Vec<IpAddr> = results.iter().filter(|it| it.state > Health::Up).map(|it| it.address).collect();
    match failing.len() {
        0 => results.iter().filter(|it| it.state == Health::Up).map(|it| it.address).collect(),
        count if count == results.len() => Vec::new(),
        _ => failing,
    }
}

fn has_failed_in_dns(details: &ProbeDetails) -> bool {
    details.reason == Reason::Dns || (details.reason == Reason::Timeout && details.address.is_none())
}

/// The servers that a check's lookups go to. The configuration says which, so no result has to carry them.
fn resolver_of(check: &Check, cluster_resolvers: &[String]) -> Option<String> {
    let own_server = check.spec.dns().resolver.trim();
    if check.spec.dns().options.tests_resolver {
        Some(own_server.to_owned())
    } else if !check.resolvers.is_empty() {
        Some(comma_list(check.resolvers.iter()))
    } else if !cluster_resolvers.is_empty() {
        Some(comma_list(cluster_resolvers))
    } else if !own_server.is_empty() {
        Some(own_server.to_owned())
    } else {
        None
    }
}
