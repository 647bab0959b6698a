//! Raft's messages on their way to other members.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use openraft::{
    EmptyNode, RaftNetworkFactory,
    errors::{RPCError, ReplicationClosed, StreamingError, Unreachable},
    network::{RPCOption, v2::RaftNetworkV2},
    raft::{
        AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
        VoteRequest, VoteResponse,
    },
    type_config::alias::{SnapshotOf, VoteOf},
};
use parking_lot::Mutex;

use super::{
    state_machine::SnapshotBytes,
    types::{Types, coverage},
};
use crate::{
    cluster::transport::Peers,
    model::RaftId,
    os::clock,
    protocol::{
        consensus::{Request, Response},
        encoded_size,
        peer::{self, CallError},
        transfer_time,
    },
};

/// Enough to dial and call across the world.
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
const CHUNK_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct ClientFactory {
    pub peers: Peers,
    pub no_elections_until: Instant,
    pub disk_allowance: Arc<Mutex<Duration>>,
}

pub struct PeerClient {
    dialer: ClientFactory,
    to: RaftId,
    is_for_heartbeats: bool,
}

impl RaftNetworkFactory<Types> for ClientFactory {
    type Network = PeerClient;

    async fn new_client(&mut self, to: RaftId, _: &EmptyNode) -> PeerClient {
        PeerClient { dialer: self.clone(), to, is_for_heartbeats: false }
    }

    async fn new_heartbeat_client(&mut self, to: RaftId, _: &EmptyNode) -> PeerClient {
        PeerClient { dialer: self.clone(), to, is_for_heartbeats: true }
    }
}

fn unreachable(why: &str) -> Unreachable<Types> {
    Unreachable::new(&CallError::Failed(why.to_owned()))
}

fn unexpected() -> Unreachable<Types> {
    unreachable("it declined")
}

/// For a call whose answer does not wait for the disk, the timeout that Raft asks for is right. See `runtime.rs`.
async fn within<T, E: From<Unreachable<Types>>>(
    option: RPCOption,
    call: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    let answer = tokio::time::timeout(option.hard_ttl(), call).await;
    answer.unwrap_or_else(|_| Err(unreachable("no answer in time").into()))
}

impl PeerClient {
    async fn call(&self, request: Request, bytes: usize) -> Result<Response, Unreachable<Types>> {
        let timeout = CALL_TIMEOUT + transfer_time(bytes) + *self.dialer.disk_allowance.lock();
        match self.dialer.peers.call(self.to, peer::Request::Consensus(request), timeout).await {
            Ok(peer::Response::Consensus(response)) => Ok(response),
            Ok(_) => Err(unexpected()),
            Err(error) => Err(Unreachable::new(&error)),
        }
    }

    async fn ask_for_vote(
        &self,
        request: VoteRequest<Types>,
        is_trial: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let VoteRequest { vote, last_log_id, leadership_transfer: is_handover } = request;
        if !is_handover && clock::now() < self.dialer.no_elections_until {
            return Err(unreachable("this node has only just started").into());
        }
        match self
            .call(
                Request::Vote {
                    vote: vote.into(),
                    last: last_log_id.map(Into::into),
                    is_pre_vote: is_trial,
                    is_transfer: is_handover,
                },
                0,
            )
            .await?
        {
            Response::Voted { vote: ballot, last, granted } => {
                Ok(VoteResponse { vote: ballot.into(), vote_granted: granted, last_log_id: last.map(Into::into) })
            }
            _ => Err(unexpected().into()),
        }
    }

    async fn send_snapshot(
        &self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, SnapshotBytes>,
    ) -> Result<VoteOf<Types>, Unreachable<Types>> {
        let (ballot, coverage, sealed) = (vote.into(), coverage(&snapshot.meta), snapshot.snapshot);
        for (number, chunk) in sealed.chunks(CHUNK_BYTES).enumerate() {
            let (offset, base64) = (number * CHUNK_BYTES, BASE64_STANDARD.encode(chunk));
            let is_last = offset + chunk.len() == sealed.len();
            // The last answer waits until all of it is installed.
            let bytes = if is_last { sealed.len() } else { base64.len() };
            match self
                .call(Request::SnapshotChunk { vote: ballot, meta: coverage.clone(), offset, base64, is_last }, bytes)
                .await?
            {
                Response::Installed(ballot) => return Ok(ballot.into()),
                Response::Done => {}
                _ => break,
            }
        }
        Err(unexpected())
    }
}

impl RaftNetworkV2<Types> for PeerClient {
    type SnapshotData = SnapshotBytes;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        option: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let records: Vec<_> = request.entries.into_iter().map(Into::into).collect();
        let bytes = encoded_size(&records);
        let (after, committed) = (request.prev_log_id.map(Into::into), request.leader_commit.map(Into::into));
        let call = self.call(Request::Append { vote: request.vote.into(), after, entries: records, committed }, bytes);
        let response = if self.is_for_heartbeats { within(option, call).await } else { call.await };
        match response? {
            Response::Done => Ok(AppendEntriesResponse::Success),
            Response::AppendedUpTo(last) => Ok(AppendEntriesResponse::PartialSuccess(last.map(Into::into))),
            Response::Conflict => Ok(AppendEntriesResponse::Conflict),
            Response::HigherVote(ballot) => Ok(AppendEntriesResponse::HigherVote(ballot.into())),
            _ => Err(unexpected().into()),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(request, false).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        within(option, self.ask_for_vote(request, true)).await
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, SnapshotBytes>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            vote = self.send_snapshot(vote, snapshot) => Ok(SnapshotResponse { vote: vote? }),
        }
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let (ballot, last) = ((*request.from_leader()).into(), request.last_log_id().map(|last| (*last).into()));
        self.call(Request::Transfer { vote: ballot, to: *request.to_node_id(), last }, 0).await?;
        Ok(Ok(()))
    }
}
