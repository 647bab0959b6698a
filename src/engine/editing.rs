//! Decides which changes of checks, alerts, silences and pages someone may make through the web pages or the API.
//!
//! A role for everything may change any item that Kubernetes does not manage. A role in a namespace may change only the
//! items of that namespace, and only so that they affect nothing outside it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use jiff::Timestamp;

use super::state::{Catalog, Change, Config, Diff, Refusal};
use crate::model::{
    Alert, Check, Field, Invalid, Item, NAMESPACE_LABEL, Page, Permissions, Role, Silence, invalid, invalid_field,
    is_uuid, namespace_of, options::unmask,
};

/// Why a change is not made.
#[derive(Debug, PartialEq)]
pub enum EditError {
    /// The item does not exist, or the caller may not see it.
    NotFound(Refusal),
    Forbidden(String),
    /// Kubernetes manages the item.
    Managed(String),
    Invalid(Invalid),
}

impl From<Invalid> for EditError {
    fn from(invalid: Invalid) -> Self {
        Self::Invalid(invalid)
    }
}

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

/// One caller's edits of one version of the configuration. It does not validate items, which may take a while.
#[derive(Clone, Copy)]
pub struct Editor<'a> {
    pub config: &'a Config,
    pub permissions: &'a Permissions,
}

impl<'a> Editor<'a> {
    /// The stored item with this id or name, if the caller may change it.
    pub fn find<T: Editable>(self, reference: &str) -> Result<&'a Arc<T>, EditError> {
        let visible = self.permissions.scope(Role::Viewer);
        let (_, item) = T::catalog(self.config).require_in(&visible, reference).map_err(EditError::NotFound)?;
        self.require_changeable(&**item)?;
        Ok(item)
    }

    /// The stored item that `name` would replace.
    pub fn named<T: Editable>(self, name: &str) -> Result<Option<&'a Arc<T>>, EditError> {
        self.require_role::<T>(name)?;
        let catalog = T::catalog(self.config);
        let stored = catalog.key_by_name(name).and_then(|key| catalog.get(key)).map(|entry| &entry.item);
        stored.map(|item| self.require_changeable(&**item).map(|()| item)).transpose()
    }

    pub fn require_changeable<T: Editable>(self, item: &T) -> Result<(), EditError> {
        self.require_role::<T>(item.name())?;
        if let Some(advice) = item.why_managed() {
            return Err(EditError::Managed(advice));
        }
        self.require_within_namespace(item)
    }

    /// `item` as it is to be stored in place of `stored`: with its credentials, and limited to the caller's namespace.
    pub fn prepare<T: Editable>(self, mut item: T, stored: Option<&T>) -> Result<T, EditError> {
        self.require_role::<T>(item.name())?;
        if item.manager().is_some() {
            return Err(invalid!("only the operator may add what Kubernetes manages").into());
        }
        unmask(&mut item, stored)?;
        if let Some(namespace) = self.restricted_namespace(&item).map(String::from) {
            item.restrict_to_namespace(&namespace, stored)?;
            self.require_within_namespace(&item)?;
            self.verify_references(&item, stored, |name, _| namespace_of(name) == Some(&namespace))?;
        }
        Ok(item)
    }

    /// The change that stores `item`, in place of `stored` if there is one.
    pub fn put<T: Editable>(self, item: T, stored: Option<&T>) -> Result<Change<T>, EditError> {
        // References are resolved by id before name, so an id that equals another item's name would take over its
        // references.
        if stored.is_none_or(|stored| stored.id() != item.id()) && !is_uuid(item.id()) {
            return Err(invalid!("a new id must be a UUID").into());
        }
        let item = Arc::new(self.prepare(item, stored)?);
        Ok(match stored {
            Some(stored) => Change::Update { id: stored.id().into(), item },
            None => Change::Create(item),
        })
    }

    /// Fails, and names the field, if `item` has gained a reference to something that does not exist.
    pub fn require_references<T: Editable>(self, item: &T, stored: Option<&T>) -> Result<(), EditError> {
        self.verify_references(item, stored, |_, exists| exists)
    }

    /// Checks each change of a diff that a caller has made, and returns the diff to commit.
    pub fn authorize(self, diff: Diff) -> Result<Diff, EditError> {
        if !diff.peers.is_empty() || diff.resolvers.is_some() || diff.probers.is_some() {
            return Err(EditError::Forbidden("members, resolvers and probers can only be changed on a node".into()));
        }
        Ok(Diff {
            checks: self.authorize_changes(diff.checks)?,
            alerts: self.authorize_changes(diff.alerts)?,
            silences: self.authorize_changes(diff.silences)?,
            pages: self.authorize_changes(diff.pages)?,
            ..Diff::default()
        })
    }

    /// The removals of those of the caller's silences that have ended, other than `kept`, so that they do not pile up.
    pub fn remove_ended_silences(self, kept: &str, now: Timestamp) -> Vec<Change<Silence>> {
        let silences = self.config.silences.iter().map(|(_, silence)| &**silence);
        let ended =
            silences.filter(|it| it.name != kept && it.is_obsolete(now) && self.require_changeable(*it).is_ok());
        ended.map(|silence| Change::Remove { id: silence.id.clone() }).collect()
    }

    /// Fails if `changes` would take a namespace beyond what a role in it may have.
    pub fn require_quota<T: Editable>(self, changes: &[Change<T>]) -> Result<(), EditError> {
        let catalog = T::catalog(self.config);
        let name_of = |id: &str| Some(catalog.get(catalog.key_by_id(id)?)?.item.name());
        let mut growth = BTreeMap::<&str, isize>::new();
        let mut replaced = BTreeSet::new();
        for change in changes {
            if let Some(namespace) = change.item().and_then(|item| self.restricted_namespace(&**item)) {
                *growth.entry(namespace).or_default() += 1;
            }
            if let Change::Update { id, .. } | Change::Remove { id } = change
                && replaced.insert(id)
                && let Some(namespace) = name_of(id).and_then(namespace_of)
            {
                *growth.entry(namespace).or_default() -= 1;
            }
        }
        for (namespace, added) in growth.into_iter().filter(|(_, added)| *added > 0) {
            let count = catalog.iter().filter(|(_, item)| namespace_of(item.name()) == Some(namespace)).count();
            if count + added.unsigned_abs() > T::QUOTA {
                return Err(EditError::Forbidden(format!(
                    "a role in {namespace} may have {} {}s there; more need a role for all namespaces",
                    T::QUOTA,
                    T::NOUN
                )));
            }
        }
        Ok(())
    }

    fn authorize_changes<T: Editable>(self, changes: Vec<Change<T>>) -> Result<Vec<Change<T>>, EditError> {
        let authorize = |change| match change {
            Change::Create(item) => self.put(Arc::unwrap_or_clone(item), None),
            Change::Update { id, item } => self.put(Arc::unwrap_or_clone(item), Some(&**self.find::<T>(&id)?)),
            Change::Remove { id } => Ok(Change::Remove { id: self.find::<T>(&id)?.id().into() }),
        };
        let changes = changes.into_iter().map(authorize).collect::<Result<Vec<_>, _>>()?;
        self.require_quota(&changes)?;
        Ok(changes)
    }

    fn require_role<T: Editable>(self, name: &str) -> Result<(), EditError> {
        let scope = self.permissions.scope(T::ROLE);
        if scope.contains(name) {
            return Ok(());
        }
        let prefix = scope.name_prefix();
        let hint = if prefix.is_empty() { prefix } else { format!("; yours is for names that start with {prefix}") };
        let place = namespace_of(name).map_or("for all namespaces".into(), |namespace| format!("in {namespace}"));
        Err(EditError::Forbidden(format!("changing this {} needs the role {} {place}{hint}", T::NOUN, T::ROLE)))
    }

    /// The namespace of `item`, unless the caller's role is for everything.
    fn restricted_namespace<T: Editable>(self, item: &T) -> Option<&str> {
        namespace_of(item.name()).filter(|_| !self.permissions.scope(T::ROLE).is_all())
    }

    fn require_within_namespace<T: Editable>(self, item: &T) -> Result<(), EditError> {
        match item.effect_on_other_namespaces() {
            Some(how) if self.restricted_namespace(item).is_some() => Err(EditError::Forbidden(format!(
                "{} {} {how}, which needs the role {} for all namespaces",
                T::NOUN,
                item.name(),
                T::ROLE
            ))),
            _ => Ok(()),
        }
    }

    /// Fails unless `is_allowed` accepts each new reference, given the name that it stands for and whether that exists.
    ///
    /// The error is the same whatever the cause, so that it does not reveal what another namespace has.
    fn verify_references<T: Editable>(
        self,
        item: &T,
        stored: Option<&T>,
        is_allowed: impl Fn(&str, bool) -> bool,
    ) -> Result<(), EditError> {
        for field in T::fields().iter().filter(|field| !field.refers_to.is_empty()) {
            let name_of = |reference: &String| referenced_name(self.config, field, reference).map(String::from);
            let old = stored.map(|stored| references(stored, field)).unwrap_or_default();
            let old: Vec<String> = old.iter().map(|it| name_of(it).unwrap_or_else(|| it.clone())).collect();
            for reference in references(item, field) {
                let found = name_of(&reference);
                let name = found.as_ref().unwrap_or(&reference);
                if !old.contains(name) && !is_allowed(name, found.is_some()) {
                    let noun = field.refers_to;
                    return Err(
                        invalid_field!("{field} names an unknown {noun}, {reference:?}", field = field.key).into()
                    );
                }
            }
        }
        Ok(())
    }
}

/// The name of the check or the alert that a reference in `field` stands for, if there is one.
pub fn referenced_name<'a>(config: &'a Config, field: &Field, reference: &str) -> Option<&'a str> {
    if field.refers_to == Alert::NOUN {
        Some(&config.alerts.find(reference)?.1.name)
    } else {
        Some(&config.checks.find(reference)?.1.name)
    }
}

/// A copy of `item` whose references are names instead of ids.
pub fn with_named_references<T: Item>(config: &Config, item: &T) -> T {
    let mut named = item.clone();
    for field in T::fields().iter().filter(|field| !field.refers_to.is_empty()) {
        let references = references(item, field);
        let names = references.iter().map(|reference| referenced_name(config, field, reference).unwrap_or(reference));
        named.set(field, names.collect()).expect("references are a list of texts");
    }
    named
}

fn references(item: &impl Item, field: &Field) -> Vec<String> {
    serde_json::from_value(item.get(field.key)).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        engine::state::State,
        fixtures::{alert, check},
        model::{Manager, RoleBinding},
    };

    const UUID: &str = "0f0e0d0c-1111-4222-8333-444455556666";

    fn config() -> Config {
        let mut config = State::empty().config;
        let managed = Check { managed_by: Some(Manager::Kubernetes), ..check("shop/managed") };
        let paging = Check { alert_ids: vec!["pager".into()], ..check("shop/paging") };
        for check in [check("shop/web"), check("bank/web"), check("shop/canary").with("canary", true), managed, paging]
        {
            config.checks.add_for_test(check);
        }
        for alert in [alert("pager"), alert("shop/wide"), Alert { namespace_only: true, ..alert("shop/chat") }] {
            config.alerts.add_for_test(alert);
        }
        config
    }

    /// Stores `item` under its name with the role `binding`, and returns it as stored, or the error in words.
    fn put<T: Editable>(binding: &str, mut item: T) -> Result<T, String> {
        let (config, permissions) = (config(), binding.parse::<RoleBinding>().unwrap().into());
        let editor = Editor { config: &config, permissions: &permissions };
        item.set_id(UUID.into());
        let change = editor.named::<T>(item.name()).and_then(|stored| editor.put(item, stored.map(Arc::as_ref)));
        change.map(|change| T::clone(change.item().unwrap())).map_err(|error| format!("{error:?}"))
    }

    #[test]
    fn a_role_in_a_namespace_reaches_nothing_outside_it() {
        let with = |name, key, value: &str| check(name).with(key, vec![value]);
        for (item, error) in [
            (check("web"), "names that start with shop/"),
            (check("bank/new"), "needs the role editor in bank"),
            (check("shop/managed"), "kubectl edit"),
            (check("shop/canary"), "is a canary"),
            (check("shop/new").with("canary", true), "is a canary"),
            (with("shop/new", "alert_ids", "pager"), "unknown alert"),
            (with("shop/new", "suppress_alert_ids", "pager"), "unknown alert"),
            (with("shop/new", "depends_on", "bank/web"), "unknown check"),
            (with("shop/new", "depends_on", &check("bank/web").id), "unknown check"),
            (with("shop/new", "locations", "bank/vault"), "another namespace"),
        ] {
            let found = put("editor:shop", item.clone()).unwrap_err();
            assert!(found.contains(error), "{}: {found}", item.name);
        }
        assert!(put("editor:shop", alert("shop/wide")).unwrap_err().contains("not limited to its namespace"));
        assert!(put("editor:shop", Alert { cluster_alerts: true, ..alert("shop/new") }).is_err());
        assert!(put("responder:shop", check("shop/new")).is_err());
    }

    #[test]
    fn what_a_role_in_a_namespace_stores_is_limited_to_it_and_keeps_what_an_admin_attached() {
        assert!(put("editor:shop", Alert { default: true, ..alert("shop/new") }).unwrap().namespace_only);
        assert!(!put("editor", alert("shop/new")).unwrap().namespace_only);
        let silence = Silence { name: "shop/all".into(), all: true, ..Silence::default() };
        assert!(put("responder:shop", silence).unwrap().namespace_only);
        let paging = check("shop/paging").with("alert_ids", vec!["pager", "shop/chat"]);
        assert_eq!(put("editor:shop", paging).unwrap().labels[NAMESPACE_LABEL], "shop");
    }

    #[test]
    fn a_diff_cannot_take_another_namespaces_item_by_its_id_or_exceed_the_quota() {
        let (config, permissions) = (config(), "editor:shop".parse::<RoleBinding>().unwrap().into());
        let authorize = |diff| Editor { config: &config, permissions: &permissions }.authorize(diff);
        let id = check("bank/web").id;
        let renamed = Change::Update { id: id.clone(), item: Check { id: id.clone(), ..check("shop/mine") }.into() };
        for change in [renamed, Change::Remove { id }] {
            assert!(matches!(authorize(Check::diff(vec![change])), Err(EditError::NotFound(_))));
        }
        let capturing = Check { id: "bank/next".into(), ..check("shop/new") };
        assert!(matches!(authorize(Check::diff(vec![Change::Create(capturing.into())])), Err(EditError::Invalid(_))));

        let new = |number| Change::Create(Alert { id: UUID.into(), ..alert(&format!("shop/{number}")) }.into());
        assert!(authorize(Alert::diff((2..Alert::QUOTA).map(new).collect())).is_ok());
        assert!(matches!(authorize(Alert::diff((1..Alert::QUOTA).map(new).collect())), Err(EditError::Forbidden(_))));
        let repeated = vec![Change::Remove { id: alert("shop/chat").id }; 10];
        let changes = (0..Alert::QUOTA).map(new).chain(repeated).collect();
        assert!(matches!(authorize(Alert::diff(changes)), Err(EditError::Forbidden(_))));
    }
}
