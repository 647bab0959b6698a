//! `qu serve` in the role `probe`: it keeps nothing, listens for no peer, and calls on any voter for its orders.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};

use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{
    data_dir,
    settings::{HttpAddr, JoinTargets, Settings},
};
use crate::{
    cluster::{
        identity::Identity,
        transport::{Dialer, ProbeNodeConnection},
    },
    engine::{schedule::Stagger, verdict::ResultReport},
    model::{Address, ItemKey, Outcome, ProbeCredential, Release},
    net,
    os::{clock, random},
    prober::{ProbeQueues, Prober, runner},
    protocol::{
        handshake::Denial,
        probe_node::{AssignedChecks, MAX_REPORTS_PER_SYNC, SyncRequest},
    },
    web,
};

const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// Results that come within this time share a visit.
const BATCH_DELAY: Duration = Duration::from_millis(100);
const RETRY_DELAY: Duration = Duration::from_millis(500);

struct ProbeNode {
    settings: Settings,
    join: JoinTargets,
    credential: ProbeCredential,
    dialer: Dialer,
    trays: Arc<ProbeQueues>,
    orders: watch::Sender<(Option<Arc<AssignedChecks>>, Stagger)>,
    is_ready: Arc<AtomicBool>,
    started: Instant,
    have_passed: Mutex<BTreeSet<ItemKey>>,
}

pub async fn serve(settings: Settings, stop: CancellationToken) -> Result<()> {
    let join =
        settings.join.clone().context("a probe node needs QUPTIME_JOIN, with the address of at least one voter")?;
    let credential = (settings.probe_credential.clone()).context(
        "a probe node needs QUPTIME_PROBE_CREDENTIAL; `qu enroll create --role probe --location NAME` makes one",
    )?;
    let http_port = match settings.http_addr {
        Some(HttpAddr::On(address)) => Some(net::listen(address, "set QUPTIME_HTTP_ADDR to another address").await?),
        _ => None,
    };
    let outpost = ProbeNode {
        dialer: data_dir::dialer(&settings, Identity::generate(&settings.node_id)),
        orders: watch::Sender::new((None, Stagger { rank: 0, nodes: 1, leader_millis: 0, at: clock::now() })),
        trays: Arc::new(ProbeQueues::new(1)),
        is_ready: Arc::default(),
        started: clock::now(),
        have_passed: Mutex::default(),
        settings,
        join,
        credential,
    };
    crate::os::systemd::notify_ready();
    let is_ready = outpost.is_ready.clone();
    let readiness = move || {
        is_ready.load(Ordering::Relaxed).then_some(()).ok_or("no voter has accepted it; see its log".to_owned())
    };
    let http = async {
        let Some(listener) = http_port else { return std::future::pending().await };
        web::serve_health(listener, readiness).await
    };
    tokio::select! {
        () = stop.cancelled() => Ok(()),
        failed = outpost.keep_visiting() => failed.map(|never| match never {}),
        never = outpost.run_probes() => match never {},
        never = http => match never {},
    }
}

impl ProbeNode {
    async fn run_probes(&self) -> Infallible {
        let dns =
            Arc::new(self.dialer.dns.without_stale_fallback().with_denied_ranges(self.settings.deny_ranges.clone()));
        let run = move |check| runner(check, dns.clone());
        let mut briefings = self.orders.subscribe();
        let (mut prober, mut stamp) = (
            Prober::new(Box::new(run), net::max_concurrent_probes(), briefings.borrow().1, self.trays.clone(), 0),
            None,
        );
        loop {
            tokio::select! {
                // Orders go first, since a call for a round may have come with them.
                biased;
                _ = briefings.changed() => {}
                () = prober.step() => continue,
            }
            let (orders, turn) = briefings.borrow().clone();
            prober.schedule.stagger = turn;
            if let Some(orders) = orders.filter(|orders| stamp.replace(orders.hash) != Some(orders.hash)) {
                let wanted: BTreeMap<ItemKey, _> = orders.checks.iter().map(|(key, check)| (*key, check)).collect();
                for key in prober.keys().chain(wanted.keys().copied()).collect::<Vec<_>>() {
                    prober.assign(key, wanted.get(&key).copied());
                }
                info!("probing {} checks", wanted.len());
            }
        }
    }

    /// A sidecar starts before its application, so a check's grace period also runs from this node's start.
    fn without_teething(&self, mut reports: Vec<ResultReport>, orders: Option<&AssignedChecks>) -> Vec<ResultReport> {
        let (checks, mut have_passed) = (orders.map_or(&[][..], |orders| &orders.checks), self.have_passed.lock());
        reports.retain(|report| {
            let check = checks.binary_search_by_key(&report.check, |(key, _)| *key).map(|at| &checks[at].1.item);
            let is_early = check.is_ok_and(|check| clock::now() - self.started < check.grace_period.0);
            have_passed.extend((is_early && report.outcome == Outcome::Pass).then_some(report.check));
            !is_early || have_passed.contains(&report.check)
        });
        reports
    }

    /// Stays with one voter for as long as it serves, and then tries the next.
    async fn keep_visiting(&self) -> Result<Infallible> {
        let (mut turn, mut complaints) = (random::number() as u32 as usize, Vec::new());
        loop {
            turn += 1;
            let complaint = match self.join.resolve(&self.dialer.dns).await.all() {
                Ok(voters) if !voters.is_empty() => {
                    let voter = &voters[turn % voters.len()];
                    format!("cannot report through {voter}: {}", self.visit_through(voter, &mut complaints).await?)
                }
                found => format!("no voter was found at {}: {}", self.join, found.err().unwrap_or_default()),
            };
            if !complaints.contains(&complaint) && complaints.len() < 16 {
                warn!("{complaint}");
                complaints.push(complaint);
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// Returns why this voter no longer serves.
    async fn visit_through(&self, voter: &Address, complaints: &mut Vec<String>) -> Result<String> {
        let mut visitor = match ProbeNodeConnection::connect(&self.dialer, voter, &self.credential).await {
            Ok(visitor) => visitor,
            Err(why) => {
                self.is_ready.fetch_and(why != Denial::WrongCredential.into(), Ordering::Relaxed);
                return Ok(why.to_string());
            }
        };
        let (findings, mut is_first) = (&self.trays.results, true);
        loop {
            let (batch, held) =
                (findings.value.lock().take_batch(MAX_REPORTS_PER_SYNC), self.orders.borrow().0.clone());
            let visit = SyncRequest {
                node: self.settings.node_id.clone(),
                checks_hash: held.as_ref().map(|held| held.hash),
                reports: self.without_teething(batch.reports(clock::now()), held.as_deref()),
                release: Release::current(),
            };
            let answer = visitor.poll(&visit).await;
            findings.value.lock().finish_batch(batch, answer.as_ref().ok().map(|briefing| briefing.term));
            let briefing = match answer {
                Ok(briefing) => briefing,
                Err(why) => return Ok(why),
            };
            if let Some(named) = self.settings.location.as_ref().filter(|named| **named != briefing.location) {
                bail!(
                    "QUPTIME_LOCATION is {named}, but the credential is for {}; unset it, or use another",
                    briefing.location
                );
            }
            if std::mem::take(&mut is_first) {
                info!("probing for {}, through {voter}", briefing.location);
                complaints.clear();
                self.is_ready.store(true, Ordering::Relaxed);
            }
            let turn = Stagger {
                rank: briefing.rank,
                nodes: briefing.nodes,
                leader_millis: briefing.leader_millis,
                at: clock::now(),
            };
            self.orders.send_replace((briefing.assigned.or(held), turn));
            self.trays.request_rounds(briefing.rounds);
            if findings.value.lock().pending() < MAX_REPORTS_PER_SYNC {
                let _ = timeout(SYNC_INTERVAL - BATCH_DELAY, findings.notify.notified()).await;
                sleep(BATCH_DELAY).await;
            }
        }
    }
}
