//! A voter's probing: it follows the replicated checks, and sends its results to the master in batches.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};

use super::Node;
use crate::{
    engine::schedule::Turn,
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
        let (world, mut changes, mut cursor) = (self.world.clone(), self.replica.subscribe(), Cursor::default());
        let mut prober = Prober::new(
            Box::new(move |check| world.prepare(check)),
            self.profile.most_probes / lanes,
            self.turn(),
            self.trays.clone(),
            lane,
        );
        let is_mine = |check: &Check| {
            !self.profile.is_witness
                && check.is_probed()
                && (check.locations.is_empty() || check.locations.contains(&self.profile.location))
        };
        loop {
            if clock::now() - prober.schedule.turn.at >= TURN_LIFE {
                prober.schedule.turn = self.turn();
            }
            let changed: Vec<_> = {
                let known_version = cursor.version;
                let (state, touched) = self.replica.follow(&mut cursor);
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
                () = prober.work() => {}
                _ = changes.changed() => {}
            }
        }
    }

    fn turn(&self) -> Turn {
        let (voters, master, now) = (self.live_probers(), self.master(), clock::now());
        let heard = master.and_then(|master| self.neighbours.lock().liveness.live(master, now).cloned());
        let master_millis = match heard {
            Some(contact) => contact.pulse.clock.as_millisecond() + (now - contact.heard).as_millis() as i64,
            None => self.world.wall_clock().as_millisecond(),
        };
        let rank = voters.iter().position(|peer| peer.raft_id == self.me).unwrap_or(0);
        Turn { rank, nodes: voters.len().max(1), master_millis, at: now }
    }

    pub(super) async fn report_findings(self: Arc<Self>) -> Infallible {
        let (findings, mut is_behind) = (&self.trays.findings, true);
        loop {
            if !is_behind && timeout(self.until_tick(ROUTINE_EVERY), findings.bell.notified()).await.is_ok() {
                sleep(LINGER).await;
            }
            is_behind = true;
            let Some(master) = self.master() else {
                self.consensus.next_change(REVIEW_EVERY).await;
                continue;
            };
            // An empty batch is how a new master's tenure is discovered.
            let term = self.term();
            if Some(findings.value.lock())
                .is_some_and(|findings| findings.waiting() == 0 && findings.tenure == Some(term))
            {
                is_behind = false;
                continue;
            }
            let batch = findings.value.lock().take_batch(BATCH);
            let reports = batch.reports(clock::now());
            let counted_in = match master == self.me {
                true => self.count(self.me, reports),
                false => match self
                    .until_next_master(self.peers.call(master, Request::Reports(reports), REPORT_PATIENCE))
                    .await
                {
                    Some(Ok(Response::Counted { tenure })) => Some(tenure),
                    _ => None,
                },
            };
            findings.value.lock().settle(batch, counted_in);
            match counted_in {
                None => sleep(LINGER * 4).await,
                Some(_) if findings.value.lock().waiting() < BATCH => is_behind = false,
                Some(_) => tokio::task::yield_now().await,
            }
        }
    }
}
