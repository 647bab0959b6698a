//! The domain probe: when a domain's registration expires, according to its registry's RDAP server.
//!
//! Most runs send nothing, and evaluate the answer that this node already has. A fault of the registry says nothing
//! about the domain, so it makes the result unknown at worst.

mod cache;
mod evaluation;
mod rdap;
#[cfg(test)]
mod tests;

use std::{
    net::SocketAddr,
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use jiff::Timestamp;
use url::Url;

use self::{
    cache::{Cache, Known, QueryError},
    evaluation::{Evaluation, evaluate},
    rdap::{Registration, ServerList},
};
use super::{
    Probe,
    attempt::Attempt,
    http::client::{Fetched, get},
};
use crate::{
    model::{DomainSpec, Invalid, ProbeDetails, ProbeResult},
    os::clock,
};

/// IANA's list of the RDAP servers of top-level domains, from RFC 9224.
const SERVER_LIST_URL: &str = "https://data.iana.org/rdap/dns.json";
const DAY: Duration = Duration::from_secs(24 * 3600);
/// How long an answer is used while the check is degraded or down, so that a renewal ends the incident soon.
const MAX_AGE_WHILE_ALARMING: Duration = Duration::from_secs(3600);

/// What this process has heard from registries. Checks share it, and it outlives their edits.
static REGISTRIES: LazyLock<Registries> =
    LazyLock::new(|| Registries::new(SERVER_LIST_URL.parse().expect("the URL is valid")));

/// The answers of registries, and the list of their servers.
struct Registries {
    server_list_url: Url,
    server_lists: Cache<Route, Arc<ServerList>>,
    /// By the registered domain, and the server that the check names.
    registrations: Cache<(String, Option<Url>, Route), Registration>,
}

/// The options that affect a query. Checks share answers only if these are equal, so none can spoil those of another.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Route {
    resolvers: Vec<SocketAddr>,
    timeout: Duration,
}

/// One run of a domain probe.
struct Lookup<'a> {
    registries: &'a Registries,
    attempt: &'a Attempt,
    probe: &'a Probe,
    deadline: Instant,
}

/// Unlike other probes, it applies the timeout itself, because a timeout is not a failure of the target.
pub async fn run(attempt: &Attempt, probe: &Probe, spec: &DomainSpec) -> ProbeResult {
    REGISTRIES.probe(attempt, probe, spec).await
}

impl Registries {
    fn new(server_list_url: Url) -> Self {
        Self { server_list_url, server_lists: Cache::default(), registrations: Cache::default() }
    }

    async fn probe(&self, attempt: &Attempt, probe: &Probe, spec: &DomainSpec) -> ProbeResult {
        let lookup = Lookup { registries: self, attempt, probe, deadline: clock::now() + probe.check.timeout.0 };
        let Evaluation { outcome, reason, expires, note } = match lookup.evaluate(spec).await {
            Ok(evaluation) => evaluation,
            Err(invalid) => return ProbeResult::abstain(invalid),
        };
        // The certificate is the registry's.
        let mut details = ProbeDetails { reason, cert_expires: None, ..attempt.finish().0 };
        let diagnostics = details.diagnostics.get_or_insert_default();
        diagnostics.domain_expires = expires;
        diagnostics.note = note;
        ProbeResult { outcome, details: details.sanitized() }
    }
}

/// Treats the first 404 for a domain that was registered as a failed query. If the next one agrees, it counts.
fn confirm(before: &Known<Registration>, answer: Registration) -> Result<Registration, QueryError> {
    let was_registered = matches!(before, Known::Fresh { value: Registration::Expires(_), .. });
    if was_registered && answer == Registration::NotRegistered {
        return Err(QueryError::new("it no longer knows the domain, and will be asked again"));
    }
    Ok(answer)
}

impl Lookup<'_> {
    async fn evaluate(&self, spec: &DomainSpec) -> Result<Evaluation, Invalid> {
        let domain = self.probe.check.registered_domain()?;
        let server = spec.server()?;
        let key = (domain.clone(), server.clone(), self.route());
        let max_age = |registration: &Registration| {
            if evaluation::is_alarming(registration, spec, Timestamp::now()) { MAX_AGE_WHILE_ALARMING } else { DAY }
        };
        let query = |before| self.ask_registry(&domain, server).map(move |answer| confirm(&before, answer?));
        let known = self.registries.registrations.get(key, max_age, query).await;
        Ok(evaluate(&domain, &known, spec, Timestamp::now()))
    }

    fn route(&self) -> Route {
        Route { resolvers: self.probe.resolvers.to_vec(), timeout: self.probe.check.timeout.0 }
    }

    async fn ask_registry(&self, domain: &str, named_server: Option<Url>) -> Result<Registration, QueryError> {
        let server = match named_server {
            Some(server) => server,
            None => match self.server_list().await?.server_for(domain) {
                Some(server) => server.clone(),
                None => return Ok(Registration::NoServer),
            },
        };
        let response = self.get(self.attempt, &rdap::domain_url(&server, domain)).await;
        let registration = response.and_then(|response| Registration::parse(&response, Timestamp::now()));
        registration.map_err(|error| error.context(server.host_str().unwrap_or_default()))
    }

    /// The list of servers. It rarely changes, so one of any age is used while IANA does not answer.
    async fn server_list(&self) -> Result<Arc<ServerList>, QueryError> {
        let download = async {
            let response = self.get(&self.attempt.for_other_server(), &self.registries.server_list_url).await?;
            ServerList::parse(&response, Timestamp::now()).map(Arc::new)
        };
        match self.registries.server_lists.get(self.route(), |_| DAY, |_| download).await {
            Known::Fresh { value, .. } | Known::Stale { value, .. } => Ok(value),
            Known::Nothing { error } => Err(QueryError::new(error).context("IANA's list of RDAP servers")),
        }
    }

    async fn get(&self, attempt: &Attempt, url: &Url) -> Result<Fetched, QueryError> {
        let request = get(attempt, &self.probe.tls, url, "application/rdap+json, application/json");
        let response = tokio::time::timeout_at(self.deadline.into(), request).await;
        response.unwrap_or_else(|_| Err(attempt.timeout_error(self.probe.check.timeout))).map_err(QueryError::new)
    }
}
