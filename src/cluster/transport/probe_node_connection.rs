//! A probe node's connection to a voter.

use std::{io, time::Duration};

use tokio::{io::AsyncBufReadExt, time::timeout};

use super::{Credential, Dialer, tls::TlsSession};
use crate::{
    engine::state::Refusal,
    model::{Address, ProbeCredential, text::root_cause},
    net::frame,
    protocol::{
        MAX_PEER_FRAME, MAX_PROBE_NODE_FRAME,
        peer::CallError,
        probe_node::{SyncRequest, SyncResponse},
        transfer_time,
    },
};

/// The time until the response starts to arrive. A voter that has no leader says so well before.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(5);

/// An authenticated connection, over which a probe node reports its results and receives its checks.
pub struct ProbeNodeConnection(TlsSession);

impl ProbeNodeConnection {
    pub async fn connect(dialer: &Dialer, voter: &Address, credential: &ProbeCredential) -> Result<Self, CallError> {
        dialer.connect_with(voter, Credential::Probe(credential)).await.map(Self)
    }

    /// Sends one request, and returns the response. The error is a message for the log.
    pub async fn poll(&mut self, request: &SyncRequest) -> Result<SyncResponse, String> {
        let stream = &mut self.0.stream;
        let exchange = async {
            let send = async {
                frame::write(stream, request, MAX_PROBE_NODE_FRAME).await?;
                // If the voter has closed the connection, reading the frame gives a clearer error than this.
                let _ = stream.fill_buf().await;
                io::Result::Ok(())
            };
            timeout(RESPONSE_TIMEOUT, send).await??;
            timeout(transfer_time(MAX_PEER_FRAME), frame::read::<Result<SyncResponse, Refusal>>(stream, MAX_PEER_FRAME))
                .await?
        };
        let response = exchange.await.map_err(|error: io::Error| root_cause(&error))?;
        response.map_err(|refusal| refusal.message)
    }
}
