//! Feature levels, which let two releases of qu run in one cluster.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::text::{one_line, shorten};

const MAX_VERSION_LENGTH: usize = 40;

/// The set of log entries, messages and rules that a cluster may use.
///
/// The number is also the version of the peer protocol, and of the format of the store, snapshots and backups.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct FeatureLevel(pub u32);

impl FeatureLevel {
    /// Release 0.4.0.
    pub const V1: Self = Self(1);
    /// Release 0.5.0.
    pub const V2: Self = Self(2);
    /// The highest level that this release supports.
    pub const LATEST: Self = Self::V2;

    /// Whether this release can read data of this level.
    pub fn is_supported(self) -> bool {
        (Self::V1..=Self::LATEST).contains(&self)
    }
}

/// Data without a level was written by 0.4.0.
impl Default for FeatureLevel {
    fn default() -> Self {
        Self::V1
    }
}

impl fmt::Display for FeatureLevel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The release that a node runs, and the highest feature level that it supports.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Release {
    pub version: String,
    pub feature_level: FeatureLevel,
}

impl Release {
    /// The release of this binary.
    pub fn current() -> Self {
        Self { version: env!("CARGO_PKG_VERSION").into(), feature_level: FeatureLevel::LATEST }
    }

    /// Makes the version safe to display. Use it on a release that a probe node has reported.
    pub fn sanitized(self) -> Self {
        Self { version: shorten(&one_line(&self.version), MAX_VERSION_LENGTH), ..self }
    }
}

/// A node that does not report its release runs 0.4.0, since all later releases do.
impl Default for Release {
    fn default() -> Self {
        Self { version: "0.4.0".into(), feature_level: FeatureLevel::V1 }
    }
}
