//! Sends a probe node's results to a voter, and receives its assignment in return.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::{Result, bail};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tracing::{info, warn};

use super::startup_grace::StartupGrace;
use crate::{
    cluster::transport::{Dialer, ProbeNodeConnection},
    engine::verdict::ResultReport,
    model::{Address, Location, NodeId, Outcome, ProbeCredential, Release},
    os::{clock, random},
    prober::{Assignment, ProbeQueues},
    protocol::{
        handshake::Denial,
        probe_node::{MAX_REPORTS_PER_SYNC, SyncRequest, SyncResponse},
    },
    server::settings::{JoinTargets, Settings},
};

const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// Results that arrive within this time are sent together.
const BATCH_DELAY: Duration = Duration::from_millis(100);
const RETRY_DELAY: Duration = Duration::from_millis(500);
/// How many different errors are logged in one outage.
const MAX_LOGGED_ERRORS: usize = 16;

/// How to find the voters and connect to them.
pub struct Voters {
    pub targets: JoinTargets,
    pub credential: ProbeCredential,
    pub dialer: Dialer,
}

/// The task that talks to the cluster.
pub struct Reporter {
    node_id: NodeId,
    /// `QUPTIME_LOCATION`. If it is set, it must be the location of the credential.
    expected_location: Option<Location>,
    zone: Option<String>,
    /// Whether it is at the default location.
    is_worker: bool,
    queues: Arc<ProbeQueues>,
    assignment: watch::Sender<Assignment>,
    /// Set once a voter has accepted this node, and cleared when one refuses its credential.
    is_ready: Arc<AtomicBool>,
    grace: StartupGrace,
    /// The errors that have been logged since the last successful connection.
    logged_errors: Vec<String>,
}

impl Reporter {
    pub fn new(
        settings: &Settings,
        queues: Arc<ProbeQueues>,
        assignment: watch::Sender<Assignment>,
        is_ready: Arc<AtomicBool>,
    ) -> Self {
        Self {
            node_id: settings.node_id.clone(),
            expected_location: settings.location.clone(),
            zone: settings.placement.zone.clone(),
            is_worker: false,
            queues,
            assignment,
            is_ready,
            grace: StartupGrace::new(clock::now()),
            logged_errors: Vec::new(),
        }
    }

    /// Uses one voter until that fails, and then the next. It returns only for a configuration error.
    pub async fn run(mut self, voters: &Voters) -> Result<Infallible> {
        // Probe nodes start at a random voter, which spreads their load.
        let mut attempt = random::number() as u32 as usize;
        loop {
            attempt += 1;
            let error = match voters.targets.resolve(&voters.dialer.dns).await.all() {
                Ok(addresses) if !addresses.is_empty() => {
                    let voter = &addresses[attempt % addresses.len()];
                    format!("{voter}: {}", self.sync_with(voter, voters).await?)
                }
                found => format!("no voter was found at {}: {}", voters.targets, found.err().unwrap_or_default()),
            };
            if !self.logged_errors.contains(&error) && self.logged_errors.len() < MAX_LOGGED_ERRORS {
                warn!(%error, "cannot report to the cluster");
                self.logged_errors.push(error);
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// Syncs with one voter for as long as that works, and returns why it stopped working.
    async fn sync_with(&mut self, voter: &Address, voters: &Voters) -> Result<String> {
        let mut connection = match ProbeNodeConnection::connect(&voters.dialer, voter, &voters.credential).await {
            Ok(connection) => connection,
            Err(error) => {
                if error == Denial::WrongCredential.into() {
                    self.is_ready.store(false, Ordering::Relaxed);
                }
                return Ok(error.to_string());
            }
        };
        let mut is_first_response = true;
        loop {
            let batch = self.queues.results.lock().take_batch(MAX_REPORTS_PER_SYNC);
            let response = connection.poll(&self.request(batch.reports(clock::now()))).await;
            let counted_in_term = response.as_ref().ok().map(|response| response.term);
            self.queues.results.lock().finish_batch(batch, counted_in_term);
            let response = match response {
                Ok(response) => response,
                Err(error) => return Ok(error),
            };
            self.check_location(&response.location)?;
            if is_first_response {
                is_first_response = false;
                info!(location = %response.location, %voter, "connected to the cluster");
                self.logged_errors.clear();
                self.is_ready.store(true, Ordering::Relaxed);
            }
            self.apply(response);
            self.wait_for_results().await;
        }
    }

    fn request(&mut self, mut reports: Vec<ResultReport>) -> SyncRequest {
        let assignment = self.assignment.borrow();
        reports.retain_mut(|report| {
            let is_shared = assignment.share.get(report.check).is_some();
            // A worker's shared checks get no startup grace: a worker is not a sidecar, so no target starts together
            // with it.
            let Some(check) = assignment.get(report.check).filter(|_| !(is_shared && self.is_worker)) else {
                return true;
            };
            let is_allowed = self.grace.allows(report, &check.item, clock::now());
            if is_shared && !is_allowed {
                // Abstain instead of withholding the result, because the leader counts no report on a shared check as a
                // pass.
                report.outcome = Outcome::abstain("this probe node has only just started");
            }
            is_allowed || is_shared
        });
        SyncRequest {
            node: self.node_id.clone(),
            checks_hash: assignment.checks.as_ref().map(|assigned| assigned.hash),
            reports,
            release: Release::current(),
            share: Some(assignment.share_request(self.zone.clone(), &self.queues)),
        }
    }

    fn check_location(&self, actual: &Location) -> Result<()> {
        if let Some(expected) = &self.expected_location
            && expected != actual
        {
            bail!(
                "QUPTIME_LOCATION is {expected}, but the credential is for {actual}; unset it, or use another \
                 credential"
            );
        }
        Ok(())
    }

    fn apply(&mut self, response: SyncResponse) {
        self.is_worker = response.location.is_default();
        Assignment::apply(&self.assignment, response, &self.queues);
    }

    /// Waits for an urgent result or the next regular sync, unless a full batch is pending or checks are missing.
    async fn wait_for_results(&self) {
        if self.queues.results.lock().pending() < MAX_REPORTS_PER_SYNC {
            if self.assignment.borrow().share.is_current() {
                let _ = timeout(SYNC_INTERVAL - BATCH_DELAY, self.queues.has_urgent_result.notified()).await;
            }
            sleep(BATCH_DELAY).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{protocol::probe_node::AssignedChecks, server::fixtures::settings};

    fn reporter(location: Option<&str>) -> Reporter {
        let settings = Settings { location: location.map(|name| name.parse().unwrap()), ..settings() };
        Reporter::new(&settings, Arc::new(ProbeQueues::new(1)), watch::Sender::new(Assignment::none()), Arc::default())
    }

    fn response(rank: usize, assigned: Option<AssignedChecks>) -> SyncResponse {
        SyncResponse {
            term: 1,
            location: "edge".parse().unwrap(),
            assigned: assigned.map(Arc::new),
            rounds: Vec::new(),
            rank,
            nodes: 3,
            leader_millis: 0,
            share: None,
        }
    }

    #[test]
    fn a_response_without_checks_keeps_those_that_the_node_has() {
        let mut reporter = reporter(None);
        assert_eq!(reporter.request(Vec::new()).checks_hash, None);
        reporter.apply(response(1, Some(AssignedChecks { hash: 7, checks: Vec::new() })));
        reporter.apply(response(2, None));
        assert_eq!(reporter.request(Vec::new()).checks_hash, Some(7));
        assert_eq!(reporter.assignment.borrow().stagger.rank, 2);
    }

    #[test]
    fn a_configured_location_must_be_that_of_the_credential() {
        let edge = "edge".parse().unwrap();
        assert!(reporter(None).check_location(&edge).is_ok());
        assert!(reporter(Some("edge")).check_location(&edge).is_ok());
        assert!(reporter(Some("home")).check_location(&edge).is_err());
    }
}
