//! The health of the Kubernetes operator that runs beside the leader.

use serde::{Deserialize, Serialize};

use super::text::abbreviated_list;

/// What keeps Kubernetes resources from being synced.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct OperatorHealth {
    /// What the operator cannot see or do, each with its fix.
    pub problems: Vec<String>,
    /// How many resources have a spec that could not be applied.
    pub stalled: usize,
    /// The namespaces that have items in the configuration, but that no operator watches.
    pub unwatched: Vec<String>,
}

impl OperatorHealth {
    /// The health of a leader that has no running operator, but has items from these namespaces.
    pub fn without_operator(namespaces: Vec<String>) -> Self {
        if namespaces.is_empty() {
            return Self::default();
        }
        let problem = format!(
            "no operator reports to the master, so the Kubernetes resources in {} are not synced; start it, or remove \
             their items with `qu operator prune NAMESPACE`",
            abbreviated_list(&namespaces)
        );
        Self { problems: vec![problem], stalled: 0, unwatched: namespaces }
    }

    /// The warnings that `qu status` shows.
    pub fn warnings(self) -> Vec<String> {
        let mut warnings = self.problems;
        if self.stalled > 0 {
            let subject = if self.stalled == 1 { "resource is" } else { "resources are" };
            warnings.push(format!(
                "{} Kubernetes {subject} not applied; run `kubectl get quptime -A -o wide` to see why",
                self.stalled
            ));
        }
        warnings
    }
}
