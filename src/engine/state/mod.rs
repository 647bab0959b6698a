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
    command::{ApplyResult, Command, LevelRequirement, Mutation, MutationRequest, Proposal, Refusal, RefusalKind},
    config::Config,
    diff::{Change, Diff, PeerChange},
    go_migration::MigrationWarning,
};
use self::{
    config::Undo, events::Events, index::LazyIndex, problems::Problems, routing::Inhibition, transaction::Transaction,
};
use super::{
    history::History,
    outbox::{Outbox, Timers},
    verdict::{Decision, Verdict},
};
use crate::model::{
    Alert, Announcement, Cause, Check, CheckKind, ClusterId, EventKind, FeatureLevel, Health, Incident, ItemKey,
    Members, NodeId, Peer, ProbeGrant, RaftId, Secret, Silence, VoteCount, is_default,
};

/// A retry comes within seconds, and no cluster commits this many mutations in that time.
const MAX_REMEMBERED_REQUESTS: usize = 16_384;
const MAX_PROBE_GRANTS: usize = 256;
const MAX_PREDECESSORS: usize = 8;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub config: Config,
    pub secret: Secret,
    pub grants: Vec<ProbeGrant>,
    /// When each check that has a grace period, and no verdict yet, was added or enabled.
    #[serde(rename = "graces")]
    grace_starts: BTreeMap<ItemKey, Timestamp>,
    /// When each push check was last told of its job, or else was added or enabled.
    #[serde(rename = "beats")]
    pub last_pushes: BTreeMap<ItemKey, Timestamp>,
    pub verdicts: BTreeMap<ItemKey, Arc<Verdict>>,
    pub history: History,
    /// For the public page, oldest first.
    pub announcements: Vec<Announcement>,
    pub outbox: Outbox,
    /// By alert.
    pub deliveries: BTreeMap<ItemKey, DeliveryCounts>,
    pub events: Events,
    pub timers: Timers,
    #[serde(rename = "holds")]
    pub inhibitions: BTreeMap<ItemKey, Inhibition>,
    pub active_silences: BTreeSet<ItemKey>,
    #[serde(skip)]
    active_silence_index: LazyIndex<Silence>,
    #[serde(rename = "concerns")]
    pub problems: Problems,
    /// The founder's id, which unlike the cluster's outlasts a recovery. Pagers know incidents by it.
    #[serde(rename = "lineage")]
    pub founder_id: RaftId,
    #[serde(rename = "master")]
    pub leader: Option<LeaderChange>,
    /// The clusters that this one was recovered from.
    pub predecessors: Vec<ClusterId>,
    #[serde(rename = "flaws")]
    migration_warnings: go_migration::MigrationWarnings,
    #[serde(rename = "answers")]
    recent_results: VecDeque<(u64, Result<u64, Box<Refusal>>)>,
    /// At level 1, `apply` gives the results of release 0.4.0, and the fields from here on are not stored.
    #[serde(default, skip_serializing_if = "is_default")]
    pub level: FeatureLevel,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub retired_alerts: BTreeMap<ItemKey, retired::RetiredAlert>,
    /// The true last beat of each job whose entry in `beats` was moved forward by an excuse.
    #[serde(rename = "excused_beats", default, skip_serializing_if = "BTreeMap::is_empty")]
    pushes_before_extension: BTreeMap<ItemKey, Timestamp>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    silence_limits: BTreeMap<ItemKey, silences::SilenceLimits>,
    /// Rises whenever a credential may have left the state, so that each member can erase it from its store.
    #[serde(rename = "erasures", default, skip_serializing_if = "is_default")]
    pub erasure_count: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeaderChange {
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
    pub fn requirement(&self) -> Option<LevelRequirement> {
        LevelRequirement::of(self.checks.iter())
            .max(LevelRequirement::of(self.alerts.iter()))
            .max(LevelRequirement::of(self.silences.iter()))
    }
}

impl State {
    /// The first state of a cluster, at feature level 1.
    pub fn bootstrap(founder: Peer, secret: Secret, at: Timestamp) -> Self {
        let (by, lineage) = (founder.node_id.clone(), founder.raft_id);
        Self {
            secret,
            founder_id: lineage,
            ..Self::new(Members { version: 1, peers: vec![founder], departing: Vec::new() }, by, at)
        }
    }

    /// What a joiner holds until the cluster's state arrives: version 0, with no members.
    pub fn empty() -> Self {
        let mut state = Self::new(Members::default(), "-".parse().expect("a valid id"), Timestamp::UNIX_EPOCH);
        state.config.version = 0;
        state
    }

    fn new(roster: Members, by: NodeId, at: Timestamp) -> Self {
        let (secret, grants, graces, beats, verdicts, outbox, master, predecessors, answers) = Default::default();
        let (timers, holds, active_silences, concerns, lineage, flaws, history, announcements) = Default::default();
        Self {
            level: FeatureLevel::V1,
            retired_alerts: BTreeMap::new(),
            pushes_before_extension: BTreeMap::new(),
            silence_limits: BTreeMap::new(),
            erasure_count: 0,
            deliveries: BTreeMap::new(),
            events: Events::default(),
            history,
            announcements,
            migration_warnings: flaws,
            config: Config::new(roster, by, at),
            timers,
            inhibitions: holds,
            active_silences,
            active_silence_index: LazyIndex::default(),
            problems: concerns,
            founder_id: lineage,
            secret,
            grants,
            grace_starts: graces,
            last_pushes: beats,
            verdicts,
            outbox,
            leader: master,
            predecessors,
            recent_results: answers,
        }
    }

    /// Makes `survivor` the only member of a cluster that succeeds `lost`.
    pub fn recover(&mut self, survivor: Peer, lost: ClusterId, at: Timestamp) {
        let by = survivor.node_id.clone();
        self.events.record(at, EventKind::Recovered, &by, format!("it dropped all other members of cluster {lost}"));
        let roster = Members { version: self.config.members.version + 1, peers: vec![survivor], departing: Vec::new() };
        let undo = Undo {
            members: Some(std::mem::replace(&mut self.config.members, Arc::new(roster))),
            enrollments: Some(std::mem::take(&mut self.config.enrollments)),
            ..Undo::default()
        };
        self.config.commit_version(Arc::new(undo), by, at);
        self.predecessors.insert(0, lost);
        self.predecessors.truncate(MAX_PREDECESSORS);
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
    pub fn grace_left(&self, key: ItemKey, now: Timestamp) -> Duration {
        let Some((start, check)) = self.grace_starts.get(&key).zip(self.config.checks.get(key)) else {
            return Duration::ZERO;
        };
        check.item.grace_period.0.saturating_sub(now.duration_since(*start).try_into().unwrap_or_default())
    }

    /// What became of a mutation that has been applied already.
    pub fn result_of_request(&self, request: u64) -> Option<ApplyResult> {
        let (_, answer) = self.recent_results.iter().rev().find(|(id, _)| *id == request)?;
        Some(answer.clone().map_err(|refusal| *refusal))
    }

    /// Adds to `touched` the checks whose definition or verdict changed.
    pub fn apply(&mut self, proposal: &Proposal, touched: &mut Vec<ItemKey>) -> ApplyResult {
        let at = proposal.at;
        self.advance_clock(at, touched);
        match &proposal.command {
            Command::Mutate(request) => return self.mutate_once(request, at, touched),
            Command::Decide(decisions) => {
                decisions.iter().for_each(|decision| self.apply_decision(decision, at, touched))
            }
            Command::Push { checks, outcome } => {
                checks.iter().for_each(|key| self.apply_push(*key, outcome, at, touched))
            }
            Command::PushesOverdue(silent) => {
                silent.iter().for_each(|(key, since)| self.apply_overdue_push(*key, *since, at, touched))
            }
            Command::QuorumRestored => self.extend_push_deadlines_v1(at, touched),
            Command::ExtendPushDeadlines(downtime) => self.extend_push_deadlines(*downtime, at, touched),
            Command::DeliveryResult { alert, ids, state, detail } => {
                self.apply_delivery_result(*alert, ids, *state, detail, at)
            }
            Command::MonitoringGap(gap) => {
                self.history.record_gap(*gap);
                // A gap is also how the clock's jump forward shows, after which every job would seem overdue.
                if self.level >= FeatureLevel::V2 {
                    self.extend_push_deadlines(*gap, at, touched);
                }
            }
            Command::ExpectLargeEntry(_) => {}
            Command::FireTimers => self.fire_due_timers(at),
            Command::SetActiveSilences(active) => self.set_active_silences(active, at),
            Command::ReleaseInhibitions(children) => {
                self.inhibitions
                    .retain(|child, hold| !hold.awaits_dependencies || children.binary_search(child).is_err());
                self.route_all(children.iter().copied(), at);
            }
            Command::UpdateProblems { raised, cleared } => self.update_problems(raised, cleared, at),
            Command::LeaderChanged { term, .. } if self.leader.as_ref().is_some_and(|master| master.term == *term) => {}
            Command::LeaderChanged { node, term, reason, is_handover } => {
                self.events.record(
                    at,
                    if *is_handover { EventKind::Handover } else { EventKind::Election },
                    node,
                    reason.clone(),
                );
                self.leader =
                    Some(LeaderChange { node: node.clone(), term: *term, reason: reason.clone(), at: proposal.at });
            }
            Command::ForgetPeer(raft_id) => {
                let roster = Arc::make_mut(&mut self.config.members);
                roster.departing.retain(|peer| peer.raft_id != *raft_id);
                roster.version += 1;
            }
            Command::RaiseLevel(level) => {
                self.raise_level(*level, at);
                touched.extend(self.verdicts.keys().chain(self.last_pushes.keys()));
            }
        }
        Ok(self.config.version)
    }

    fn mutate_once(&mut self, request: &MutationRequest, at: Timestamp, touched: &mut Vec<ItemKey>) -> ApplyResult {
        self.result_of_request(request.id).unwrap_or_else(|| {
            let answer = self.mutate(request, at, touched).map(|()| self.config.version);
            if self.recent_results.len() == MAX_REMEMBERED_REQUESTS {
                self.recent_results.pop_front();
            }
            self.recent_results.push_back((request.id, answer.clone().map_err(Box::new)));
            answer
        })
    }

    fn mutate(&mut self, request: &MutationRequest, at: Timestamp, touched: &mut Vec<ItemKey>) -> Result<(), Refusal> {
        let mut transaction = Transaction { config: &mut self.config, undo: Undo::default(), at };
        let result = transaction.run(&request.mutation, request.manager);
        let undo = Arc::new(transaction.undo);
        result.inspect_err(|_| self.config.revert(&undo))?;
        match &request.mutation {
            Mutation::SetClusterSecret(secret) => self.secret = secret.clone(),
            Mutation::CreateGrant(_) if self.grants.len() >= MAX_PROBE_GRANTS => {
                return Err(Refusal::invalid(format!(
                    "there are {MAX_PROBE_GRANTS} probe credentials already; `qu enroll revoke` some"
                )));
            }
            Mutation::CreateGrant(grant) => self.grants.push(grant.clone()),
            Mutation::RevokeGrant(id) => self.grants.retain(|grant| grant.id != *id),
            Mutation::Restore(backup) => self.reopen_incidents(backup, &undo),
            Mutation::AddAnnouncement(announcement) => self.add_announcement(announcement),
            Mutation::RemoveAnnouncement(id) => self.remove_announcement(id)?,
            _ => {}
        }
        if let Some(before) = &undo.members {
            self.events.record_member_changes(at, before, &self.config.members, request);
        }
        let erases_credentials = self.level >= FeatureLevel::V2
            && (undo.replaces_items()
                || matches!(request.mutation, Mutation::SetClusterSecret(_) | Mutation::RevokeGrant(_)));
        self.erasure_count += u64::from(erases_credentials);
        if *undo != Undo::default() {
            let remembered = if erases_credentials { Arc::new(undo.without_content()) } else { undo.clone() };
            self.config.commit_version(remembered, request.by.clone(), at);
            self.handle_config_change(&undo, at, touched);
            touched.extend(undo.checks.keys());
        }
        Ok(())
    }

    /// For a check that this cluster had already, its own record of who was told is the better one.
    fn reopen_incidents(&mut self, backup: &Backup, undo: &Undo) {
        for (check, alert, told, incident) in &backup.open_incidents {
            let check = self.config.checks.key_by_id(check).filter(|key| undo.checks.get(key) == Some(&None));
            if let Some((check, alert)) = check.zip(self.config.alerts.key_by_id(alert)) {
                self.outbox.assume_notified(check, alert, *told, incident.clone());
            }
        }
    }

    /// Brings verdicts and the outbox into line with a changed configuration.
    fn handle_config_change(&mut self, undo: &Undo, at: Timestamp, touched: &mut Vec<ItemKey>) {
        for &key in undo.silences.keys() {
            self.handle_silence_change(key, at);
        }
        let mut orphans = Vec::new();
        for (&key, before) in &undo.alerts {
            if let Some(old) = before.as_ref().filter(|_| self.level >= FeatureLevel::V2) {
                self.handle_receiver_change(key, old, at);
            }
            match self.config.alerts.get(key) {
                None => {
                    self.outbox.remove_alert(key);
                    self.deliveries.remove(&key);
                }
                Some(alert) if alert.item.disabled => self.outbox.withdraw_all(key),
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
                        None => self.history.remove(key),
                        Some(_) if was_judged => self.history.record_change(key, Health::Unknown, "", at),
                        Some(_) => {}
                    }
                    self.grace_starts.remove(&key);
                }
                Some(check) if was_idle && !check.item.grace_period.0.is_zero() => {
                    self.grace_starts.extend([(key, at)])
                }
                Some(_) => {}
            }
            match check.filter(|check| !check.item.disabled && check.item.kind == CheckKind::Push) {
                Some(_) => drop(self.last_pushes.entry(key).or_insert(at)),
                None => {
                    self.last_pushes.remove(&key);
                    self.pushes_before_extension.remove(&key);
                }
            }
            if let Some(Entry { item: old, .. }) =
                before.as_ref().filter(|_| check.is_none_or(|check| check.item.disabled))
            {
                let cause = if check.is_some() { Cause::Suspended } else { Cause::Removed };
                orphans.extend(
                    self.config
                        .checks
                        .direct_dependents(old)
                        .flat_map(|child| [vec![child], self.config.checks.all_dependents(child)].concat()),
                );
                self.close_incidents(key, old, cause, at);
            }
        }
        let is_silenced =
            |entry: Option<&Entry<Check>>| entry.is_some_and(|it| self.active_silences_for(&it.item).next().is_some());
        let has_crossed = |(key, before): (&ItemKey, &Option<_>)| {
            is_silenced(before.as_ref()) != is_silenced(self.config.checks.get(*key))
        };
        if !undo.silences.is_empty() || undo.checks.iter().any(has_crossed) {
            self.record_maintenance(at);
        }
        // An edit may also have cut a link between a check and a fallen parent further up, or taken a parent's alerts.
        let concerns_dependents = |key: ItemKey, before: &Entry<Check>| {
            !before.item.depends_on.is_empty() || self.level >= FeatureLevel::V2 && self.health(key) == Health::Down
        };
        let edited =
            undo.checks.iter().filter(|(key, before)| before.as_ref().is_some_and(|it| concerns_dependents(**key, it)));
        orphans.extend(edited.flat_map(|(key, _)| self.config.checks.all_dependents(*key)));
        touched.extend(&orphans);
        match undo.alerts.is_empty() && undo.silences.is_empty() {
            true => self.route_all(undo.checks.keys().copied().chain(orphans), at),
            false => self.route_unhealthy(at),
        }
    }

    fn apply_decision(&mut self, decision: &Decision, at: Timestamp, touched: &mut Vec<ItemKey>) {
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
            self.grace_starts.remove(&key);
        }
        if health != before {
            self.history.record_change(key, health, &VoteCount::of(&votes).detail, at);
        }
        self.verdicts.insert(key, Arc::new(Verdict { health, previous, since, votes }));
        for key in [key].into_iter().chain(self.update_inhibitions(key, before)) {
            self.route(key, at);
            touched.push(key);
        }
    }
}
