//! A voter's probing: it follows the replicated checks, and sends its results to the master in batches.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};

use super::Node;
use crate::{
    engine::schedule::Stagger,
    model::{Address, Check},
    os::clock,
    prober::Prober,
    protocol::{
        peer::{Request, Response},
        status::Cursor,
    },
};

const TURN_LIFE: Duration = Duration::from_secs(1);
const BATCH: usize = 2000;
/// Results that repeat the last ones are sent this often.
const ROUTINE_EVERY: Duration = Duration::from_millis(500);
/// News that comes within this time shares a batch.
const LINGER: Duration = Duration::from_millis(25);
const REVIEW_EVERY: Duration = Duration::from_millis(250);
const REPORT_PATIENCE: Duration = Duration::from_secs(3);

impl Node {
    pub(super) async fn run_probes(self: Arc<Self>, lane: usize, lanes: usize) -> Infallible {
        let (world, mut changes, mut cursor) = (self.env.clone(), self.replica.subscribe(), Cursor::default());
        let mut prober = Prober::new(
            Box::new(move |check| world.prepare_probe(check)),
            self.config.max_concurrent_probes / lanes,
            self.turn(),
            self.probe_queues.clone(),
            lane,
        );
        let is_mine = |check: &Check| {
            !self.config.is_witness
                && check.is_probed()
                && (check.locations.is_empty() || check.locations.contains(&self.config.location))
        };
        loop {
            if clock::now() - prober.schedule.stagger.at >= TURN_LIFE {
                prober.schedule.stagger = self.turn();
            }
            let changed: Vec<_> = {
                let known_version = cursor.version;
                let (state, touched) = self.replica.changes_since(&mut cursor);
                if cursor.version != known_version {
                    prober.resolvers =
                        state.config.resolvers.iter().flat_map(|text| Address::parse_resolver(text)).collect();
                }
                let entry = |key| (key, state.config.checks.get(key).filter(|check| is_mine(&check.item)).cloned());
                touched.keys(&state, prober.keys()).into_iter().map(entry).collect()
            };
            // Preparing many takes long, and the log cannot be applied while the state is being read.
            changed.into_iter().for_each(|(key, check)| prober.assign(key, check.as_ref()));
            tokio::select! {
                biased;
                () = prober.step() => {}
                _ = changes.changed() => {}
            }
        }
    }

    fn turn(&self) -> Stagger {
        let (voters, master, now) = (self.live_probers(), self.leader(), clock::now());
        let heard = master.and_then(|master| self.neighbours.lock().liveness.live(master, now).cloned());
        let master_millis = match heard {
            Some(contact) => contact.heartbeat.clock.as_millisecond() + (now - contact.last_seen).as_millis() as i64,
            None => self.env.wall_clock().as_millisecond(),
        };
        let rank = voters.iter().position(|peer| peer.raft_id == self.raft_id).unwrap_or(0);
        Stagger { rank, nodes: voters.len().max(1), leader_millis: master_millis, at: now }
    }

    pub(super) async fn report_findings(self: Arc<Self>) -> Infallible {
        let (findings, mut is_behind) = (&self.probe_queues.results, true);
        loop {
            if !is_behind && timeout(self.until_tick(ROUTINE_EVERY), findings.notify.notified()).await.is_ok() {
                sleep(LINGER).await;
            }
            is_behind = true;
            let Some(master) = self.leader() else {
                self.consensus.next_change(REVIEW_EVERY).await;
                continue;
            };
            // An empty batch is how a new master's tenure is discovered.
            let term = self.term();
            if Some(findings.value.lock())
                .is_some_and(|findings| findings.pending() == 0 && findings.term == Some(term))
            {
                is_behind = false;
                continue;
            }
            let batch = findings.value.lock().take_batch(BATCH);
            let reports = batch.reports(clock::now());
            let counted_in = match master == self.raft_id {
                true => self.count(self.raft_id, reports),
                false => match self
                    .until_next_master(self.peers.call(master, Request::Reports(reports), REPORT_PATIENCE))
                    .await
                {
                    Some(Ok(Response::Counted { term: tenure })) => Some(tenure),
                    _ => None,
                },
            };
            findings.value.lock().finish_batch(batch, counted_in);
            match counted_in {
                None => sleep(LINGER * 4).await,
                Some(_) if findings.value.lock().pending() < BATCH => is_behind = false,
                Some(_) => tokio::task::yield_now().await,
            }
        }
    }
}
