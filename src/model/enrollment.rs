//! Enrollment tokens: single-use invitations to join a cluster.

use std::str::FromStr;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Address, Fingerprint, Invalid, NodeId, RaftId, Secret, invalid, is_default};

/// The cluster's record of an [`EnrollmentToken`]. It holds only a hash of the token's secret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Enrollment {
    pub id: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub name: String,
    pub secret_hash: String,
    /// Whether the node that uses the token joins without `qu enroll approve`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub auto_approve: bool,
    pub created_by: NodeId,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
    #[serde(default, skip_serializing_if = "is_default")]
    pub pending_join: Option<PendingJoin>,
}

/// A node that has used a token, and is waiting for approval.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PendingJoin {
    pub node_id: NodeId,
    pub advertise: Address,
    pub fingerprint: Fingerprint,
    pub cert_pem: String,
    pub submitted_at: Timestamp,
    pub raft_id: RaftId,
}

/// The token that `qu enroll create` prints and `qu enroll join` takes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct EnrollmentToken {
    pub id: String,
    pub secret: Secret,
    pub endpoints: Vec<Endpoint>,
    pub expires_at: Timestamp,
}

/// A member that the new node can contact, with the key that this member must present.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint {
    pub advertise: Address,
    pub fingerprint: Fingerprint,
}

impl EnrollmentToken {
    /// The token as users copy it: JSON in unpadded base64url.
    pub fn encode(&self) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(serde_json::to_vec(self).expect("a token is plain data"))
    }
}

impl FromStr for EnrollmentToken {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        // Terminals and email clients wrap long lines, so whitespace is ignored.
        let compact: String = text.split_whitespace().collect();
        let malformed = || invalid!("that is not an enrollment token; copy all of it from `qu enroll create`");
        let json = BASE64_URL_SAFE_NO_PAD.decode(compact).map_err(|_| malformed())?;
        serde_json::from_slice(&json).map_err(|_| malformed())
    }
}
