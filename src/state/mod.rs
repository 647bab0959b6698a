//! The replicated state, and `apply`: the one deterministic function that changes it.

mod admission;
mod beats;
mod catalog;
mod command;
mod config;
mod diff;
pub mod seal;
#[cfg(test)]
mod tests;
mod transaction;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use self::{
    catalog::{Catalog, Entry},
    command::{Applied, Command, Mutation, MutationRequest, Proposal, Refusal, RefusalKind},
    config::Config,
    diff::{Change, Diff, PeerChange},
};
use self::{config::Undo, transaction::Transaction};
use crate::{
    model::{Alert, Check, CheckKind, ClusterId, Grant, Health, Key, NodeId, Peer, Roster, Secret},
    outbox::Outbox,
    verdict::{Decision, Verdict},
};

/// A retry comes within seconds, and no cluster commits this many mutations in that time.
const REMEMBERED_REQUESTS: usize = 16_384;
const MOST_GRANTS: usize = 256;
const REMEMBERED_PREDECESSORS: usize = 8;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub config: Config,
    pub secret: Secret,
    pub grants: Vec<Grant>,
    /// When each check that has a grace period, and no verdict yet, was added or enabled.
    graces: BTreeMap<Key, Timestamp>,
    /// When each push check was last told of its job, or else was added or enabled.
    pub beats: BTreeMap<Key, Timestamp>,
    pub verdicts: BTreeMap<Key, Arc<Verdict>>,
    pub outbox: Outbox,
    pub master: Option<MasterChange>,
    /// The clusters that this one was recovered from.
    pub predecessors: Vec<ClusterId>,
    answers: VecDeque<(u64, Result<u64, Box<Refusal>>)>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MasterChange {
    pub node: NodeId,
    pub term: u64,
    pub reason: String,
    pub at: Timestamp,
}

/// What `qu backup` saves. Members, keys and the cluster secret are left out: a restore never changes them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Backup {
    pub taken_at: Timestamp,
    pub version: u64,
    pub checks: Vec<Arc<Check>>,
    pub alerts: Vec<Arc<Alert>>,
    pub resolvers: Vec<String>,
    /// The ids of a check and of an alert that is owed its RECOVERED.
    pub open_incidents: Vec<(String, String)>,
}

impl State {
    pub fn found(founder: Peer, secret: Secret, at: Timestamp) -> Self {
        let by = founder.node_id.clone();
        Self { secret, ..Self::new(Roster { version: 1, peers: vec![founder], departing: Vec::new() }, by, at) }
    }

    /// What a joiner holds until the cluster's state arrives: version 0, with no members.
    pub fn blank() -> Self {
        let mut state = Self::new(Roster::default(), "-".parse().expect("a valid id"), Timestamp::UNIX_EPOCH);
        state.config.version = 0;
        state
    }

    fn new(roster: Roster, by: NodeId, at: Timestamp) -> Self {
        let (secret, grants, graces, beats, verdicts, outbox, master, predecessors, answers) = Default::default();
        Self {
            config: Config::new(roster, by, at),
            secret,
            grants,
            graces,
            beats,
            verdicts,
            outbox,
            master,
            predecessors,
            answers,
        }
    }

    /// Makes `survivor` the only member of a cluster that succeeds `lost`.
    pub fn recover(&mut self, survivor: Peer, lost: ClusterId, at: Timestamp) {
        let by = survivor.node_id.clone();
        let roster = Roster { version: self.config.roster.version + 1, peers: vec![survivor], departing: Vec::new() };
        let undo = Undo {
            roster: Some(std::mem::replace(&mut self.config.roster, Arc::new(roster))),
            enrollments: Some(std::mem::take(&mut self.config.enrollments)),
            ..Undo::default()
        };
        self.config.raise_version(Arc::new(undo), by, at);
        self.predecessors.insert(0, lost);
        self.predecessors.truncate(REMEMBERED_PREDECESSORS);
    }

    pub fn backup(&self, taken_at: Timestamp) -> Backup {
        let Config { version, checks, alerts, .. } = &self.config;
        let ids = |(check, alert)| Some((checks.get(check)?.item.id.clone(), alerts.get(alert)?.item.id.clone()));
        let open_incidents = self.outbox.open_incidents().filter_map(ids).collect();
        Backup {
            taken_at,
            version: *version,
            checks: checks.items(),
            alerts: alerts.items(),
            resolvers: self.config.resolvers.to_vec(),
            open_incidents,
        }
    }

    /// How much longer a check cannot be down. A clock that is set back cannot lengthen it beyond one period.
    pub fn grace_left(&self, key: Key, now: Timestamp) -> Duration {
        let Some((start, check)) = self.graces.get(&key).zip(self.config.checks.get(key)) else {
            return Duration::ZERO;
        };
        check.item.grace_period.0.saturating_sub(now.duration_since(*start).try_into().unwrap_or_default())
    }

    /// What became of a mutation that has been applied already.
    pub fn answer_to(&self, request: u64) -> Option<Applied> {
        let (_, answer) = self.answers.iter().rev().find(|(id, _)| *id == request)?;
        Some(answer.clone().map_err(|refusal| *refusal))
    }

    /// Adds to `touched` the checks whose definition or verdict changed.
    pub fn apply(&mut self, proposal: &Proposal, touched: &mut Vec<Key>) -> Applied {
        match &proposal.command {
            Command::Mutate(request) => return self.mutate_once(request, proposal.at, touched),
            Command::Decide(decisions) => {
                let defaults = self.config.default_alerts();
                touched.extend(decisions.iter().filter_map(|decision| self.decide(decision, &defaults, proposal.at)));
            }
            Command::Beat { checks, outcome } => {
                touched.extend(checks.iter().filter_map(|key| self.beat(*key, outcome, proposal.at)))
            }
            Command::Overdue(silent) => {
                touched.extend(silent.iter().filter_map(|(key, since)| self.overdue(*key, *since, proposal.at)))
            }
            Command::Resumed => self.excuse_missed_beats(proposal.at, touched),
            Command::Receipt { alert, id } => self.outbox.receipt(*alert, *id),
            Command::Abandon { alert, id } => self.outbox.expire(*alert, *id),
            Command::TookOver { node, term, reason } => {
                self.master =
                    Some(MasterChange { node: node.clone(), term: *term, reason: reason.clone(), at: proposal.at });
            }
            Command::Forget(raft_id) => {
                let roster = Arc::make_mut(&mut self.config.roster);
                roster.departing.retain(|peer| peer.raft_id != *raft_id);
                roster.version += 1;
            }
        }
        Ok(self.config.version)
    }

    fn mutate_once(&mut self, request: &MutationRequest, at: Timestamp, touched: &mut Vec<Key>) -> Applied {
        self.answer_to(request.id).unwrap_or_else(|| {
            let answer = self.mutate(request, at, touched).map(|()| self.config.version);
            if self.answers.len() == REMEMBERED_REQUESTS {
                self.answers.pop_front();
            }
            self.answers.push_back((request.id, answer.clone().map_err(Box::new)));
            answer
        })
    }

    fn mutate(&mut self, request: &MutationRequest, at: Timestamp, touched: &mut Vec<Key>) -> Result<(), Refusal> {
        let mut transaction = Transaction { config: &mut self.config, undo: Undo::default(), at };
        let result = transaction.run(&request.mutation, request.manager);
        let undo = Arc::new(transaction.undo);
        result.inspect_err(|_| self.config.revert(&undo))?;
        match &request.mutation {
            Mutation::SetClusterSecret(secret) => self.secret = secret.clone(),
            Mutation::CreateGrant(_) if self.grants.len() >= MOST_GRANTS => {
                return Err(Refusal::invalid(format!(
                    "there are {MOST_GRANTS} probe credentials already; `qu enroll revoke` some"
                )));
            }
            Mutation::CreateGrant(grant) => self.grants.push(grant.clone()),
            Mutation::RevokeGrant(id) => self.grants.retain(|grant| grant.id != *id),
            Mutation::Restore(backup) => self.reopen_incidents(backup, &undo),
            _ => {}
        }
        if *undo != Undo::default() {
            self.config.raise_version(undo.clone(), request.by.clone(), at);
            self.follow_config(&undo, at);
            touched.extend(undo.checks.keys());
        }
        Ok(())
    }

    /// For a check that this cluster had already, its own record of who was told is the better one.
    fn reopen_incidents(&mut self, backup: &Backup, undo: &Undo) {
        for (check, alert) in &backup.open_incidents {
            let check = self.config.checks.with_id(check).filter(|key| undo.checks.get(key) == Some(&None));
            if let Some((check, alert)) = check.zip(self.config.alerts.with_id(alert)) {
                self.outbox.assume_told_down(check, alert);
            }
        }
    }

    /// Brings verdicts and the outbox into line with a changed configuration.
    fn follow_config(&mut self, undo: &Undo, at: Timestamp) {
        for &key in undo.alerts.keys() {
            match self.config.alerts.get(key) {
                None => self.outbox.forget_alert(key),
                Some(alert) if alert.item.disabled => self.outbox.abandon_all(key),
                Some(_) => {}
            }
        }
        for (&key, before) in &undo.checks {
            let check = self.config.checks.get(key);
            let was_idle = before.as_ref().is_none_or(|before| before.item.disabled);
            match check.filter(|check| !check.item.disabled) {
                None => {
                    self.verdicts.remove(&key);
                    self.graces.remove(&key);
                }
                Some(check) if was_idle && !check.item.grace_period.0.is_zero() => self.graces.extend([(key, at)]),
                Some(_) => {}
            }
            match check.filter(|check| !check.item.disabled && check.item.kind == CheckKind::Push) {
                Some(_) => drop(self.beats.entry(key).or_insert(at)),
                None => drop(self.beats.remove(&key)),
            }
            if check.is_none() {
                self.outbox.forget_check(key);
            }
        }
        let rerouted: Vec<Key> = match undo.alerts.is_empty() {
            true => undo.checks.keys().copied().collect(),
            false => self.verdicts.keys().copied().collect(),
        };
        let defaults = self.config.default_alerts();
        rerouted.into_iter().for_each(|key| self.announce(key, &defaults));
    }

    fn decide(&mut self, decision: &Decision, defaults: &[Key], at: Timestamp) -> Option<Key> {
        let Decision { check: key, revision, health, votes } = decision.clone();
        self.config.checks.get(key).filter(|check| check.revision == revision && !check.item.disabled)?;
        let (previous, since) = match self.verdicts.get(&key) {
            Some(old) if old.health == health => (old.previous, old.since),
            old => (old.map_or(Health::Unknown, |old| old.health), at),
        };
        if health != Health::Unknown {
            self.graces.remove(&key);
        }
        self.verdicts.insert(key, Arc::new(Verdict { health, previous, since, votes }));
        self.announce(key, defaults);
        Some(key)
    }

    /// DOWN goes to the check's alerts; RECOVERED goes to those that were told DOWN, wherever the check reports now.
    fn announce(&mut self, key: Key, defaults: &[Key]) {
        let Some((check, verdict)) = self.config.checks.get(key).zip(self.verdicts.get(&key)) else { return };
        let is_enabled = |alert: &Key| self.config.alerts.get(*alert).is_some_and(|alert| !alert.item.disabled);
        let audience: Vec<Key> = match verdict.health {
            Health::Down => self.config.alerts_of(&check.item, defaults).into_iter().map(|(alert, _)| alert).collect(),
            _ => self.outbox.told_down(key).filter(is_enabled).collect(),
        };
        audience.into_iter().for_each(|alert| self.outbox.tell(alert, key, &check.item, verdict));
    }
}
