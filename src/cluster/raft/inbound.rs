//! Raft's messages as they arrive from other members.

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
    state_machine::{SnapshotBytes, decode_snapshot},
    types::{Types, entry, snapshot_meta},
};
use crate::{
    engine::state::{Command, Proposal},
    model::RaftId,
    os::clock,
    protocol::consensus::{EntryPayload, LogEntry, LogPosition, RaftVote, Request, Response, SnapshotMeta},
};

/// The most that SQLite stores in one value.
const MAX_SNAPSHOT_BYTES: usize = 1_000_000_000;

/// A record with many checks keeps every node busy, the leader too. Its silence is excused for this long for each.
const GRACE_PER_CHECK: Duration = Duration::from_micros(100);

#[derive(Default)]
pub struct InboundState {
    excused_until: Option<Instant>,
    heard_leader: Option<(RaftVote, Instant)>,
    /// The last index that this node has told that leader is on its disk.
    acknowledged: Option<(RaftVote, u64)>,
    backed_candidate: Option<Instant>,
    partial_snapshot: Option<(RaftVote, SnapshotMeta, Vec<u8>)>,
}

impl Consensus {
    /// The last other node that this one followed, and when it last heard from it.
    pub fn last_leader_contact(&self) -> Option<(RaftId, Instant)> {
        self.inbound.lock().heard_leader.map(|(ballot, heard)| (ballot.leader, heard))
    }

    pub(super) fn heard_term(&self) -> u64 {
        self.inbound.lock().heard_leader.map_or(0, |(ballot, _)| ballot.term)
    }

    /// When this node last encouraged another's campaign.
    pub fn last_backed_candidate_at(&self) -> Option<Instant> {
        self.inbound.lock().backed_candidate
    }

    pub fn leader_grace_until(&self) -> Option<Instant> {
        self.inbound.lock().excused_until.filter(|until| *until > clock::now())
    }

    /// `None` if a lease is time enough for so many checks.
    pub fn grace_for_bulk_edit(&self, checks: usize) -> Option<Duration> {
        Some(GRACE_PER_CHECK * checks.min(1_000_000) as u32).filter(|excuse| *excuse > self.settings.lease())
    }

    fn excuse_leader_for(&self, records: &[LogEntry]) {
        let bulk = |record: &LogEntry| match &record.payload {
            EntryPayload::Proposal(Proposal { command: Command::Mutate(request), .. }) => {
                request.mutation.check_count()
            }
            EntryPayload::Proposal(Proposal { command: Command::ExpectLargeEntry(checks), .. }) => *checks,
            _ => 0,
        };
        if let Some(excuse) = self.grace_for_bulk_edit(records.iter().map(bulk).max().unwrap_or(0)) {
            self.inbound.lock().excused_until = Some(clock::now() + excuse);
            self.raft.runtime_config().elect(false);
        }
    }

    /// `None` declines.
    pub async fn handle(&self, request: Request) -> Option<Response> {
        // Raft may take long to answer, and this node must not campaign meanwhile.
        match &request {
            Request::Append { vote: ballot, .. } => self.note_leader(*ballot),
            Request::Vote { is_pre_vote: false, .. } | Request::Transfer { .. } if self.are_disks_slow() => {
                self.inbound.lock().backed_candidate = Some(clock::now());
            }
            _ => {}
        }
        // Nothing could be stored, and the requests would pile up.
        if self.disk.store.timer().is_stalled() {
            return None;
        }
        match request {
            Request::Append { vote: ballot, after, entries: records, committed } => {
                self.answer_append(ballot, after, records, committed).await
            }
            Request::Vote { is_transfer: false, .. } if clock::now() < self.no_elections_until => None,
            Request::Vote { vote: ballot, last, is_pre_vote: is_trial, is_transfer: is_handover } => {
                let request = VoteRequest {
                    vote: ballot.into(),
                    last_log_id: last.map(Into::into),
                    leadership_transfer: is_handover,
                };
                let response =
                    if is_trial { self.raft.pre_vote(request).await } else { self.raft.vote(request).await }.ok()?;
                let granted = response.vote_granted;
                if granted {
                    self.inbound.lock().backed_candidate = Some(clock::now());
                }
                Some(Response::Voted {
                    vote: response.vote.into(),
                    last: response.last_log_id.map(Into::into),
                    granted,
                })
            }
            Request::Transfer { vote: ballot, to, last } => {
                // Raft would wait only briefly for the successor's disk, and then drop the transfer.
                if to == self.disk.store.raft_id() {
                    self.log.flush().await.ok()?;
                }
                let request = TransferLeaderRequest::new(ballot.into(), to, last.map(Into::into));
                self.raft.handle_transfer_leader(request).await.ok()?.ok().map(|()| Response::Done)
            }
            Request::SnapshotChunk { vote: ballot, meta: coverage, offset, base64, is_last } => {
                self.gather(ballot, &coverage, offset, &BASE64_STANDARD.decode(base64).ok()?)?;
                if !is_last {
                    return Some(Response::Done);
                }
                let (.., sealed) = self.inbound.lock().partial_snapshot.take()?;
                self.install(ballot, coverage, Arc::new(sealed)).await.map(Response::Installed)
            }
        }
    }

    fn note_leader(&self, ballot: RaftVote) {
        let vote = VoteOf::<Types>::from(ballot);
        let is_current = vote >= self.raft.metrics().borrow_watched().vote;
        let mut inbox = self.inbound.lock();
        let is_superseded = inbox.heard_leader.is_some_and(|(heard, _)| VoteOf::<Types>::from(heard) > vote);
        if is_current && !is_superseded {
            inbox.heard_leader = Some((ballot, clock::now()));
        }
    }

    async fn answer_append(
        &self,
        ballot: RaftVote,
        after: Option<LogPosition>,
        records: Vec<LogEntry>,
        committed: Option<LogPosition>,
    ) -> Option<Response> {
        self.excuse_leader_for(&records);
        let last = records.last().map(|record| record.position).or(after);
        let may_answer_early =
            records.is_empty() && self.log.writer.has_unwritten_records() && self.has_acknowledged(ballot, after);
        let vote = ballot.into();
        let request = AppendEntriesRequest {
            vote,
            prev_log_id: after.map(Into::into),
            entries: records.into_iter().map(entry).collect(),
            leader_commit: committed.map(Into::into),
        };
        // Raft answers a heartbeat only once the records before it are written, which on a slow disk costs the leader
        // its lease. It takes messages in order, so if it still follows that leader at the next one, it has renewed
        // the lease, and the answer promises nothing that is not on the disk.
        let answer = tokio::select! {
            biased;
            answer = self.raft.append_entries(request) => answer.ok()?,
            Ok(true) = self.raft.with_raft_state(move |state| *state.vote_ref() == vote), if may_answer_early => {
                AppendEntriesResponse::Success
            }
        };
        self.note_leader(ballot);
        Some(match answer {
            AppendEntriesResponse::Success => {
                if let Some(last) = last.filter(|_| !self.has_acknowledged(ballot, last)) {
                    self.inbound.lock().acknowledged = Some((ballot, last.index));
                }
                Response::Done
            }
            AppendEntriesResponse::PartialSuccess(last) => Response::AppendedUpTo(last.map(Into::into)),
            AppendEntriesResponse::Conflict => Response::Conflict,
            AppendEntriesResponse::HigherVote(vote) => Response::HigherVote(vote.into()),
        })
    }

    /// Whether the vote for that leader, and its log up to `position`, are known to be on the disk.
    fn has_acknowledged(&self, ballot: RaftVote, position: Option<LogPosition>) -> bool {
        let acknowledged = self.inbound.lock().acknowledged.filter(|(leader, _)| *leader == ballot);
        self.log.has_stored_vote_for(ballot)
            && position.map(|position| position.index) <= acknowledged.map(|(_, index)| index)
    }

    fn gather(&self, ballot: RaftVote, coverage: &SnapshotMeta, offset: usize, chunk: &[u8]) -> Option<()> {
        let partial = &mut self.inbound.lock().partial_snapshot;
        if offset == 0 {
            *partial = Some((ballot, coverage.clone(), Vec::new()));
        }
        let (from, of, sealed) = partial.as_mut()?;
        let continues = *from == ballot && of == coverage && sealed.len() == offset;
        (continues && offset + chunk.len() <= MAX_SNAPSHOT_BYTES).then(|| sealed.extend(chunk))
    }

    /// Checked first, because Raft would stop for good at a snapshot that does not open.
    async fn install(&self, ballot: RaftVote, coverage: SnapshotMeta, sealed: SnapshotBytes) -> Option<RaftVote> {
        let copy = sealed.clone();
        let opened = self.disk.store.offload(move |_| decode_snapshot(&copy).map(drop)).await;
        opened.inspect_err(|why| tracing::warn!("refused the master's snapshot: {why}")).ok()?;
        let snapshot = Snapshot { meta: snapshot_meta(coverage), snapshot: sealed };
        Some(self.raft.install_full_snapshot(ballot.into(), snapshot).await.ok()?.vote.into())
    }
}
