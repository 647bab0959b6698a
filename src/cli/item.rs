//! What `qu check`, `qu alert`, `qu silence` and the terminal UI do alike.

use std::{io::Write, sync::Arc};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use serde::{Serialize, Serializer};
use serde_json::Value;

use super::output::{Format, say, version_suffix};
use crate::{
    client::{Client, ControlError},
    engine::state::{Change, Diff, Mutation, RefusalKind},
    model::{Alert, Check, Item, Secret, Silence, yaml},
    os::{files, random},
    protocol::control::{Call, GetAlert, GetCheck, GetCluster, ListSilences, Mutate, Versioned},
    server::{config_file::ConfigEdit, settings::DataDir},
};

/// How often an edit starts over because someone else changed the same item first.
const MAX_CONFLICT_RETRIES: usize = 8;

pub trait Editable: Item {
    fn get_call(reference: String) -> impl Call<Answer = Versioned<Arc<Self>>>;
    fn diff(change: Change<Self>) -> Diff;
    fn set_disabled(&mut self, disabled: bool);
}

impl Editable for Check {
    fn set_disabled(&mut self, disabled: bool) {
        self.disabled = disabled;
    }
    fn get_call(reference: String) -> impl Call<Answer = Versioned<Arc<Self>>> {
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
    fn get_call(reference: String) -> impl Call<Answer = Versioned<Arc<Self>>> {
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
    let is_taken = match daemon.call(T::get_call(name.clone())).await {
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

pub fn new_push_token() -> Secret {
    random::text::<18>().into()
}

pub fn new_silence() -> Silence {
    let id = random::uuid();
    Silence { name: format!("silence-{}", &id[..6]), id, ..Silence::default() }
}

/// Returns the version, and a warning if the silence probably has a typo.
pub async fn add_silence(daemon: &Client, silence: Silence) -> Result<(u64, Option<&'static str>)> {
    ensure!(!silence.has_ended(Timestamp::now()), "the silence would be over already");
    let name = silence.name.clone();
    let version = mutate(daemon, Mutation::AddSilence(silence.into())).await?;
    let is_idle = daemon.call(ListSilences {}).await?.iter().any(|it| it.silence.name == name && !it.matches_checks);
    Ok((version, is_idle.then_some("it matches no check")))
}

/// Its entry in `cluster.yaml`, without credentials.
pub async fn show<T: Editable>(daemon: &Client, reference: String, format: Format) -> Result<()> {
    let given = daemon.call(T::get_call(reference)).await?.value.written_fields();
    let entries = Vec::from_iter(given.into_iter().map(|(field, value)| (field.key, field.redact(value))));
    format.print(&OrderedMap(entries), |entries| yaml::render_plain(entries).trim_end().to_owned())
}

struct OrderedMap(Vec<(&'static str, Value)>);

impl Serialize for OrderedMap {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, value)))
    }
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
        let Versioned { version: base_version, value: before } = daemon.call(T::get_call(reference.to_owned())).await?;
        let mut item = T::clone(&before);
        change(&mut item)?;
        let (name, is_changed) = (item.name().to_owned(), item != *before);
        let diff = T::diff(Change::Update { id: before.id().to_owned(), item: Arc::new(item) });
        match mutate(daemon, Mutation::ReplaceConfig { base_version, diff }).await {
            Err(ControlError::Refused(refusal))
                if refusal.kind == RefusalKind::Conflict && conflicts < MAX_CONFLICT_RETRIES =>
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

pub async fn enable_or_disable<T: Editable>(daemon: &Client, reference: &str, disabled: bool) -> Result<()> {
    let state = if disabled { "disabled" } else { "enabled" };
    match set_disabled::<T>(daemon, reference, disabled).await? {
        Edited { name, version, is_changed: true } => say!("{state} {} {name} {}", T::NOUN, version_suffix(version)),
        Edited { name, .. } => say!("{} {name} already {state}", T::NOUN),
    }
    Ok(())
}

/// `cluster.yaml`, if the error is only that no daemon runs.
pub fn read_config_offline(error: ControlError) -> Result<ConfigEdit> {
    let path = DataDir::from_environment().cluster_file();
    let bytes =
        if matches!(error, ControlError::NoDaemon(_)) { files::read(&path, yaml::MAX_FILE_BYTES)? } else { None };
    ConfigEdit::parse(&bytes.ok_or(error)?).with_context(|| path.display().to_string())
}

/// Sets a field if its flag was given.
pub fn set_if_given<T: Clone>(field: &mut T, flag: &Option<T>) {
    flag.iter().for_each(|value| field.clone_from(value));
}
