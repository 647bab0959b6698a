//! Which objects the operator can see, and how to report those that it cannot. Pure.

use std::collections::BTreeMap;

use super::{list_watch::Failure, resource::Kind};
use crate::model::text::{abbreviated_list, comma_list};

/// One kind in one namespace, or in all.
#[derive(Debug)]
pub struct Scope {
    pub kind: Kind,
    pub namespace: Option<String>,
    /// Whether a list has ended in this term.
    pub has_listed: bool,
    pub failure: Option<Failure>,
}

impl Scope {
    pub fn new(kind: Kind, namespace: Option<String>) -> Self {
        Self { kind, namespace, has_listed: false, failure: None }
    }

    pub fn covers(&self, namespace: &str) -> bool {
        self.namespace.as_ref().is_none_or(|own| own == namespace)
    }

    /// Whether its first list has neither ended nor failed.
    fn is_starting(&self) -> bool {
        !self.has_listed && self.failure.is_none()
    }

    /// Gateway API is optional, and is picked up if it is installed later.
    fn problem(&self) -> Option<&Failure> {
        self.failure.as_ref().filter(|failure| (self.kind, *failure) != (Kind::HttpRoute, &Failure::Undefined))
    }
}

/// The state of every scope that the operator was told to watch.
#[derive(Debug, Default)]
pub struct Coverage {
    pub scopes: Vec<Scope>,
}

impl Coverage {
    pub fn watches(&self, namespace: &str) -> bool {
        self.scopes.iter().any(|scope| scope.covers(namespace))
    }

    /// Until then, an object that is missing may merely not have been listed.
    pub fn is_listed(&self, kind: Kind, namespace: &str) -> bool {
        self.scopes.iter().any(|scope| scope.kind == kind && scope.has_listed && scope.covers(namespace))
    }

    /// Whether objects of this kind may be synced here. Our own kinds wait for each other's first list, so that a
    /// check that is down from the start finds its alerts and silences. They do not wait for one that has failed.
    pub fn is_known(&self, kind: Kind, namespace: &str) -> bool {
        let holds_up =
            |scope: &Scope| Kind::CUSTOM.contains(&scope.kind) && scope.is_starting() && scope.covers(namespace);
        self.is_listed(kind, namespace) && !(Kind::CUSTOM.contains(&kind) && self.scopes.iter().any(holds_up))
    }

    /// Whether enough is known of the namespaces' labels to share an alert.
    pub fn has_namespaces(&self) -> bool {
        let scopes = || self.scopes.iter().filter(|scope| scope.kind == Kind::Namespace);
        scopes().any(|scope| scope.has_listed) && !scopes().any(Scope::is_starting)
    }

    pub fn is_starting(&self) -> bool {
        self.scopes.iter().any(|scope| Kind::CUSTOM.contains(&scope.kind) && scope.is_starting())
    }

    /// One line for all kinds that fail in the same way in the same namespaces.
    pub fn problems(&self) -> Vec<String> {
        let mut namespaces: BTreeMap<(&Failure, Kind), Vec<&String>> = BTreeMap::new();
        for scope in &self.scopes {
            if let Some(failure) = scope.problem() {
                namespaces.entry((failure, scope.kind)).or_default().extend(&scope.namespace);
            }
        }
        let mut kinds: BTreeMap<_, Vec<String>> = BTreeMap::new();
        for ((failure, kind), namespaces) in namespaces {
            kinds.entry((failure, namespaces)).or_default().push(kind.api_resource().plural);
        }
        let describe = |((failure, namespaces), kinds): ((&Failure, Vec<&String>), Vec<String>)| {
            let place =
                if namespaces.is_empty() { String::new() } else { format!(" in {}", abbreviated_list(&namespaces)) };
            format!("the operator cannot watch {}{place}, so changes to them wait: {failure}", comma_list(kinds))
        };
        kinds.into_iter().map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(namespaces: &[&str]) -> Coverage {
        let scope = |kind, namespace: &str| Scope { has_listed: true, ..Scope::new(kind, Some(namespace.into())) };
        let scopes = namespaces.iter().flat_map(|namespace| Kind::CUSTOM.map(|kind| scope(kind, namespace)));
        Coverage { scopes: scopes.collect() }
    }

    #[test]
    fn checks_wait_for_the_first_list_of_silences_until_it_fails() {
        let mut coverage = listed(&["shop", "bank"]);
        coverage.scopes[2] = Scope::new(Kind::Silence, Some("shop".into()));
        assert!(!coverage.is_known(Kind::Check, "shop") && coverage.is_known(Kind::Check, "bank"));
        coverage.scopes[2].failure = Some(Failure::NoAnswer);
        assert!(coverage.is_known(Kind::Check, "shop") && !coverage.is_known(Kind::Silence, "shop"));
    }

    #[test]
    fn nothing_is_known_of_a_namespace_that_is_not_watched() {
        let coverage = listed(&["shop"]);
        assert!(!coverage.watches("bank") && !coverage.is_known(Kind::Check, "bank"));
    }

    #[test]
    fn like_failures_share_a_line_and_gateway_api_is_optional() {
        let mut coverage = listed(&["shop", "bank"]);
        coverage.scopes.push(Scope::new(Kind::HttpRoute, None));
        for scope in &mut coverage.scopes {
            let is_undefined = [Kind::Silence, Kind::HttpRoute].contains(&scope.kind);
            scope.failure = Some(if is_undefined { Failure::Undefined } else { Failure::Forbidden });
        }
        let problems = coverage.problems();
        assert_eq!(problems.len(), 2);
        assert!(problems[0].contains("watch uptimesilences in shop, bank, so"), "{problems:?}");
        assert!(problems[1].contains("watch uptimealerts, uptimechecks in shop, bank, so"), "{problems:?}");
    }
}
