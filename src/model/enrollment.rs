//! One-use invitations to join.

use std::str::FromStr;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Address, Fingerprint, Invalid, NodeId, RaftId, Secret, invalid, is_default};

/// What the cluster keeps of a token.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Enrollment {
    pub id: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub name: String,
    pub secret_hash: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub auto_approve: bool,
    pub created_by: NodeId,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
    #[serde(default, skip_serializing_if = "is_default")]
    pub pending_join: Option<PendingJoin>,
}

/// A node that has used a token and waits for approval.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct PendingJoin {
    pub node_id: NodeId,
    pub advertise: Address,
    pub fingerprint: Fingerprint,
    pub cert_pem: String,
    pub submitted_at: Timestamp,
    pub raft_id: RaftId,
}

/// What a person carries to the new host.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct EnrollmentToken {
    pub id: String,
    pub secret: Secret,
    pub endpoints: Vec<Endpoint>,
    pub expires_at: Timestamp,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint {
    pub advertise: Address,
    pub fingerprint: Fingerprint,
}

impl EnrollmentToken {
    pub fn encode(&self) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(serde_json::to_vec(self).expect("a token is plain data"))
    }
}

impl FromStr for EnrollmentToken {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        // Terminals and mail wrap long lines.
        let compact: String = text.split_whitespace().collect();
        let json = BASE64_URL_SAFE_NO_PAD.decode(compact).ok();
        json.and_then(|json| serde_json::from_slice(&json).ok())
            .ok_or_else(|| invalid!("that is not an enrollment token; copy all of it from `qu enroll create`"))
    }
}
