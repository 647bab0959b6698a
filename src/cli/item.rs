//! What `qu check` and `qu alert` do alike.

use std::{io::Write, sync::Arc};

use anyhow::{Context, Result};

use super::output::{now_at, say};
use crate::{
    control::{Client, ControlError},
    document::{Edit, yaml},
    model::{Alert, Check, Item},
    protocol::control::{Call, GetAlert, GetCheck, GetCluster, Mutate, Versioned},
    settings::DataDir,
    state::{Change, Diff, Mutation, RefusalKind},
    storage::files,
};

/// How often an edit starts over because someone else changed the same item first.
const MOST_CONFLICTS: usize = 8;

pub trait Editable: Item {
    fn getter(reference: String) -> impl Call<Answer = Versioned<Arc<Self>>>;
    fn diff(change: Change<Self>) -> Diff;
    fn set_disabled(&mut self, disabled: bool);
}

impl Editable for Check {
    fn set_disabled(&mut self, disabled: bool) {
        self.disabled = disabled;
    }
    fn getter(reference: String) -> impl Call<Answer = Versioned<Arc<Self>>> {
        GetCheck { reference }
    }

    fn diff(change: Change<Self>) -> Diff {
        Diff { checks: vec![change], ..Diff::default() }
    }
}

impl Editable for Alert {
    fn set_disabled(&mut self, disabled: bool) {
        self.disabled = disabled;
    }
    fn getter(reference: String) -> impl Call<Answer = Versioned<Arc<Self>>> {
        GetAlert { reference }
    }

    fn diff(change: Change<Self>) -> Diff {
        Diff { alerts: vec![change], ..Diff::default() }
    }
}

pub async fn mutate(daemon: &Client, mutation: Mutation) -> Result<u64, ControlError> {
    mutation.validate()?;
    daemon.call(Mutate { mutation, manager: None }).await
}

/// Adds an item, with a note on standard error if that replaces another, since the line on standard output is the same.
pub async fn add<T: Editable>(daemon: &Client, item: T, mutation: fn(Arc<T>) -> Mutation) -> Result<u64> {
    let (name, mutation) = (item.name().to_owned(), mutation(Arc::new(item)));
    mutation.validate()?;
    let is_taken = match daemon.call(T::getter(name.clone())).await {
        Err(ControlError::Refused(refusal)) if refusal.kind == RefusalKind::Invalid => false,
        // A node that has only just joined can write before it can read.
        Err(ControlError::Refused(_)) if daemon.call(GetCluster {}).await?.cluster_id.is_some() => false,
        known => known?.value.name() == name,
    };
    let version = mutate(daemon, mutation).await?;
    if is_taken {
        writeln!(std::io::stderr(), "note: this replaced the {} that was named {name}", T::NOUN)?;
    }
    Ok(version)
}

pub struct Edited {
    pub name: String,
    pub version: u64,
    pub is_changed: bool,
}

/// Reads an item, changes it and writes it back, without undoing what anyone did in between.
pub async fn edit<T: Editable>(
    daemon: &Client,
    reference: &str,
    change: impl Fn(&mut T) -> Result<()>,
) -> Result<Edited> {
    let mut conflicts = 0;
    loop {
        let Versioned { version: base_version, value: before } = daemon.call(T::getter(reference.to_owned())).await?;
        let mut item = T::clone(&before);
        change(&mut item)?;
        let (name, is_changed) = (item.name().to_owned(), item != *before);
        let diff = T::diff(Change::Update { id: before.id().to_owned(), item: Arc::new(item) });
        match mutate(daemon, Mutation::ReplaceConfig { base_version, diff }).await {
            Err(ControlError::Refused(refusal))
                if refusal.kind == RefusalKind::Conflict && conflicts < MOST_CONFLICTS =>
            {
                conflicts += 1
            }
            written => return Ok(Edited { name, version: written?, is_changed }),
        }
    }
}

pub async fn set_disabled<T: Editable>(daemon: &Client, reference: &str, disabled: bool) -> Result<Edited> {
    let set = |item: &mut T| {
        item.set_disabled(disabled);
        Ok(())
    };
    edit(daemon, reference, set).await
}

pub async fn switch<T: Editable>(daemon: &Client, reference: &str, disabled: bool) -> Result<()> {
    let state = if disabled { "disabled" } else { "enabled" };
    match set_disabled::<T>(daemon, reference, disabled).await? {
        Edited { name, version, is_changed: true } => say!("{state} {} {name} {}", T::NOUN, now_at(version)),
        Edited { name, .. } => say!("{} {name} already {state}", T::NOUN),
    }
    Ok(())
}

/// `cluster.yaml`, if the error is only that no daemon runs.
pub fn offline(error: ControlError) -> Result<Edit> {
    let path = DataDir::from_environment().cluster_file();
    let bytes = if matches!(error, ControlError::NoDaemon(_)) { files::read(&path, yaml::LARGEST_FILE)? } else { None };
    Edit::parse(&bytes.ok_or(error)?).with_context(|| path.display().to_string())
}

/// Sets a field if its flag was given.
pub fn set<T: Clone>(field: &mut T, flag: &Option<T>) {
    flag.iter().for_each(|value| field.clone_from(value));
}
