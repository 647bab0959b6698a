//! Describes the evaluation of a check to users, for `qu check explain`.

use std::time::Instant;

use super::{CheckState, StoredVote, round::PendingChange};
use crate::{
    engine::verdict::{
        NodeResult, VerdictExplanation, VotingNodes, failure_rate::passes_to_normal, voting::CheckCount,
    },
    model::{
        Health, Period,
        text::{abbreviated_list, comma_list},
    },
};

impl CheckState {
    pub fn explain(&self, voting_nodes: &VotingNodes, now: Instant) -> VerdictExplanation {
        let results = self.fresh(now).map(|stored| NodeResult {
            vote: (&stored.vote).into(),
            details: stored.details.clone(),
            age_ms: self.age_of(stored, now).as_millis() as u64,
        });
        let mut reasoning = vec![self.describe_count(voting_nodes, now)];
        for location in &self.check.locations {
            if voting_nodes.locations.get(location).is_none_or(|nodes| nodes.live.is_empty()) {
                reasoning.push(format!("No live node probes from {location}."));
            }
        }
        reasoning.extend(self.describe_rate());
        reasoning.extend(self.describe_rates_of_nodes(now));
        reasoning.extend(self.describe_progress(now));
        VerdictExplanation { results: results.collect(), reasoning, probers: Vec::new() }
    }

    /// What the latest votes add up to.
    fn describe_count(&self, voting_nodes: &VotingNodes, now: Instant) -> String {
        if self.fresh(now).next().is_none() {
            if now < self.warm_up_until {
                return "Waiting for the first results.".into();
            }
            return format!("No node has reported a result in the last {}.", Period(self.check.result_ttl()));
        }
        let count = CheckCount::of(self.fresh(now).map(|stored| &stored.vote), self.probers(voting_nodes));
        let Some(result) = count.result() else {
            return "Waiting for results from a majority of the live nodes.".into();
        };
        let votes = self.describe_votes(now);
        if self.check.locations.is_empty() {
            format!("Latest results: {votes}. Majority vote: {result}.")
        } else {
            let rule = self.check.down_when;
            format!("Latest results: {votes}. Majority vote in each location, combined by the rule `{rule}`: {result}.")
        }
    }

    /// For example `1 down, 2 up`.
    fn describe_votes(&self, now: Instant) -> String {
        let mut parts = Vec::new();
        for health in [Health::Down, Health::Degraded, Health::Up, Health::Unknown] {
            match self.fresh(now).filter(|stored| stored.vote.outcome.health() == health).count() {
                0 => {}
                count if health == Health::Unknown => parts.push(format!("{count} abstaining")),
                count => parts.push(format!("{count} {health}")),
            }
        }
        comma_list(parts)
    }

    /// The failure rate, if probes have failed lately and the latest votes do not tell the whole story.
    fn describe_rate(&self) -> Option<String> {
        let percent = self.failure_percent();
        let limit = self.check.options.max_failure_rate;
        if self.is_partial_outage() {
            let passes = passes_to_normal(limit);
            return Some(format!(
                "Partial outage: {percent}% of recent probes fail, and the limit is {limit}%. It ends when the rate \
                 has been normal for a while, which takes {passes} passing probes in a row on most nodes."
            ));
        }
        let is_unconfirmed = self.health != Health::Down && percent > 0;
        is_unconfirmed.then(|| {
            format!(
                "Some recent probes have failed. That is no partial outage unless most nodes keep failing more than \
                 {limit}% of their probes, on separate occasions."
            )
        })
    }

    /// During a partial outage, how many recent probes of each node have failed.
    fn describe_rates_of_nodes(&self, now: Instant) -> Option<String> {
        if !self.is_partial_outage() {
            return None;
        }
        let describe = |stored: &StoredVote| {
            let rate = self.rate_of(stored);
            let (node, probes, passes) = (&stored.vote.node, rate.result_count(), rate.passes_in_a_row());
            let noun = if passes == 1 { "pass" } else { "passes" };
            format!("{node} {} of {probes} ({passes} {noun} since)", rate.failures_in_last(probes))
        };
        let rates = Vec::from_iter(self.fresh(now).map(describe));
        (!rates.is_empty()).then(|| format!("Failed probes: {}.", abbreviated_list(&rates)))
    }

    /// What a change of the verdict is waiting for, if anything.
    fn describe_progress(&self, now: Instant) -> Option<String> {
        if let Some(PendingChange { to, rounds, .. }) = self.pending_change {
            let needed = self.rounds_needed(to);
            if rounds >= needed {
                let time = Period(self.check.min_recovery_time());
                return Some(format!("Changing to {to}: the rounds must keep passing for {time}."));
            }
            return Some(format!("Changing to {to}: confirmed by {rounds} of {needed} consecutive rounds."));
        }
        let sentence = match &self.round {
            Some(round) if round.is_requested && self.sharing.is_some() => {
                "Its nodes are probing again to confirm a change."
            }
            Some(round) if round.is_requested => "All nodes are probing again to confirm a change.",
            Some(_) => "Extra probes of this address are rate-limited, so a change may wait for the scheduled probes.",
            None if self.health == Health::Unknown && now < self.grace_until => "The check is in its grace period.",
            None => return None,
        };
        Some(sentence.into())
    }
}
