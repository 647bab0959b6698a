//! The replicated state, and `apply`: the one deterministic function that changes it.

mod admission;
mod announcements;
mod catalog;
mod clock;
mod command;
mod config;
mod diff;
pub mod envelope;
mod events;
mod go_migration;
mod index;
mod migration;
mod problems;
mod push;
mod references;
mod retired;
mod routing;
mod silences;
#[cfg(test)]
mod tests;
mod transaction;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

pub use self::{
    catalog::{Catalog, Entry},
    command::{Applied, Command, Mutation, MutationRequest, Proposal, Refusal, RefusalKind, Requirement},
    config::Config,
    diff::{Change, Diff, PeerChange},
    go_migration::Flaw,
};
use self::{
    config::Undo, events::Events, index::LazyIndex, problems::Concerns, routing::Hold, transaction::Transaction,
};
use super::{
    history::History,
    outbox::{Outbox, Timers},
    verdict::{Decision, Verdict},
};
use crate::model::{
    Alert, Announcement, Cause, Check, CheckKind, ClusterId, EventKind, FeatureLevel, Grant, Health, Incident, Key,
    NodeId, Peer, RaftId, Roster, Secret, Silence, VoteCount, is_default,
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
    pub history: History,
    /// For the public page, oldest first.
    pub announcements: Vec<Announcement>,
    pub outbox: Outbox,
    /// By alert.
    pub deliveries: BTreeMap<Key, DeliveryCounts>,
    pub events: Events,
    pub timers: Timers,
    pub holds: BTreeMap<Key, Hold>,
    pub active_silences: BTreeSet<Key>,
    #[serde(skip)]
    active_silence_index: LazyIndex<Silence>,
    pub concerns: Concerns,
    /// The founder's id, which unlike the cluster's outlasts a recovery. Pagers know incidents by it.
    pub lineage: RaftId,
    pub master: Option<MasterChange>,
    /// The clusters that this one was recovered from.
    pub predecessors: Vec<ClusterId>,
    flaws: go_migration::Flaws,
    answers: VecDeque<(u64, Result<u64, Box<Refusal>>)>,
    /// At level 1, `apply` gives the results of release 0.4.0, and the fields from here on are not stored.
    #[serde(default, skip_serializing_if = "is_default")]
    pub level: FeatureLevel,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub retired_alerts: BTreeMap<Key, retired::RetiredAlert>,
    /// The true last beat of each job whose entry in `beats` was moved forward by an excuse.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    excused_beats: BTreeMap<Key, Timestamp>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    silence_limits: BTreeMap<Key, silences::SilenceLimits>,
    /// Rises whenever a credential may have left the state, so that each member can erase it from its store.
    #[serde(default, skip_serializing_if = "is_default")]
    pub erasures: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MasterChange {
    pub node: NodeId,
    pub term: u64,
    pub reason: String,
    pub at: Timestamp,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct DeliveryCounts {
    pub sent: u64,
    pub failed: u64,
}

/// What `qu backup` saves. Members, keys and the cluster secret are left out: a restore never changes them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Backup {
    pub taken_at: Timestamp,
    pub version: u64,
    pub checks: Vec<Arc<Check>>,
    pub alerts: Vec<Arc<Alert>>,
    pub silences: Vec<Arc<Silence>>,
    pub resolvers: Vec<String>,
    /// The ids of a check and of an alert that is owed its RECOVERED, and what that was told.
    pub open_incidents: Vec<(String, String, Health, Incident)>,
}

impl Backup {
    /// `None` if every release can read it.
    pub fn requirement(&self) -> Option<Requirement> {
        Requirement::of(self.checks.iter())
            .max(Requirement::of(self.alerts.iter()))
            .max(Requirement::of(self.silences.iter()))
    }
}

impl State {
    /// The first state of a cluster, at feature level 1.
    pub fn found(founder: Peer, secret: Secret, at: Timestamp) -> Self {
        let (by, lineage) = (founder.node_id.clone(), founder.raft_id);
        Self {
            secret,
            lineage,
            ..Self::new(Roster { version: 1, peers: vec![founder], departing: Vec::new() }, by, at)
        }
    }

    /// What a joiner holds until the cluster's state arrives: version 0, with no members.
    pub fn blank() -> Self {
        let mut state = Self::new(Roster::default(), "-".parse().expect("a valid id"), Timestamp::UNIX_EPOCH);
        state.config.version = 0;
        state
    }

    fn new(roster: Roster, by: NodeId, at: Timestamp) -> Self {
        let (secret, grants, graces, beats, verdicts, outbox, master, predecessors, answers) = Default::default();
        let (timers, holds, active_silences, concerns, lineage, flaws, history, announcements) = Default::default();
        Self {
            level: FeatureLevel::V1,
            retired_alerts: BTreeMap::new(),
            excused_beats: BTreeMap::new(),
            silence_limits: BTreeMap::new(),
            erasures: 0,
            deliveries: BTreeMap::new(),
            events: Events::default(),
            history,
            announcements,
            flaws,
            config: Config::new(roster, by, at),
            timers,
            holds,
            active_silences,
            active_silence_index: LazyIndex::default(),
            concerns,
            lineage,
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
        self.events.note(at, EventKind::Recovered, &by, format!("it dropped all other members of cluster {lost}"));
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
        let ids = |(check, alert, told, incident): (_, _, _, &Incident)| {
            Some((checks.get(check)?.item.id.clone(), alerts.get(alert)?.item.id.clone(), told, incident.clone()))
        };
        let open_incidents = self.outbox.open_incidents().filter_map(ids).collect();
        Backup {
            taken_at,
            version: *version,
            checks: checks.items(),
            alerts: alerts.items(),
            silences: self.config.silences.items(),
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
        let at = proposal.at;
        self.advance_clock(at, touched);
        match &proposal.command {
            Command::Mutate(request) => return self.mutate_once(request, at, touched),
            Command::Decide(decisions) => decisions.iter().for_each(|decision| self.decide(decision, at, touched)),
            Command::Beat { checks, outcome } => checks.iter().for_each(|key| self.beat(*key, outcome, at, touched)),
            Command::Overdue(silent) => silent.iter().for_each(|(key, since)| self.overdue(*key, *since, at, touched)),
            Command::Resumed => self.excuse_missed_beats(at, touched),
            Command::ExcuseJobs(downtime) => self.excuse_jobs(*downtime, at, touched),
            Command::Receipt { alert, ids, state, detail } => self.settle(*alert, ids, *state, detail, at),
            Command::Unwatched(gap) => {
                self.history.note_gap(*gap);
                // A gap is also how the clock's jump forward shows, after which every job would seem overdue.
                if self.level >= FeatureLevel::V2 {
                    self.excuse_jobs(*gap, at, touched);
                }
            }
            Command::Brace(_) => {}
            Command::Review => self.review_due(at),
            Command::Silences(active) => self.set_active_silences(active, at),
            Command::Cleared(children) => {
                self.holds.retain(|child, hold| !hold.awaits_parents || children.binary_search(child).is_err());
                self.announce_all(children.iter().copied(), at);
            }
            Command::Worry { raised, cleared } => self.worry(raised, cleared, at),
            Command::TookOver { term, .. } if self.master.as_ref().is_some_and(|master| master.term == *term) => {}
            Command::TookOver { node, term, reason, is_handover } => {
                self.events.note(
                    at,
                    if *is_handover { EventKind::Handover } else { EventKind::Election },
                    node,
                    reason.clone(),
                );
                self.master =
                    Some(MasterChange { node: node.clone(), term: *term, reason: reason.clone(), at: proposal.at });
            }
            Command::Forget(raft_id) => {
                let roster = Arc::make_mut(&mut self.config.roster);
                roster.departing.retain(|peer| peer.raft_id != *raft_id);
                roster.version += 1;
            }
            Command::RaiseLevel(level) => {
                self.raise_level(*level, at);
                touched.extend(self.verdicts.keys().chain(self.beats.keys()));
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
            Mutation::Announce(announcement) => self.post(announcement),
            Mutation::Retract(id) => self.retract(id)?,
            _ => {}
        }
        if let Some(before) = &undo.roster {
            self.events.note_roster(at, before, &self.config.roster, request);
        }
        let erases_credentials = self.level >= FeatureLevel::V2
            && (undo.replaces_items()
                || matches!(request.mutation, Mutation::SetClusterSecret(_) | Mutation::RevokeGrant(_)));
        self.erasures += u64::from(erases_credentials);
        if *undo != Undo::default() {
            let remembered = if erases_credentials { Arc::new(undo.without_content()) } else { undo.clone() };
            self.config.raise_version(remembered, request.by.clone(), at);
            self.follow_config(&undo, at, touched);
            touched.extend(undo.checks.keys());
        }
        Ok(())
    }

    /// For a check that this cluster had already, its own record of who was told is the better one.
    fn reopen_incidents(&mut self, backup: &Backup, undo: &Undo) {
        for (check, alert, told, incident) in &backup.open_incidents {
            let check = self.config.checks.with_id(check).filter(|key| undo.checks.get(key) == Some(&None));
            if let Some((check, alert)) = check.zip(self.config.alerts.with_id(alert)) {
                self.outbox.assume_told(check, alert, *told, incident.clone());
            }
        }
    }

    /// Brings verdicts and the outbox into line with a changed configuration.
    fn follow_config(&mut self, undo: &Undo, at: Timestamp, touched: &mut Vec<Key>) {
        for &key in undo.silences.keys() {
            self.follow_silence(key, at);
        }
        let mut orphans = Vec::new();
        for (&key, before) in &undo.alerts {
            if let Some(old) = before.as_ref().filter(|_| self.level >= FeatureLevel::V2) {
                self.follow_receivers(key, old, at);
            }
            match self.config.alerts.get(key) {
                None => {
                    self.outbox.forget_alert(key);
                    self.deliveries.remove(&key);
                }
                Some(alert) if alert.item.disabled => self.outbox.take_back_all(key),
                Some(_) => {}
            }
        }
        for (&key, before) in &undo.checks {
            let check = self.config.checks.get(key);
            let was_idle = before.as_ref().is_none_or(|before| before.item.disabled);
            match check.filter(|check| !check.item.disabled) {
                None => {
                    let was_judged = self.verdicts.remove(&key).is_some();
                    match check {
                        None => self.history.forget(key),
                        Some(_) if was_judged => self.history.note(key, Health::Unknown, "", at),
                        Some(_) => {}
                    }
                    self.graces.remove(&key);
                }
                Some(check) if was_idle && !check.item.grace_period.0.is_zero() => self.graces.extend([(key, at)]),
                Some(_) => {}
            }
            match check.filter(|check| !check.item.disabled && check.item.kind == CheckKind::Push) {
                Some(_) => drop(self.beats.entry(key).or_insert(at)),
                None => {
                    self.beats.remove(&key);
                    self.excused_beats.remove(&key);
                }
            }
            if let Some(Entry { item: old, .. }) =
                before.as_ref().filter(|_| check.is_none_or(|check| check.item.disabled))
            {
                let cause = if check.is_some() { Cause::Suspended } else { Cause::Removed };
                orphans.extend(
                    self.config
                        .checks
                        .children_of(old)
                        .flat_map(|child| [vec![child], self.config.checks.descendants(child)].concat()),
                );
                self.close_incidents(key, old, cause, at);
            }
        }
        let is_silenced =
            |entry: Option<&Entry<Check>>| entry.is_some_and(|it| self.silences_over(&it.item).next().is_some());
        let has_crossed = |(key, before): (&Key, &Option<_>)| {
            is_silenced(before.as_ref()) != is_silenced(self.config.checks.get(*key))
        };
        if !undo.silences.is_empty() || undo.checks.iter().any(has_crossed) {
            self.note_maintenance(at);
        }
        // An edit may also have cut a link between a check and a fallen parent further up, or taken a parent's alerts.
        let concerns_dependents = |key: Key, before: &Entry<Check>| {
            !before.item.depends_on.is_empty() || self.level >= FeatureLevel::V2 && self.health(key) == Health::Down
        };
        let edited =
            undo.checks.iter().filter(|(key, before)| before.as_ref().is_some_and(|it| concerns_dependents(**key, it)));
        orphans.extend(edited.flat_map(|(key, _)| self.config.checks.descendants(*key)));
        touched.extend(&orphans);
        match undo.alerts.is_empty() && undo.silences.is_empty() {
            true => self.announce_all(undo.checks.keys().copied().chain(orphans), at),
            false => self.announce_troubled(at),
        }
    }

    fn decide(&mut self, decision: &Decision, at: Timestamp, touched: &mut Vec<Key>) {
        let Decision { check: key, revision, health, votes } = decision.clone();
        if self.config.checks.get(key).is_none_or(|check| check.revision != revision || check.item.disabled) {
            return;
        }
        let before = self.health(key);
        let (previous, since) = match self.verdicts.get(&key) {
            Some(old) if before == health => (old.previous, old.since),
            _ => (before, at),
        };
        if health != Health::Unknown {
            self.graces.remove(&key);
        }
        if health != before {
            self.history.note(key, health, &VoteCount::of(&votes).detail, at);
        }
        self.verdicts.insert(key, Arc::new(Verdict { health, previous, since, votes }));
        for key in [key].into_iter().chain(self.hold_for_kin(key, before)) {
            self.announce(key, at);
            touched.push(key);
        }
    }
}
