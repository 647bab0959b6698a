//! [`State::apply`]: dispatches each committed command, and applies each mutation exactly once.

use std::sync::Arc;

use jiff::Timestamp;

use super::{
    ApplyResult, Command, LeaderChange, Mutation, MutationRequest, Proposal, Refusal, State, config::Undo,
    transaction::Transaction,
};
use crate::model::{EventKind, FeatureLevel, ItemKey, RaftId};

/// How many results are kept to answer retries. A retry comes within seconds, and no cluster commits this many
/// mutations in that time.
const MAX_REMEMBERED_REQUESTS: usize = 16_384;
pub(super) const MAX_PROBE_GRANTS: usize = 256;

impl State {
    /// Applies one committed log entry, and adds to `touched` the checks whose definition, verdict or incident changed.
    pub fn apply(&mut self, proposal: &Proposal, touched: &mut Vec<ItemKey>) -> ApplyResult {
        let at = proposal.at;
        self.advance_clock(at, touched);
        match &proposal.command {
            Command::Mutate(request) => return self.mutate_once(request, at, touched),
            Command::Decide(decisions) => {
                for decision in decisions {
                    self.apply_decision(decision, at, touched);
                }
            }
            Command::Push { checks, outcome } => {
                let report = outcome.clone().into();
                for &key in checks {
                    self.apply_job_report(key, &report, at, touched);
                }
            }
            Command::ReportJob { checks, report } => {
                for &key in checks {
                    self.apply_job_report(key, report, at, touched);
                }
            }
            Command::DeadlinesMissed(deadlines) => {
                for missed in deadlines {
                    self.apply_missed_deadline(missed, at, touched);
                }
            }
            Command::ExtendScheduledDeadlines(extensions) => {
                for &(key, last_push) in extensions {
                    self.extend_push_deadline(key, last_push, at, touched);
                }
            }
            Command::PushesOverdue(overdue) => {
                for &(key, last_push) in overdue {
                    self.apply_overdue_push(key, last_push, at, touched);
                }
            }
            Command::QuorumRestored => self.extend_push_deadlines_v1(at, touched),
            Command::ExtendPushDeadlines(downtime) => self.extend_push_deadlines(*downtime, at, touched),
            Command::DeliveryResult { alert, ids, state, detail } => {
                self.apply_delivery_result(*alert, ids, *state, detail, at, touched);
            }
            Command::DeliveryFailing { alert, ids, error } => self.apply_delivery_failure(*alert, ids, error, at),
            Command::MonitoringGap(gap) => {
                self.history.record_gap(*gap);
                // A clock that jumps forward is recorded as a gap too, and would make every push check overdue.
                if self.level >= FeatureLevel::V2 {
                    self.extend_push_deadlines(*gap, at, touched);
                }
            }
            Command::Diagnose(diagnosis) => self.apply_diagnosis(diagnosis, at, touched),
            Command::SetProbingNodes(probing_nodes) => self.probing_nodes = probing_nodes.clone(),
            Command::ExpectLargeEntry(_) => {}
            Command::FireTimers => self.fire_due_timers(at, touched),
            Command::SetActiveSilences(active) => self.set_active_silences(active, at),
            Command::ReleaseInhibitions(checks) => self.release_inhibitions(checks, at),
            Command::UpdateProblems { raised, cleared } => self.update_problems(raised, cleared, at),
            Command::LeaderChanged { node, term, reason, is_handover } => {
                let change = LeaderChange { node: node.clone(), term: *term, reason: reason.clone(), at };
                let kind = if *is_handover { EventKind::Handover } else { EventKind::Election };
                self.record_leader_change(change, kind);
            }
            Command::ForgetPeer(raft_id) => self.forget_peer(*raft_id),
            Command::RaiseLevel(level) => {
                self.raise_level(*level, at);
                touched.extend(self.verdicts.keys().chain(self.last_pushes.keys()));
            }
        }
        Ok(self.config.version)
    }

    /// The result of a mutation that was applied already, if it is still remembered.
    pub fn result_of_request(&self, request: u64) -> Option<ApplyResult> {
        let (_, result) = self.recent_results.iter().rev().find(|(id, _)| *id == request)?;
        Some(result.clone().map_err(|refusal| *refusal))
    }

    /// Applies a mutation, or returns its earlier result if the request is a retry.
    fn mutate_once(&mut self, request: &MutationRequest, at: Timestamp, touched: &mut Vec<ItemKey>) -> ApplyResult {
        if let Some(result) = self.result_of_request(request.id) {
            return result;
        }
        let result = self.mutate(request, at, touched).map(|()| self.config.version);
        if self.recent_results.len() == MAX_REMEMBERED_REQUESTS {
            self.recent_results.pop_front();
        }
        self.recent_results.push_back((request.id, result.clone().map_err(Box::new)));
        result
    }

    fn mutate(&mut self, request: &MutationRequest, at: Timestamp, touched: &mut Vec<ItemKey>) -> Result<(), Refusal> {
        let mut transaction = Transaction { config: &mut self.config, undo: Undo::default(), at };
        let result = transaction.run(&request.mutation, request.manager);
        let undo = Arc::new(transaction.undo);
        if let Err(refusal) = result {
            self.config.revert(&undo);
            return Err(refusal);
        }
        self.mutate_outside_config(&request.mutation, &undo, at)?;
        if let Mutation::UpdateIncidents(update) = &request.mutation {
            self.update_incidents(update, at, touched)?;
        }
        if let Some(before) = &undo.members {
            self.events.record_member_changes(at, before, &self.config.members, request);
        }
        if self.level >= FeatureLevel::V2 {
            self.audit_mutation(request, &undo, at);
        }

        let drops_secret = matches!(request.mutation, Mutation::SetClusterSecret(_) | Mutation::RevokeGrant(_));
        let erases_credentials = self.level >= FeatureLevel::V2 && (undo.replaces_items() || drops_secret);
        if erases_credentials {
            self.erasure_count += 1;
        }

        let has_changed_config = *undo != Undo::default();
        if has_changed_config {
            let stored_undo = if erases_credentials { Arc::new(undo.without_content()) } else { undo.clone() };
            self.config.commit_version(stored_undo, request.by.clone(), at);
        }
        let restored = request.mutation.restored_backup().filter(|_| self.level >= FeatureLevel::V2);
        if has_changed_config || restored.is_some() {
            self.handle_config_change(&undo, restored, at, touched);
            touched.extend(undo.checks.keys());
        }
        Ok(())
    }

    /// Applies the part of a mutation that is not in `cluster.yaml`, and so has no version.
    fn mutate_outside_config(&mut self, mutation: &Mutation, undo: &Undo, at: Timestamp) -> Result<(), Refusal> {
        match mutation {
            Mutation::SetClusterSecret(secret) => self.secret = secret.clone(),
            Mutation::CreateGrant(_) if self.grants.len() >= MAX_PROBE_GRANTS => {
                return Err(Refusal::invalid(format!(
                    "there are {MAX_PROBE_GRANTS} probe credentials already; `qu enroll revoke` some"
                )));
            }
            Mutation::CreateGrant(grant) => self.grants.push(grant.clone()),
            Mutation::RevokeGrant(id) => self.grants.retain(|grant| grant.id != *id),
            Mutation::Restore(backup) if self.level < FeatureLevel::V2 => self.reopen_incidents_v1(backup, undo),
            Mutation::RestoreRecords(records) => self.restore_records(records, at)?,
            Mutation::ChangeAccess(change) => self.access.apply(change, at)?,
            Mutation::AddAnnouncement(announcement) => self.add_announcement(announcement)?,
            Mutation::ChangeAnnouncement { id, target, changes } => {
                self.change_announcement(id, *target, changes, at)?
            }
            Mutation::RemoveAnnouncement(id) => self.remove_announcement(id)?,
            _ => {}
        }
        Ok(())
    }

    /// Records a new leader, once for each term.
    fn record_leader_change(&mut self, change: LeaderChange, kind: EventKind) {
        if self.leader.as_ref().is_some_and(|leader| leader.term == change.term) {
            return;
        }
        self.events.record(change.at, kind, &change.node, change.reason.clone());
        self.leader = Some(change);
    }

    fn forget_peer(&mut self, raft_id: RaftId) {
        let members = Arc::make_mut(&mut self.config.members);
        members.departing.retain(|peer| peer.raft_id != raft_id);
        members.version += 1;
    }
}
