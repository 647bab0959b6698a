//! openraft's network: sends Raft's requests to other members.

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
    types::{TypeConfig, from_openraft_meta},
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

/// Long enough to connect to and call a node on the other side of the world.
const CALL_TIMEOUT: Duration = Duration::from_secs(3);
/// The size of the pieces in which a snapshot is sent.
const CHUNK_BYTES: usize = 1 << 20;

/// Makes a [`PeerClient`] whenever openraft needs one. Its fields mirror those of [`super::Consensus`].
#[derive(Clone)]
pub struct ClientFactory {
    pub peers: Peers,
    pub no_elections_until: Instant,
    pub disk_allowance: Arc<Mutex<Duration>>,
}

/// Sends Raft's requests to one member.
pub struct PeerClient {
    factory: ClientFactory,
    to: RaftId,
    is_for_heartbeats: bool,
}

impl RaftNetworkFactory<TypeConfig> for ClientFactory {
    type Network = PeerClient;

    async fn new_client(&mut self, to: RaftId, _: &EmptyNode) -> PeerClient {
        PeerClient { factory: self.clone(), to, is_for_heartbeats: false }
    }

    async fn new_heartbeat_client(&mut self, to: RaftId, _: &EmptyNode) -> PeerClient {
        PeerClient { factory: self.clone(), to, is_for_heartbeats: true }
    }
}

fn unreachable(reason: &str) -> Unreachable<TypeConfig> {
    Unreachable::new(&CallError::Failed(reason.to_owned()))
}

/// The error for a response that does not fit the request, as when the peer declined it.
fn declined() -> Unreachable<TypeConfig> {
    unreachable("the peer declined the request")
}

/// Applies the timeout that openraft asks for, which `runtime.rs` has lifted. Only for calls that wait for no disk.
async fn with_raft_timeout<T, E: From<Unreachable<TypeConfig>>>(
    option: RPCOption,
    call: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    let response = tokio::time::timeout(option.hard_ttl(), call).await;
    response.unwrap_or_else(|_| Err(unreachable("timed out").into()))
}

impl PeerClient {
    /// Sends a request, with a timeout that allows for `bytes` of payload and for slow disks.
    async fn call(&self, request: Request, bytes: usize) -> Result<Response, Unreachable<TypeConfig>> {
        let timeout = CALL_TIMEOUT + transfer_time(bytes) + *self.factory.disk_allowance.lock();
        match self.factory.peers.call(self.to, peer::Request::Consensus(request), timeout).await {
            Ok(peer::Response::Consensus(response)) => Ok(response),
            Ok(_) => Err(declined()),
            Err(error) => Err(Unreachable::new(&error)),
        }
    }

    async fn request_vote(
        &self,
        request: VoteRequest<TypeConfig>,
        is_pre_vote: bool,
    ) -> Result<VoteResponse<TypeConfig>, RPCError<TypeConfig>> {
        let VoteRequest { vote, last_log_id, leadership_transfer: is_transfer } = request;
        if !is_transfer && clock::now() < self.factory.no_elections_until {
            return Err(unreachable("this node has only just started").into());
        }
        let request = Request::Vote { vote: vote.into(), last: last_log_id.map(Into::into), is_pre_vote, is_transfer };
        match self.call(request, 0).await? {
            Response::Voted { vote, last, granted } => {
                Ok(VoteResponse { vote: vote.into(), vote_granted: granted, last_log_id: last.map(Into::into) })
            }
            _ => Err(declined().into()),
        }
    }

    /// Sends a snapshot in chunks, and returns the peer's vote after it has installed it.
    async fn send_snapshot(
        &self,
        vote: VoteOf<TypeConfig>,
        snapshot: SnapshotOf<TypeConfig, SnapshotBytes>,
    ) -> Result<VoteOf<TypeConfig>, Unreachable<TypeConfig>> {
        let meta = from_openraft_meta(&snapshot.meta);
        let data = snapshot.snapshot;
        for (number, chunk) in data.chunks(CHUNK_BYTES).enumerate() {
            let offset = number * CHUNK_BYTES;
            let base64 = BASE64_STANDARD.encode(chunk);
            let is_last = offset + chunk.len() == data.len();
            // The response to the last chunk comes only after the whole snapshot is installed.
            let bytes = if is_last { data.len() } else { base64.len() };
            let request = Request::SnapshotChunk { vote: vote.into(), meta: meta.clone(), offset, base64, is_last };
            match self.call(request, bytes).await? {
                Response::Installed(peer_vote) => return Ok(peer_vote.into()),
                Response::Done => {}
                _ => break,
            }
        }
        Err(declined())
    }
}

impl RaftNetworkV2<TypeConfig> for PeerClient {
    type SnapshotData = SnapshotBytes;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<TypeConfig>,
        option: RPCOption,
    ) -> Result<AppendEntriesResponse<TypeConfig>, RPCError<TypeConfig>> {
        let entries: Vec<_> = request.entries.into_iter().map(Into::into).collect();
        let bytes = encoded_size(&entries);
        let after = request.prev_log_id.map(Into::into);
        let committed = request.leader_commit.map(Into::into);
        let call = self.call(Request::Append { vote: request.vote.into(), after, entries, committed }, bytes);
        let response = if self.is_for_heartbeats { with_raft_timeout(option, call).await } else { call.await };
        match response? {
            Response::Done => Ok(AppendEntriesResponse::Success),
            Response::AppendedUpTo(last) => Ok(AppendEntriesResponse::PartialSuccess(last.map(Into::into))),
            Response::Conflict => Ok(AppendEntriesResponse::Conflict),
            Response::HigherVote(vote) => Ok(AppendEntriesResponse::HigherVote(vote.into())),
            _ => Err(declined().into()),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<TypeConfig>,
        _: RPCOption,
    ) -> Result<VoteResponse<TypeConfig>, RPCError<TypeConfig>> {
        self.request_vote(request, false).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<TypeConfig>,
        option: RPCOption,
    ) -> Result<VoteResponse<TypeConfig>, RPCError<TypeConfig>> {
        with_raft_timeout(option, self.request_vote(request, true)).await
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<TypeConfig>,
        snapshot: SnapshotOf<TypeConfig, SnapshotBytes>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<TypeConfig>, StreamingError<TypeConfig>> {
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            vote = self.send_snapshot(vote, snapshot) => Ok(SnapshotResponse { vote: vote? }),
        }
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<TypeConfig>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<TypeConfig>, RPCError<TypeConfig>> {
        let vote = (*request.from_leader()).into();
        let last = request.last_log_id().map(|last| (*last).into());
        self.call(Request::Transfer { vote, to: *request.to_node_id(), last }, 0).await?;
        Ok(Ok(()))
    }
}
