//! Runs the replicated checks on this node.

use std::{convert::Infallible, sync::Arc, time::Duration};

use super::{context::Context, view::ClusterView};
use crate::{
    engine::schedule::Stagger,
    model::{Address, Check, Location},
    os::clock,
    prober::Prober,
    protocol::status::Cursor,
};

/// How often this node's offset among the probing nodes is computed again.
const STAGGER_REFRESH_INTERVAL: Duration = Duration::from_secs(1);

/// The task that keeps one shard's [`Prober`] supplied with checks, and runs it.
pub struct LocalProbes {
    context: Arc<Context>,
    prober: Prober,
    /// How much of the replica's changes the prober has been given.
    cursor: Cursor,
}

impl LocalProbes {
    pub fn new(context: Arc<Context>, shard: usize, shards: usize) -> Self {
        let env = context.env.clone();
        let prober = Prober::new(
            Box::new(move |check| env.prepare_probe(check)),
            context.config.max_concurrent_probes / shards,
            stagger(&context.view()),
            context.probe_queues.clone(),
            shard,
        );
        Self { context, prober, cursor: Cursor::default() }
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
            }
        }
    }

    fn assign_changed_checks(&mut self) {
        let config = &self.context.config;
        let known_version = self.cursor.version;
        let (state, changed) = self.context.replica.changes_since(&mut self.cursor);
        if self.cursor.version != known_version {
            self.prober.resolvers =
                state.config.resolvers.iter().flat_map(|text| Address::parse_resolver(text)).collect();
        }
        let mut assignments = Vec::new();
        for key in changed.keys(&state, self.prober.keys()) {
            let entry = state.config.checks.get(key);
            let entry = entry.filter(|entry| !config.is_witness && is_probed_from(&entry.item, &config.location));
            assignments.push((key, entry.cloned()));
        }
        // Preparing many probes takes long, and the log cannot be applied while the state is locked.
        drop(state);
        for (key, entry) in assignments {
            self.prober.assign(key, entry.as_ref());
        }
    }
}

fn is_probed_from(check: &Check, location: &Location) -> bool {
    check.is_probed() && (check.locations.is_empty() || check.locations.contains(location))
}

/// This node's place among the probing nodes, by the leader's clock, so that their probes spread over the interval.
fn stagger(view: &ClusterView) -> Stagger {
    let probers = view.live_probers();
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
