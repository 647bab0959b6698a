//! The rules for changing each kind of item: the role that it needs, its quota, and what confines it to a namespace.

use jiff::Timestamp;

use super::EditError;
use crate::{
    engine::state::{Catalog, Change, Config, Diff},
    model::{Alert, Check, Invalid, Item, NAMESPACE_LABEL, Page, Role, Silence, invalid_field, namespace_of},
};

/// A kind of item, with the rules for changing it.
pub trait Editable: Item + Send + Sync {
    /// The lowest role that may change one.
    const ROLE: Role;
    /// How many a role in a namespace may have there.
    const QUOTA: usize;

    fn catalog(config: &Config) -> &Catalog<Self>;
    fn diff(changes: Vec<Change<Self>>) -> Diff;
    /// How it affects other namespaces, if it does, as words for an error.
    fn effect_on_other_namespaces(&self) -> Option<&'static str>;
    /// Refuses one that would have no effect from `now` on.
    fn validate_at(&self, _now: Timestamp) -> Result<(), Invalid> {
        Ok(())
    }
    /// The checks that it names inside a nested option, each with the key of that option.
    fn nested_references(&self) -> Vec<(&'static str, &String)> {
        Vec::new()
    }
    /// Sets the options that limit it to `namespace`, and refuses a location of another namespace.
    fn restrict_to_namespace(&mut self, namespace: &str, stored: Option<&Self>) -> Result<(), EditError>;
}

impl Editable for Check {
    const ROLE: Role = Role::Editor;
    const QUOTA: usize = 2000;

    fn catalog(config: &Config) -> &Catalog<Self> {
        &config.checks
    }

    fn diff(checks: Vec<Change<Self>>) -> Diff {
        Diff { checks, ..Diff::default() }
    }

    fn effect_on_other_namespaces(&self) -> Option<&'static str> {
        self.canary.then_some("is a canary")
    }

    fn restrict_to_namespace(&mut self, namespace: &str, stored: Option<&Self>) -> Result<(), EditError> {
        self.labels.insert(NAMESPACE_LABEL.into(), namespace.into());
        let mut added = self.locations.iter().filter(|new| stored.is_none_or(|old| !old.locations.contains(new)));
        match added.find(|location| location.namespace().is_some_and(|owner| owner != namespace)) {
            Some(location) => {
                Err(EditError::Forbidden(format!("the location {location} belongs to another namespace")))
            }
            None => Ok(()),
        }
    }
}

impl Editable for Alert {
    const ROLE: Role = Role::Editor;
    const QUOTA: usize = 100;

    fn catalog(config: &Config) -> &Catalog<Self> {
        &config.alerts
    }

    fn diff(alerts: Vec<Change<Self>>) -> Diff {
        Diff { alerts, ..Diff::default() }
    }

    fn effect_on_other_namespaces(&self) -> Option<&'static str> {
        if self.cluster_alerts {
            return Some("notifies of the cluster's own problems");
        }
        let is_limited = self.namespace_only || (self.managed_by.is_some() && self.namespaces.is_empty());
        (!is_limited).then_some("is not limited to its namespace")
    }

    fn restrict_to_namespace(&mut self, _: &str, _: Option<&Self>) -> Result<(), EditError> {
        self.namespace_only = true;
        Ok(())
    }
}

impl Editable for Silence {
    const ROLE: Role = Role::Responder;
    const QUOTA: usize = 200;

    fn catalog(config: &Config) -> &Catalog<Self> {
        &config.silences
    }

    fn diff(silences: Vec<Change<Self>>) -> Diff {
        Diff { silences, ..Diff::default() }
    }

    fn effect_on_other_namespaces(&self) -> Option<&'static str> {
        (!self.namespace_only && self.managed_by.is_none()).then_some("is not limited to its namespace")
    }

    fn validate_at(&self, now: Timestamp) -> Result<(), Invalid> {
        if self.has_ended(now) {
            return Err(invalid_field!("{ends} is in the past", ends));
        }
        if self.is_recurring() && self.period_at(now).is_none() {
            return Err(invalid_field!("{ends} comes before the window next opens; leave it empty to repeat", ends));
        }
        Ok(())
    }

    fn restrict_to_namespace(&mut self, _: &str, _: Option<&Self>) -> Result<(), EditError> {
        self.namespace_only = true;
        Ok(())
    }
}

impl Editable for Page {
    const ROLE: Role = Role::Editor;
    const QUOTA: usize = 10;

    fn catalog(config: &Config) -> &Catalog<Self> {
        &config.pages
    }

    fn diff(pages: Vec<Change<Self>>) -> Diff {
        Diff { pages, ..Diff::default() }
    }

    fn effect_on_other_namespaces(&self) -> Option<&'static str> {
        if self.default {
            return Some("is the default page");
        }
        (!self.namespaces.is_empty()).then_some("shows the checks of other namespaces")
    }

    fn nested_references(&self) -> Vec<(&'static str, &String)> {
        self.references().map(|name| ("groups", name)).collect()
    }

    /// Refuses a page that names a check outside `namespace`. The error does not reveal whether that check exists.
    fn restrict_to_namespace(&mut self, namespace: &str, _: Option<&Self>) -> Result<(), EditError> {
        match self.references().find(|name| namespace_of(name) != Some(namespace)) {
            Some(name) => {
                Err(invalid_field!("{groups} names {name:?}, which is no check of {namespace}", groups).into())
            }
            None => Ok(()),
        }
    }
}
