//! What the master knows of the Kubernetes operator beside it.

use serde::{Deserialize, Serialize};

use super::text::abbreviated_list;

/// What keeps Kubernetes resources from being in force.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct OperatorHealth {
    /// What the operator cannot see or do, each with its remedy.
    pub problems: Vec<String>,
    /// How many resources have a spec that is not in force.
    pub stalled: usize,
    /// The namespaces that have items in force, but that no operator watches.
    pub unwatched: Vec<String>,
}

impl OperatorHealth {
    /// Of a master that has no running operator, and items from these namespaces.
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

    pub fn warnings(self) -> Vec<String> {
        let Self { problems: mut warnings, stalled, .. } = self;
        if stalled > 0 {
            let subject = if stalled == 1 { "resource is" } else { "resources are" };
            warnings.push(format!(
                "{stalled} Kubernetes {subject} not in force; `kubectl get quptime -A -o wide` says why"
            ));
        }
        warnings
    }
}
