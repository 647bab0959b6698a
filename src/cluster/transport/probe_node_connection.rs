//! A probe node's connection to a voter.

use std::{io, time::Duration};

use tokio::{io::AsyncBufReadExt, time::timeout};

use super::{Credential, Dialer, tls::Session};
use crate::{
    engine::state::Refusal,
    model::{Address, ProbeCredential, text::root_cause},
    net::frame,
    protocol::{
        PEER_FRAME_LIMIT, VISIT_FRAME_LIMIT,
        peer::CallError,
        probe_node::{Briefing, Visit},
        transfer_time,
    },
};

/// Until the answer begins. A voter that has no master says so well before.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Visitor(Session);

impl Visitor {
    pub async fn connect(dialer: &Dialer, voter: &Address, credential: &ProbeCredential) -> Result<Self, CallError> {
        dialer.introduce(voter, Credential::Probe(credential)).await.map(Self)
    }

    pub async fn visit(&mut self, visit: &Visit) -> Result<Briefing, String> {
        let stream = &mut self.0.stream;
        let exchange = async {
            let ask = async {
                frame::write(stream, visit, VISIT_FRAME_LIMIT).await?;
                // If the voter has hung up, reading the frame says so in plain words.
                let _ = stream.fill_buf().await;
                io::Result::Ok(())
            };
            timeout(PATIENCE, ask).await??;
            timeout(transfer_time(PEER_FRAME_LIMIT), frame::read::<Result<Briefing, Refusal>>(stream, PEER_FRAME_LIMIT))
                .await?
        };
        exchange.await.map_err(|error: io::Error| root_cause(&error))?.map_err(|refusal| refusal.message)
    }
}
