//! Tracks which kinds and namespaces the operator has a complete view of, and describes the gaps.

use std::collections::BTreeMap;

use super::{key::Kind, list_watch::WatchError};
use crate::model::text::{abbreviated_list, comma_list};

/// What one watch covers, and how that watch is doing.
#[derive(Debug)]
pub struct WatchScope {
    pub kind: Kind,
    /// `None` for all namespaces.
    pub namespace: Option<String>,
    /// Whether a list has completed in this term.
    pub has_listed: bool,
    /// Why the watch is not working at present.
    pub error: Option<WatchError>,
}

impl WatchScope {
    pub fn new(kind: Kind, namespace: Option<String>) -> Self {
        Self { kind, namespace, has_listed: false, error: None }
    }

    pub fn covers(&self, namespace: &str) -> bool {
        self.namespace.as_ref().is_none_or(|own| own == namespace)
    }

    /// Whether its first list has neither completed nor failed.
    fn is_starting(&self) -> bool {
        !self.has_listed && self.error.is_none()
    }

    /// The error to report. A missing Gateway API is none: it is optional, and is picked up if it is installed later.
    ///
    /// The RBAC rules and CRDs of 0.4.0 do not cover the kinds in `unused`, which must raise no alarm after an upgrade.
    fn reportable_error(&self, unused: &[Kind]) -> Option<&WatchError> {
        match &self.error {
            Some(WatchError::Forbidden | WatchError::MissingCrd) if unused.contains(&self.kind) => None,
            Some(WatchError::MissingCrd) if self.kind == Kind::HttpRoute => None,
            error => error.as_ref(),
        }
    }
}

/// The state of every scope that the operator watches.
#[derive(Debug, Default)]
pub struct Coverage {
    pub scopes: Vec<WatchScope>,
}

impl Coverage {
    /// Whether the operator is configured to watch a namespace, however well that works.
    pub fn watches(&self, namespace: &str) -> bool {
        self.scopes.iter().any(|scope| scope.covers(namespace))
    }

    /// Whether a list of this kind has completed here. Until then, a missing object may just not have been listed yet.
    pub fn is_listed(&self, kind: Kind, namespace: &str) -> bool {
        self.scopes.iter().any(|scope| scope.kind == kind && scope.has_listed && scope.covers(namespace))
    }

    /// Whether objects of this kind may be synced in this namespace.
    ///
    /// The custom kinds wait for each other's first list, so that a check which is down from the start finds its alerts
    /// and silences. They do not wait for a list that has failed.
    pub fn can_sync(&self, kind: Kind, namespace: &str) -> bool {
        let must_wait = kind.is_custom() && self.starting_custom_scopes().any(|scope| scope.covers(namespace));
        self.is_listed(kind, namespace) && !must_wait
    }

    /// Whether enough Namespace objects are known to evaluate a `namespaceSelector`.
    pub fn has_namespaces(&self) -> bool {
        let scopes = || self.scopes.iter().filter(|scope| scope.kind == Kind::Namespace);
        scopes().any(|scope| scope.has_listed) && !scopes().any(WatchScope::is_starting)
    }

    /// Whether the first list of any custom kind is still running.
    pub fn is_starting(&self) -> bool {
        self.starting_custom_scopes().next().is_some()
    }

    /// Describes the watches that are failing. Kinds that fail in the same way in the same namespaces share a line.
    ///
    /// `unused` are the kinds that no resource needs at present.
    pub fn problems(&self, unused: &[Kind]) -> Vec<String> {
        let mut namespaces_by_kind: BTreeMap<(&WatchError, Kind), Vec<&String>> = BTreeMap::new();
        for scope in &self.scopes {
            if let Some(error) = scope.reportable_error(unused) {
                namespaces_by_kind.entry((error, scope.kind)).or_default().extend(&scope.namespace);
            }
        }
        let mut kinds_by_namespaces: BTreeMap<_, Vec<String>> = BTreeMap::new();
        for ((error, kind), namespaces) in namespaces_by_kind {
            kinds_by_namespaces.entry((error, namespaces)).or_default().push(kind.api_resource().plural);
        }
        let mut problems = Vec::new();
        for ((error, namespaces), kinds) in kinds_by_namespaces {
            let mut objects = comma_list(kinds);
            if !namespaces.is_empty() {
                objects += &format!(" in {}", abbreviated_list(&namespaces));
            }
            problems.push(format!("the operator cannot watch {objects}, so changes to them are not synced: {error}"));
        }
        problems
    }

    fn starting_custom_scopes(&self) -> impl Iterator<Item = &WatchScope> {
        self.scopes.iter().filter(|scope| scope.kind.is_custom() && scope.is_starting())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(namespaces: &[&str]) -> Coverage {
        let scope =
            |kind, namespace: &str| WatchScope { has_listed: true, ..WatchScope::new(kind, Some(namespace.into())) };
        let scopes = namespaces.iter().flat_map(|namespace| Kind::CUSTOM.map(|kind| scope(kind, namespace)));
        Coverage { scopes: scopes.collect() }
    }

    #[test]
    fn checks_wait_for_the_first_list_of_silences_until_it_fails() {
        let mut coverage = listed(&["shop", "bank"]);
        coverage.scopes[2] = WatchScope::new(Kind::Silence, Some("shop".into()));
        assert!(!coverage.can_sync(Kind::Check, "shop"));
        assert!(coverage.can_sync(Kind::Check, "bank"));

        coverage.scopes[2].error = Some(WatchError::Timeout);
        assert!(coverage.can_sync(Kind::Check, "shop"));
        assert!(!coverage.can_sync(Kind::Silence, "shop"));
    }

    #[test]
    fn a_namespace_that_is_not_watched_cannot_be_synced() {
        let coverage = listed(&["shop"]);
        assert!(!coverage.watches("bank"));
        assert!(!coverage.can_sync(Kind::Check, "bank"));
    }

    #[test]
    fn equal_errors_share_a_line_and_gateway_api_is_optional() {
        let mut coverage = listed(&["shop", "bank"]);
        coverage.scopes.push(WatchScope::new(Kind::HttpRoute, None));
        for scope in &mut coverage.scopes {
            scope.error = Some(match scope.kind {
                Kind::Silence | Kind::HttpRoute => WatchError::MissingCrd,
                _ => WatchError::Forbidden,
            });
        }
        let problems = coverage.problems(&[Kind::Page]);
        assert_eq!(problems.len(), 2);
        assert!(problems[0].contains("watch uptimesilences in shop, bank, so"), "{problems:?}");
        assert!(problems[1].contains("watch uptimealerts, uptimechecks in shop, bank, so"), "{problems:?}");
    }
}
