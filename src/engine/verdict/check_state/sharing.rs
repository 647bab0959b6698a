//! What differs for a shared check: which nodes a count waits for, and when the leader needs its results at all.

use std::time::Instant;

use super::CheckState;
use crate::{
    engine::verdict::{
        EvalContext, VotingNodes,
        voting::{AwaitedNodes, CheckCount},
    },
    model::Health,
};

/// The state of a check that only some nodes probe.
#[derive(Clone, Copy)]
pub(super) struct Sharing {
    probers: u8,
    /// From this time on, the leader asks for every result even if nothing has failed. Probers otherwise do not report
    /// repeated passes.
    watch_from: Instant,
    /// When the nodes may be asked again to watch it.
    next_watch: Instant,
}

impl CheckState {
    pub fn share_among(&mut self, probers: u8, now: Instant) {
        self.sharing = Some(Sharing { probers, watch_from: now + self.check.interval.0 * 3 / 2, next_watch: now });
    }

    /// `None` unless the check is shared.
    pub fn prober_count(&self) -> Option<u8> {
        self.sharing.map(|sharing| sharing.probers)
    }

    pub fn probers<'a>(&'a self, nodes: &'a VotingNodes) -> AwaitedNodes<'a> {
        nodes.probers(self.key, &self.check, self.prober_count())
    }

    pub(super) fn confirmers<'a>(&'a self, nodes: &'a VotingNodes) -> AwaitedNodes<'a> {
        nodes.confirmers(self.key, &self.check, self.prober_count())
    }

    /// Whether it is a shared check that is up with no recent failure, so that this state can be dropped.
    pub fn is_quiet(&self, nodes: &VotingNodes) -> bool {
        let votes = self.votes.iter().map(|stored| &stored.vote);
        self.sharing.is_some()
            && (self.health, self.committed_health) == (Health::Up, Health::Up)
            && !self.is_failing_or_confirming()
            && nodes.probing_nodes.covers(&self.check)
            && CheckCount::of(votes, self.probers(nodes)).result() == Some(Health::Up)
    }

    fn is_failing_or_confirming(&self) -> bool {
        self.health > Health::Up
            // The first pass of an unknown check also sets `needs_round`, and is no sign of a failure.
            || (self.needs_round && self.health != Health::Unknown)
            || self.round.is_some()
            || self.pending_change.is_some()
            || self.recent_failures.is_some()
            || self.votes.iter().any(|stored| stored.vote.outcome.health() != Health::Up)
    }

    /// Asks all the confirmers to probe on schedule and to report every result. Returns when to ask next.
    pub(super) fn watch_if_due(&mut self, context: &mut EvalContext, now: Instant) -> Option<Instant> {
        let Sharing { watch_from, next_watch, .. } = self.sharing.filter(|_| !self.is_quiet(&context.voting_nodes))?;
        let due = if self.is_failing_or_confirming() { next_watch } else { next_watch.max(watch_from) };
        if now < due {
            return Some(due);
        }
        context.watch_requests.push(self.key);
        let sharing = self.sharing.as_mut()?;
        sharing.next_watch = now + self.check.interval.0;
        Some(sharing.next_watch)
    }
}
