//! Requests for API tokens, and the questions about access that the operator puts to Kubernetes for its daemon.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    engine::access::AccessReview,
    model::{Period, Role, Secret, User},
};

/// A token to create.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewApiToken {
    pub name: String,
    pub role: Role,
    /// Without one, the role applies to everything.
    #[serde(default)]
    pub namespace: Option<String>,
    /// How long it is valid, as in `90d`. Without it, it does not expire.
    #[serde(default)]
    pub ttl: Option<Period>,
}

/// Whose permissions to look up.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReviewSubject {
    /// The owner of a Kubernetes token.
    Token(Secret),
    User(User),
}

/// Asks what someone may do everywhere, and in each of `namespaces`.
#[derive(Debug, Serialize, Deserialize)]
pub struct ReviewRequest {
    pub id: u64,
    pub subject: ReviewSubject,
    pub namespaces: Vec<String>,
}

/// What the API server said.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReviewAnswer {
    Known(AccessReview),
    /// The token is not valid.
    Unknown,
    /// It could not be asked, for this reason.
    Failed(String),
}
