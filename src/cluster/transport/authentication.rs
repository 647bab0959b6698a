//! Decides whether to accept a caller of the peer port, from its `Hello` and its TLS session.

use std::{net::IpAddr, sync::Arc};

use parking_lot::Mutex;
use tracing::warn;

use super::{
    PeerHandler,
    tls::{Side, TlsSession},
};
use crate::{
    net::FailureLimit,
    os::clock,
    protocol::{
        VERSIONS,
        handshake::{Accepted, Denial, Hello, Purpose},
    },
};

/// Checks callers' credentials against what the node knows, and rate-limits failed joins.
pub struct Authenticator<H> {
    handler: Arc<H>,
    rate_limiter: Mutex<FailureLimit>,
}

impl<H: PeerHandler> Authenticator<H> {
    pub fn new(handler: Arc<H>) -> Self {
        Self { handler, rate_limiter: Mutex::default() }
    }

    /// The response to a `Hello`. If the caller proved a secret, it includes this node's proof of the same secret.
    pub fn authenticate(&self, hello: &Hello, session: &TlsSession, from: IpAddr) -> Result<Accepted, Denial> {
        let version = self.negotiate_version(hello)?;
        let proof = match &hello.purpose {
            Purpose::Member(claim) => {
                self.handler.note_address_hint(from, claim.advertise.clone());
                self.handler.authenticate_member(claim, &session.peer_key)?;
                Vec::new()
            }
            Purpose::JoinHint { advertise } => {
                self.handler.note_address_hint(from, advertise.clone());
                return Err(Denial::NotThatNode);
            }
            // Probe nodes are not rate-limited: their secrets cannot be guessed, and a revoked one keeps calling, which
            // would block others behind the same address.
            Purpose::Probe { grant, proof } => {
                let secret = self.handler.grant(grant)?.secret;
                if !session.verify_proof(&secret, Side::Caller, proof) {
                    return Err(Denial::WrongCredential);
                }
                session.prove(&secret, Side::Callee)
            }
            // The token itself comes with the request that follows.
            Purpose::Token => {
                self.check_rate_limit(from)?;
                Vec::new()
            }
            Purpose::Secret { proof } => {
                self.check_rate_limit(from)?;
                self.verify_cluster_secret(session, proof, from)?
            }
        };
        Ok(Accepted { version, proof })
    }

    /// Counts a failed join against its address. Only the first of a series is logged.
    pub fn record_failure(&self, from: IpAddr, reason: &str) {
        let is_first = self.rate_limiter.lock().record_failure(from, clock::now());
        if is_first {
            warn!(%from, %reason, "refused a join");
        }
    }

    /// The highest protocol version that both sides speak. A member must speak at least the cluster's feature level.
    fn negotiate_version(&self, hello: &Hello) -> Result<u32, Denial> {
        let accepted = match hello.purpose {
            // A probe node may be older than the cluster, because it gets only the checks that it can read.
            Purpose::Probe { .. } => VERSIONS,
            _ => self.handler.feature_level().0..=*VERSIONS.end(),
        };
        let highest = accepted.clone().rev().find(|version| hello.versions.contains(version));
        highest.ok_or(Denial::Version(accepted))
    }

    fn check_rate_limit(&self, from: IpAddr) -> Result<(), Denial> {
        if self.rate_limiter.lock().is_blocked(from, clock::now()) {
            return Err(Denial::TooManyAttempts);
        }
        Ok(())
    }

    /// Verifies the caller's proof of the cluster secret, and returns this node's.
    fn verify_cluster_secret(&self, session: &TlsSession, proof: &[u8], from: IpAddr) -> Result<Vec<u8>, Denial> {
        match self.handler.cluster_secret() {
            Ok(secret) if session.verify_proof(&secret, Side::Caller, proof) => {
                Ok(session.prove(&secret, Side::Callee))
            }
            Err(Denial::Inactive) => Err(Denial::Inactive),
            _ => {
                self.record_failure(from, "it holds a different cluster secret");
                Err(Denial::WrongSecret)
            }
        }
    }
}
