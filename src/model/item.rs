//! What checks, alerts, silences and pages have in common.

use serde::{Deserialize, Serialize};

use super::{Invalid, Record, invalid, invalid_field, namespace_of};

/// Long enough for a Kubernetes namespace, a slash and a resource name.
const MAX_NAME_LENGTH: usize = 320;

/// The program that owns an item. Users must change the item through that program.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Manager {
    Kubernetes,
}

/// A check, an alert, a silence or a page: a record with an id and a name that users add, edit and remove.
pub trait Item: Record + Clone + PartialEq {
    /// `check`, `alert`, `silence` or `page`, for messages.
    const NOUN: &'static str;
    /// What `kubectl` calls its resource.
    const RESOURCE: &'static str;

    fn id(&self) -> &str;
    fn name(&self) -> &str;
    /// The value of its `type`, or its noun if it has no types.
    fn kind_name(&self) -> &'static str;
    fn manager(&self) -> Option<Manager>;
    fn set_id(&mut self, id: String);

    /// Checks every rule that does not depend on other items.
    fn validate(&self) -> Result<(), Invalid>;

    /// An item with only an id and a name.
    fn placeholder(id: &str, name: &str) -> Self {
        let mut item = Self::default();
        item.set_id(id.to_owned());
        item.read("name", serde_json::Value::from(name)).expect("every item has a name");
        item
    }

    /// The ids or names of the items that it depends on. Only checks have any.
    fn dependencies(&self) -> &[String] {
        &[]
    }

    /// For a user who tries to change an item that Kubernetes manages: what to do instead.
    fn why_managed(&self) -> Option<String> {
        let (namespace, resource) = self.resource()?;
        let (noun, kind, name) = (Self::NOUN, Self::RESOURCE, self.name());
        Some(format!(
            "{noun} {name} is managed by Kubernetes; change it with `kubectl edit {kind} {resource} -n {namespace}`"
        ))
    }

    /// The namespace and the name of the Kubernetes resource that it was made from.
    fn resource(&self) -> Option<(&str, &str)> {
        match self.manager()? {
            Manager::Kubernetes => self.name().split_once('/'),
        }
    }
}

pub(super) fn share_namespace(item: &impl Item, other: &impl Item) -> bool {
    namespace_of(item.name()) == namespace_of(other.name())
}

pub(super) fn validate_namespace_only(name: &str, namespace_only: bool) -> Result<(), Invalid> {
    if namespace_only && namespace_of(name).is_none() {
        return Err(invalid_field!("{namespace_only} needs a name of the form NAMESPACE/NAME", namespace_only));
    }
    Ok(())
}

/// Checks an id or a name. `what` says which it is, for the error.
pub(super) fn validate_name(what: &str, name: &str) -> Result<(), Invalid> {
    if name.is_empty() {
        Err(invalid!("the {what} is empty"))
    } else if name.len() > MAX_NAME_LENGTH {
        Err(invalid!("the {what} is {} bytes long; the limit is {MAX_NAME_LENGTH}", name.len()))
    } else if name.chars().any(char::is_control) || name.trim() != name {
        Err(invalid!("the {what} {name:?} has a control character, or a space at one end; remove it"))
    } else {
        Ok(())
    }
}

/// Checks the length of a user's text, and that it has no control characters but `allowed_controls`.
pub fn validate_text(noun: &str, text: &str, limit: usize, allowed_controls: &[char]) -> Result<(), Invalid> {
    let length = text.chars().count();
    if length > limit {
        return Err(invalid!("the {noun} has {length} characters; the limit is {limit}"));
    }
    if text.chars().any(|character| character.is_control() && !allowed_controls.contains(&character)) {
        return Err(invalid!("the {noun} has a control character; remove it"));
    }
    Ok(())
}
