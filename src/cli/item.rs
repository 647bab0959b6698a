//! Adding, showing and editing items through the daemon, shared by the commands for each kind and `qu tui`.

use std::{io::Write, sync::Arc};

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use serde::{Serialize, Serializer};
use serde_json::Value;

use super::output::{Format, say, version_suffix};
use crate::{
    client::{Client, ControlError},
    engine::{
        editing,
        state::{Change, Mutation, RefusalKind},
    },
    model::{Alert, Check, Invalid, Item, Page, Secret, Silence, namespace_of, options::has_masks, yaml},
    os::{files, random, user},
    protocol::control::{Call, GetAlert, GetCheck, GetCluster, GetPage, ListSilences, Mutate, Versioned},
    server::{config_file::ConfigEdit, settings::DataDir},
};

/// How many times an edit is retried because someone else changed the same item first.
const MAX_CONFLICT_RETRIES: usize = 8;

/// An item that can be read, changed and written back.
pub trait Editable: editing::Editable {
    /// The call that fetches an item by id or name.
    fn get_call(reference: String) -> impl Call<Response = Versioned<Arc<Self>>>;
}

impl Editable for Check {
    fn get_call(reference: String) -> impl Call<Response = Versioned<Arc<Self>>> {
        GetCheck { reference }
    }
}

impl Editable for Alert {
    fn get_call(reference: String) -> impl Call<Response = Versioned<Arc<Self>>> {
        GetAlert { reference }
    }
}

impl Editable for Page {
    fn get_call(reference: String) -> impl Call<Response = Versioned<Arc<Self>>> {
        GetPage { reference }
    }
}

/// An item that can be turned off without removing it.
pub trait CanDisable: Editable {
    fn set_disabled(&mut self, disabled: bool);
}

impl CanDisable for Check {
    fn set_disabled(&mut self, disabled: bool) {
        self.disabled = disabled;
    }
}

impl CanDisable for Alert {
    fn set_disabled(&mut self, disabled: bool) {
        self.disabled = disabled;
    }
}

/// Validates a mutation and commits it. Returns the new configuration version.
pub async fn mutate(daemon: &Client, mutation: Mutation) -> Result<u64, ControlError> {
    // An item that came from a server has masks in place of its credentials, so only that server can validate it.
    if !daemon.is_remote() {
        mutation.validate()?;
    }
    daemon.call(Mutate { mutation, manager: None, user: Some(user::name()) }).await
}

/// Validates an item, unless it has masks in place of credentials. The server that has those then validates it.
pub fn validate<T: Item>(item: &T) -> Result<(), Invalid> {
    if has_masks(item) { Ok(()) } else { item.validate() }
}

/// Adds an item, and returns the new configuration version.
///
/// If the item replaces another, a note goes to standard error, because standard output is the same either way.
pub async fn add<T: Editable>(daemon: &Client, item: T, mutation: fn(Arc<T>) -> Mutation) -> Result<u64> {
    let name = item.name().to_owned();
    validate(&item)?;
    let mutation = mutation(Arc::new(item));
    let replaces_another = match daemon.call(T::get_call(name.clone())).await {
        Err(ControlError::Refused(refusal)) if refusal.kind == RefusalKind::Invalid => false,
        // A node that has only just joined can write before it can read.
        Err(ControlError::Refused(_)) if daemon.call(GetCluster {}).await?.cluster_id.is_some() => false,
        existing => existing?.value.name() == name,
    };
    let version = mutate(daemon, mutation).await?;
    if replaces_another {
        writeln!(std::io::stderr(), "note: this replaced the {} that was named {name}", T::NOUN)?;
    }
    Ok(version)
}

pub fn new_push_token() -> Secret {
    random::text::<18>().into()
}

/// An empty silence with a random id, and a name made from that id.
pub fn new_silence() -> Silence {
    let id = random::uuid();
    Silence { name: generated_silence_name(&id), id, ..Silence::default() }
}

fn generated_silence_name(id: &str) -> String {
    format!("silence-{}", &id[..6])
}

/// The result of [`add_silence`].
pub struct AddedSilence {
    pub name: String,
    /// The new configuration version.
    pub version: u64,
    /// The silence covers no check, so it probably has a typo.
    pub matches_no_check: bool,
}

pub async fn add_silence(daemon: &Client, mut silence: Silence) -> Result<AddedSilence> {
    ensure!(!silence.has_ended(Timestamp::now()), "the silence ends in the past");
    // A token for one namespace can only add a silence that lies in it.
    if daemon.is_remote()
        && silence.name == generated_silence_name(&silence.id)
        && let Some(namespace) = silence.checks.first().and_then(|check| namespace_of(check))
    {
        silence.name = format!("{namespace}/{}", silence.name);
    }
    let name = silence.name.clone();
    let version = mutate(daemon, Mutation::AddSilence(silence.into())).await?;
    let silences = daemon.call(ListSilences {}).await?;
    let matches_no_check = silences.iter().any(|status| status.silence.name == name && !status.matches_checks);
    Ok(AddedSilence { name, version, matches_no_check })
}

/// Prints an item as its entry in `cluster.yaml`, with credentials hidden.
pub async fn show<T: Editable>(daemon: &Client, reference: String, format: Format) -> Result<()> {
    let fields = daemon.call(T::get_call(reference)).await?.value.written_fields();
    let entries = fields.into_iter().map(|(field, value)| (field.key, field.redact(value))).collect();
    format.print(&OrderedMap(entries), |entries| yaml::render_plain(entries).trim_end().to_owned())
}

/// Entries that serialize as a map, in the order given.
struct OrderedMap(Vec<(&'static str, Value)>);

impl Serialize for OrderedMap {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, value)))
    }
}

/// The result of [`edit`].
pub struct Edited {
    /// The item's name after the edit.
    pub name: String,
    /// The configuration version after the edit.
    pub version: u64,
    pub is_changed: bool,
}

/// Reads an item, applies `change` and writes it back. On a conflict it starts over, so no concurrent edit is lost.
pub async fn edit<T: Editable>(
    daemon: &Client,
    reference: &str,
    change: impl Fn(&mut T) -> Result<()>,
) -> Result<Edited> {
    let mut retries = 0;
    loop {
        let Versioned { version: base_version, value: before } = daemon.call(T::get_call(reference.to_owned())).await?;
        let mut item = T::clone(&before);
        change(&mut item)?;
        let name = item.name().to_owned();
        let is_changed = item != *before;
        let diff = T::diff(vec![Change::Update { id: before.id().to_owned(), item: Arc::new(item) }]);
        match mutate(daemon, Mutation::ReplaceConfig { base_version, diff }).await {
            Err(ControlError::Refused(refusal))
                if refusal.kind == RefusalKind::Conflict && retries < MAX_CONFLICT_RETRIES =>
            {
                retries += 1
            }
            result => return Ok(Edited { name, version: result?, is_changed }),
        }
    }
}

pub async fn set_disabled<T: CanDisable>(daemon: &Client, reference: &str, disabled: bool) -> Result<Edited> {
    let change = |item: &mut T| {
        item.set_disabled(disabled);
        Ok(())
    };
    edit(daemon, reference, change).await
}

/// The `enable` and `disable` subcommands: [`set_disabled`], and a line that reports it.
pub async fn enable_or_disable<T: CanDisable>(daemon: &Client, reference: &str, disabled: bool) -> Result<()> {
    let state = if disabled { "disabled" } else { "enabled" };
    let Edited { name, version, is_changed } = set_disabled::<T>(daemon, reference, disabled).await?;
    if is_changed {
        say!("{state} {} {name} {}", T::NOUN, version_suffix(version));
    } else {
        say!("{} {name} already {state}", T::NOUN);
    }
    Ok(())
}

/// Falls back to `cluster.yaml` after a call has failed with `error`. Returns that error unless it means that no
/// daemon is running, and the file exists.
pub fn read_config_offline(error: ControlError) -> Result<ConfigEdit> {
    if !matches!(error, ControlError::NoDaemon(_)) {
        return Err(error.into());
    }
    let path = DataDir::from_environment().cluster_file();
    let bytes = files::read(&path, yaml::MAX_FILE_BYTES)?.ok_or(error)?;
    ConfigEdit::parse(&bytes).with_context(|| path.display().to_string())
}

/// Sets a field if its flag was given.
pub fn set_if_given<T: Clone>(field: &mut T, flag: &Option<T>) {
    if let Some(value) = flag {
        field.clone_from(value);
    }
}
