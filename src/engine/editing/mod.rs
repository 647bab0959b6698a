//! Decides which changes of checks, alerts, silences and pages someone may make through the web pages or the API.
//!
//! A role for everything may change any item that Kubernetes does not manage. A role in a namespace may change only the
//! items of that namespace, and only so that they affect nothing outside it.

mod editable;
mod references;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use jiff::Timestamp;

use self::references::references;
pub use self::{
    editable::Editable,
    references::{referenced_name, with_named_references},
};
use super::state::{Change, Config, Diff, Refusal};
use crate::model::{
    Invalid, Permissions, Role, Silence, invalid, invalid_field, is_uuid, namespace_of, options::unmask,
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
        let old = stored.map(T::nested_references).unwrap_or_default();
        let mut new = item.nested_references().into_iter().filter(|reference| !old.contains(reference));
        if let Some((key, name)) = new.find(|(_, name)| self.config.checks.find(name).is_none()) {
            return Err(invalid_field!("{field} names an unknown check, {name:?}", field = key).into());
        }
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
