//! A probe node's connection to a voter.

use std::time::Duration;

use tokio::time::timeout;

use super::{Credential, Dialer, tls::Session};
use crate::{
    model::{Address, ProbeCredential, text::root_cause},
    net::frame,
    protocol::{
        PEER_FRAME_LIMIT, VISIT_FRAME_LIMIT,
        outpost::{Briefing, Visit},
        peer::CallError,
        transfer_time,
    },
    state::Refusal,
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
                tokio::io::AsyncBufReadExt::fill_buf(stream).await.map(drop)
            };
            timeout(PATIENCE, ask).await??;
            timeout(transfer_time(PEER_FRAME_LIMIT), frame::read::<Result<Briefing, Refusal>>(stream, PEER_FRAME_LIMIT))
                .await?
        };
        exchange.await.map_err(|error: std::io::Error| root_cause(&error))?.map_err(|refusal| refusal.message)
    }
}
