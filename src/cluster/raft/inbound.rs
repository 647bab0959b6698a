//! Handles Raft's requests from other members, and records what they reveal about the leader and about elections.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use openraft::{
    async_runtime::WatchReceiver,
    raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest},
    storage::Snapshot,
    type_config::alias::VoteOf,
};

use super::{
    Consensus,
    snapshot_receiver::SnapshotReceiver,
    state_machine::{SnapshotBytes, decode_snapshot},
    types::{TypeConfig, to_openraft_entry, to_openraft_meta},
};
use crate::{
    engine::state::{Command, Proposal},
    model::RaftId,
    os::clock,
    protocol::consensus::{EntryPayload, LogEntry, LogPosition, RaftVote, Request, Response, SnapshotMeta},
};

/// How long the leader may be silent for each check in a bulk edit, which keeps every node busy, the leader too.
const GRACE_PER_CHECK: Duration = Duration::from_micros(100);
/// The most checks that count towards that grace period.
const MAX_GRACE_CHECKS: usize = 1_000_000;

/// What this node has learned from the requests that it received.
#[derive(Default)]
pub struct InboundState {
    leader_grace_until: Option<Instant>,
    last_leader_contact: Option<LeaderContact>,
    acknowledged: Option<Acknowledgement>,
    last_backed_candidate_at: Option<Instant>,
    snapshot: SnapshotReceiver,
}

#[derive(Clone, Copy)]
struct LeaderContact {
    vote: RaftVote,
    at: Instant,
}

/// The last log index that this node has reported to a leader as being on its disk.
#[derive(Clone, Copy)]
struct Acknowledgement {
    leader: RaftVote,
    index: u64,
}

impl Consensus {
    /// The last other node that this one followed, and when it last heard from it.
    pub fn last_leader_contact(&self) -> Option<(RaftId, Instant)> {
        self.inbound.lock().last_leader_contact.map(|contact| (contact.vote.leader, contact.at))
    }

    /// The leader that this node has heard from within the last lease.
    pub fn followed_leader(&self) -> Option<RaftId> {
        let (leader, last_contact) = self.last_leader_contact()?;
        (clock::now() - last_contact < self.settings.lease()).then_some(leader)
    }

    /// The term of the last other node that this one followed, or 0.
    pub(super) fn last_leader_term(&self) -> u64 {
        self.inbound.lock().last_leader_contact.map_or(0, |contact| contact.vote.term)
    }

    /// When this node last granted a vote or a pre-vote or, on slow disks, saw another node's election begin.
    pub fn last_backed_candidate_at(&self) -> Option<Instant> {
        self.inbound.lock().last_backed_candidate_at
    }

    /// The end of the running grace period, in which the leader's silence starts no election.
    pub fn leader_grace_until(&self) -> Option<Instant> {
        self.inbound.lock().leader_grace_until.filter(|until| *until > clock::now())
    }

    /// The grace period for an edit of this many checks, or `None` if the lease is long enough.
    pub fn grace_for_bulk_edit(&self, checks: usize) -> Option<Duration> {
        let grace = GRACE_PER_CHECK * checks.min(MAX_GRACE_CHECKS) as u32;
        if grace > self.settings.lease() { Some(grace) } else { None }
    }

    /// Handles a request from another member. Returns `None` to decline it.
    pub async fn handle(&self, request: Request) -> Option<Response> {
        // This is recorded first, because Raft may take long to respond, and this node must not campaign meanwhile.
        match &request {
            Request::Append { vote, .. } => self.record_leader_contact(*vote),
            Request::Vote { is_pre_vote: false, .. } | Request::Transfer { .. } if self.are_disks_slow() => {
                self.record_backed_candidate();
            }
            _ => {}
        }
        // A stalled disk can store nothing, so the requests would only pile up.
        if self.disk.store.timer().is_stalled() {
            return None;
        }
        match request {
            Request::Append { vote, after, entries, committed } => {
                self.handle_append(vote, after, entries, committed).await
            }
            Request::Vote { vote, last, is_pre_vote, is_transfer } => {
                self.handle_vote(vote, last, is_pre_vote, is_transfer).await
            }
            Request::Transfer { vote, to, last } => self.handle_transfer(vote, to, last).await,
            Request::SnapshotChunk { vote, meta, offset, base64, is_last } => {
                let chunk = BASE64_STANDARD.decode(base64).ok()?;
                if !self.inbound.lock().snapshot.add_chunk(vote, &meta, offset, &chunk) {
                    return None;
                }
                if !is_last {
                    return Some(Response::Done);
                }
                let bytes = self.inbound.lock().snapshot.take()?;
                self.install_snapshot(vote, meta, Arc::new(bytes)).await
            }
        }
    }

    async fn handle_append(
        &self,
        vote: RaftVote,
        after: Option<LogPosition>,
        entries: Vec<LogEntry>,
        committed: Option<LogPosition>,
    ) -> Option<Response> {
        self.grant_grace_for(&entries);
        let last = entries.last().map(|entry| entry.position).or(after);
        let is_heartbeat = entries.is_empty();
        let may_respond_early =
            is_heartbeat && self.log.writer.has_unwritten_entries() && self.has_acknowledged(vote, after);
        let leader = VoteOf::<TypeConfig>::from(vote);
        let request = AppendEntriesRequest {
            vote: leader,
            prev_log_id: after.map(Into::into),
            entries: entries.into_iter().map(to_openraft_entry).collect(),
            leader_commit: committed.map(Into::into),
        };
        // openraft responds to a heartbeat only once the entries before it are written, which on a slow disk costs the
        // leader its lease. But it handles messages in order: if it still follows this leader at the next message, it
        // has renewed the lease. Responding then is safe, because it confirms only what is already on the disk.
        let response = tokio::select! {
            biased;
            response = self.raft.append_entries(request) => response.ok()?,
            Ok(true) = self.raft.with_raft_state(move |state| *state.vote_ref() == leader), if may_respond_early => {
                AppendEntriesResponse::Success
            }
        };
        self.record_leader_contact(vote);
        Some(match response {
            AppendEntriesResponse::Success => {
                if let Some(last) = last
                    && !self.has_acknowledged(vote, Some(last))
                {
                    self.inbound.lock().acknowledged = Some(Acknowledgement { leader: vote, index: last.index });
                }
                Response::Done
            }
            AppendEntriesResponse::PartialSuccess(last) => Response::AppendedUpTo(last.map(Into::into)),
            AppendEntriesResponse::Conflict => Response::Conflict,
            AppendEntriesResponse::HigherVote(higher) => Response::HigherVote(higher.into()),
        })
    }

    async fn handle_vote(
        &self,
        vote: RaftVote,
        last: Option<LogPosition>,
        is_pre_vote: bool,
        is_transfer: bool,
    ) -> Option<Response> {
        if !is_transfer && clock::now() < self.no_elections_until {
            return None;
        }
        let request =
            VoteRequest { vote: vote.into(), last_log_id: last.map(Into::into), leadership_transfer: is_transfer };
        let response = if is_pre_vote { self.raft.pre_vote(request).await } else { self.raft.vote(request).await };
        let response = response.ok()?;
        if response.vote_granted {
            self.record_backed_candidate();
        }
        Some(Response::Voted {
            vote: response.vote.into(),
            last: response.last_log_id.map(Into::into),
            granted: response.vote_granted,
        })
    }

    async fn handle_transfer(&self, vote: RaftVote, to: RaftId, last: Option<LogPosition>) -> Option<Response> {
        // openraft waits only briefly for the successor's log to reach the disk, and then drops the transfer.
        if to == self.disk.store.raft_id() {
            self.log.flush().await.ok()?;
        }
        let request = TransferLeaderRequest::new(vote.into(), to, last.map(Into::into));
        match self.raft.handle_transfer_leader(request).await {
            Ok(Ok(())) => Some(Response::Done),
            _ => None,
        }
    }

    /// Installs a complete snapshot. It is decoded first, because Raft would stop for good at one that does not decode.
    async fn install_snapshot(&self, vote: RaftVote, meta: SnapshotMeta, bytes: SnapshotBytes) -> Option<Response> {
        let copy = bytes.clone();
        if let Err(error) = self.disk.store.offload(move |_| decode_snapshot(&copy).map(drop)).await {
            tracing::warn!(%error, "refused the master's snapshot");
            return None;
        }
        let snapshot = Snapshot { meta: to_openraft_meta(meta), snapshot: bytes };
        let response = self.raft.install_full_snapshot(vote.into(), snapshot).await.ok()?;
        Some(Response::Installed(response.vote.into()))
    }

    /// Records a message from a leader, unless this node already knows of a later one.
    fn record_leader_contact(&self, vote: RaftVote) {
        let leader = VoteOf::<TypeConfig>::from(vote);
        let is_current = leader >= self.raft.metrics().borrow_watched().vote;
        let mut inbound = self.inbound.lock();
        let is_superseded =
            inbound.last_leader_contact.is_some_and(|contact| VoteOf::<TypeConfig>::from(contact.vote) > leader);
        if is_current && !is_superseded {
            inbound.last_leader_contact = Some(LeaderContact { vote, at: clock::now() });
        }
    }

    fn record_backed_candidate(&self) {
        self.inbound.lock().last_backed_candidate_at = Some(clock::now());
    }

    /// Starts a grace period if one of these entries is a bulk edit, or announces one.
    fn grant_grace_for(&self, entries: &[LogEntry]) {
        let checks = entries.iter().map(check_count).max().unwrap_or(0);
        if let Some(grace) = self.grace_for_bulk_edit(checks) {
            self.inbound.lock().leader_grace_until = Some(clock::now() + grace);
            self.raft.runtime_config().elect(false);
        }
    }

    /// Whether the vote for this leader, and its log up to `position`, are known to be on the disk.
    fn has_acknowledged(&self, leader: RaftVote, position: Option<LogPosition>) -> bool {
        let acknowledged = self.inbound.lock().acknowledged.filter(|acknowledged| acknowledged.leader == leader);
        let acknowledged_index = acknowledged.map(|acknowledged| acknowledged.index);
        self.log.has_stored_vote_for(leader) && position.map(|position| position.index) <= acknowledged_index
    }
}

/// How many checks an entry edits, or announces an edit of.
fn check_count(entry: &LogEntry) -> usize {
    match &entry.payload {
        EntryPayload::Proposal(Proposal { command: Command::Mutate(request), .. }) => request.mutation.check_count(),
        EntryPayload::Proposal(Proposal { command: Command::ExpectLargeEntry(checks), .. }) => *checks,
        _ => 0,
    }
}
