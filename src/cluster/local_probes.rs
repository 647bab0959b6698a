//! Runs the replicated checks on this node.

use std::{collections::BTreeMap, convert::Infallible, sync::Arc, time::Duration};

use super::{context::Context, raft::ChangedChecks, view::ClusterView};
use crate::{
    engine::{
        schedule::Stagger,
        sharing::{Partition, ProbingNodes, SharedCheck, Turn},
        state::State,
    },
    model::{Address, Check, Health, ItemKey, Location},
    os::clock,
    prober::Prober,
    protocol::status::Cursor,
};

/// How many checks are assigned between two steps of the prober. The log cannot be applied while they are read.
const CHECKS_PER_STEP: usize = 5000;
/// How often this node's offset among the probing nodes is computed again.
const STAGGER_REFRESH_INTERVAL: Duration = Duration::from_secs(1);

/// The task that keeps one shard's [`Prober`] supplied with checks, and runs it.
pub struct LocalProbes {
    context: Arc<Context>,
    prober: Prober,
    /// How much of the replica's changes the prober has been given.
    cursor: Cursor,
    shard: usize,
    /// The checks that have changed, and are yet to be assigned.
    pending: Vec<ItemKey>,
    default_probers: u8,
    probing_nodes: Arc<ProbingNodes>,
    /// This node's turn under `probing_nodes`, by partition, by whether checks name locations, and by their number of
    /// probers.
    turns: BTreeMap<(Partition, bool, u8), Option<Turn>>,
}

impl LocalProbes {
    pub fn new(context: Arc<Context>, shard: usize, shards: usize) -> Self {
        let env = context.env.clone();
        let mut prober = Prober::new(
            Box::new(move |check| env.prepare_probe(check)),
            context.config.max_concurrent_probes / shards,
            stagger(&context.view()),
            context.probe_queues.clone(),
            shard,
        );
        let finder = context.clone();
        prober.find_shared = Box::new(move |key| {
            let state = finder.replica.read();
            let entry = state.config.checks.get(key).filter(|entry| state.config.probers_of(&entry.item).is_some())?;
            is_probed_here(&entry.item, &finder).then(|| entry.clone())
        });
        Self {
            context,
            prober,
            cursor: Cursor::default(),
            shard,
            pending: Vec::new(),
            default_probers: 0,
            probing_nodes: Arc::default(),
            turns: BTreeMap::new(),
        }
    }

    pub async fn run(mut self) -> Infallible {
        let mut changes = self.context.replica.subscribe();
        loop {
            if clock::now() - self.prober.schedule.stagger.at >= STAGGER_REFRESH_INTERVAL {
                self.prober.schedule.stagger = stagger(&self.context.view());
            }
            self.assign_changed_checks();
            tokio::select! {
                biased;
                () = self.prober.step() => {}
                _ = changes.changed() => {}
                () = tokio::task::yield_now(), if !self.pending.is_empty() => {}
            }
        }
    }

    fn assign_changed_checks(&mut self) {
        let context = self.context.clone();
        let known_version = self.cursor.version;
        let (state, mut changed) = context.replica.changes_since(&mut self.cursor);
        if self.cursor.version != known_version {
            self.prober.resolvers =
                state.config.resolvers.iter().flat_map(|text| Address::parse_resolver(text)).collect();
        }
        if std::mem::replace(&mut self.default_probers, state.config.probers) != state.config.probers {
            changed = ChangedChecks::All;
        }
        let mut keys = changed.keys(&state, self.prober.keys());
        keys.extend(self.follow_probing_nodes(&state));
        // The newest changes are assigned first, so that one new check does not wait behind a million others.
        self.pending.extend(keys.into_iter().rev().filter(|key| context.probe_queues.shard_of(*key) == self.shard));

        let mut unshared = Vec::new();
        let mut shared = Vec::new();
        for key in self.pending.split_off(self.pending.len().saturating_sub(CHECKS_PER_STEP)).into_iter().rev() {
            let entry = state.config.checks.get(key).filter(|entry| is_probed_here(&entry.item, &context)).cloned();
            let probers = entry.as_ref().and_then(|entry| state.config.probers_of(&entry.item));
            match (entry, probers) {
                (Some(entry), Some(probers)) => {
                    let turn = self.turn((Partition::of(key), !entry.item.locations.is_empty(), probers));
                    shared.push(SharedCheck { key, entry, turn, is_unknown: state.health(key) == Health::Unknown });
                }
                (entry, _) => unshared.push((key, entry)),
            }
        }
        // Preparing many probes takes long, and the log cannot be applied while the state is locked.
        drop(state);
        unshared.iter().for_each(|(key, entry)| self.prober.assign(*key, entry.as_ref()));
        shared.iter().for_each(|check| self.prober.assign_shared(check));
    }

    /// Takes in a new node list, and returns the keys in the partitions in which this node's turn has changed.
    fn follow_probing_nodes(&mut self, state: &State) -> Vec<ItemKey> {
        if Arc::ptr_eq(&self.probing_nodes, &state.probing_nodes) {
            return Vec::new();
        }
        self.probing_nodes = state.probing_nodes.clone();
        let mut keys = Vec::new();
        for (group @ (partition, ..), old_turn) in std::mem::take(&mut self.turns) {
            if self.turn(group) != old_turn {
                keys.extend(partition.keys(state.config.checks.last_key()));
            }
        }
        keys
    }

    fn turn(&mut self, group @ (partition, has_locations, probers): (Partition, bool, u8)) -> Option<Turn> {
        let config = &self.context.config;
        let pool = has_locations.then_some(&config.location);
        *self
            .turns
            .entry(group)
            .or_insert_with(|| self.probing_nodes.turn_of(&config.node_id, pool, partition, probers))
    }
}

fn is_probed_here(check: &Check, context: &Context) -> bool {
    !context.config.is_witness && is_probed_from(check, &context.config.location)
}

fn is_probed_from(check: &Check, location: &Location) -> bool {
    check.is_probed() && (check.locations.is_empty() || check.locations.contains(location))
}

/// This node's place among the probing nodes, by the leader's clock, so that their probes spread over the interval.
fn stagger(view: &ClusterView) -> Stagger {
    let probers = view.live_probing_voters();
    let leader_millis = match view.leader.and_then(|leader| view.live_contact(leader)) {
        Some(contact) => contact.heartbeat.clock.as_millisecond() + (view.now - contact.last_seen).as_millis() as i64,
        None => view.own.clock.as_millisecond(),
    };
    Stagger {
        rank: probers.iter().position(|peer| peer.raft_id == view.raft_id).unwrap_or(0),
        nodes: probers.len().max(1),
        leader_millis,
        at: view.now,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::fixtures::{B, C, WALL_CLOCK, view},
        fixtures::check,
    };

    #[test]
    fn probes_are_staggered_among_the_live_nodes_by_the_clock_of_the_leader() {
        let ahead = Duration::from_secs(7);
        let view = view().following(Some(B)).with_down(C).with_heartbeat(B, |heartbeat| heartbeat.clock += ahead);
        let stagger = stagger(&view);
        assert_eq!((stagger.rank, stagger.nodes), (0, 2));
        assert_eq!(stagger.leader_millis, (WALL_CLOCK + ahead).as_millisecond());
    }

    #[test]
    fn a_check_with_locations_is_probed_only_from_those() {
        let edge: Location = "edge".parse().unwrap();
        let located = Check { locations: vec![edge.clone()], ..check("shop") };
        assert!(is_probed_from(&check("shop"), &edge));
        assert!(is_probed_from(&located, &edge));
        assert!(!is_probed_from(&located, &Location::default()));
    }
}
