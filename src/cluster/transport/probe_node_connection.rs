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

/// Until the answer begins. A voter that has no master says so well before.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct ProbeNodeConnection(TlsSession);

impl ProbeNodeConnection {
    pub async fn connect(dialer: &Dialer, voter: &Address, credential: &ProbeCredential) -> Result<Self, CallError> {
        dialer.connect_with(voter, Credential::Probe(credential)).await.map(Self)
    }

    pub async fn poll(&mut self, visit: &SyncRequest) -> Result<SyncResponse, String> {
        let stream = &mut self.0.stream;
        let exchange = async {
            let ask = async {
                frame::write(stream, visit, MAX_PROBE_NODE_FRAME).await?;
                // If the voter has hung up, reading the frame says so in plain words.
                let _ = stream.fill_buf().await;
                io::Result::Ok(())
            };
            timeout(RESPONSE_TIMEOUT, ask).await??;
            timeout(transfer_time(MAX_PEER_FRAME), frame::read::<Result<SyncResponse, Refusal>>(stream, MAX_PEER_FRAME))
                .await?
        };
        exchange.await.map_err(|error: io::Error| root_cause(&error))?.map_err(|refusal| refusal.message)
    }
}
