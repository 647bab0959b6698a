//! A caller's changes of checks, alerts, silences and pages.
//!
//! Each is decided on this node's copy of the configuration, and committed as an edit of that version. The cluster
//! refuses it if the item has changed since, so a decision is never applied to something else than it was made for.

use std::sync::Arc;

use axum::http::StatusCode;
use jiff::Timestamp;

use super::{Caller, actions::not_sent};
use crate::{
    engine::{
        editing::{EditError, Editable, Editor},
        state::{Change, Config, Diff, Mutation},
        verdict::NodeResult,
    },
    model::{Alert, Check, Invalid, Page, Role, Silence},
    os::random,
    protocol::control::{Applied, ApplyItems, Items},
    resources,
    web::{Service, response::HttpError},
};

/// What a change expects to find.
#[derive(Clone, Copy, PartialEq)]
pub enum Precondition {
    None,
    Absent,
    Present,
    /// The item, as this version of the configuration last changed it.
    Revision(u64),
}

/// An item that has been stored.
pub struct Saved {
    pub id: String,
    pub name: String,
    pub is_new: bool,
    pub version: u64,
}

/// Why an item was not saved. A form and the API name a wrong field in different ways.
pub enum SaveError {
    Invalid(Invalid),
    Other(HttpError),
}

impl From<EditError> for SaveError {
    fn from(error: EditError) -> Self {
        match error {
            EditError::Invalid(invalid) => Self::Invalid(invalid),
            other => Self::Other(other.into()),
        }
    }
}

impl From<HttpError> for SaveError {
    fn from(error: HttpError) -> Self {
        Self::Other(error)
    }
}

/// One authorized and valid change that stores an item.
struct Put<T> {
    change: Change<T>,
    item: Arc<T>,
    base_version: u64,
}

impl Precondition {
    fn verify<T: Editable>(self, config: &Config, stored: Option<&Arc<T>>) -> Result<(), HttpError> {
        let catalog = T::catalog(config);
        let revision = stored.and_then(|item| catalog.get(catalog.key_by_id(item.id())?)).map(|entry| entry.revision);
        let problem = match (self, revision) {
            (Self::Absent, Some(_)) => "of this name exists already",
            (Self::Present | Self::Revision(_), None) => "of this name does not exist",
            (Self::Revision(read), Some(current)) if read != current => "of this name has changed since it was read",
            _ => return Ok(()),
        };
        let article = if T::NOUN.starts_with('a') { "an" } else { "a" };
        Err(HttpError::new(StatusCode::PRECONDITION_FAILED, format!("{article} {} {problem}", T::NOUN)))
    }
}

impl<S: Service> Caller<S> {
    /// Why the caller may not change the item of this id or name, if they may not.
    pub fn require_changeable<T: Editable>(&self, reference: &str) -> Result<(), HttpError> {
        self.require(T::ROLE)?;
        Ok(self.edit(|editor| editor.find::<T>(reference).map(drop))??)
    }

    /// Stores `item` in place of the one that is named `name` now, if any. It keeps that one's id.
    pub async fn save<T: Editable>(&self, item: T, name: &str, expected: Precondition) -> Result<Saved, SaveError> {
        let Put { change, item, base_version } = self.plan_put(item, name, expected)?;
        let is_new = matches!(change, Change::Create(_));
        let version = self.commit(base_version, T::diff(vec![change])).await?;
        Ok(Saved { id: item.id().into(), name: item.name().into(), is_new, version })
    }

    pub async fn remove<T: Editable>(&self, reference: &str, expected: Precondition) -> Result<u64, HttpError> {
        self.require(T::ROLE)?;
        let (base_version, id) = self.edit(|editor| {
            let stored = editor.find::<T>(reference)?;
            expected.verify(editor.config, Some(stored))?;
            Ok::<_, HttpError>((editor.config.version, stored.id().to_owned()))
        })??;
        self.commit(base_version, T::diff(vec![Change::Remove { id }])).await
    }

    /// Probes a check once as [`Self::save`] would store it.
    pub async fn try_check(&self, check: Check, name: &str, expected: Precondition) -> Result<NodeResult, SaveError> {
        let tried = self.service.try_check(self.plan_put(check, name, expected)?.item).await;
        Ok(tried.map_err(|refusal| HttpError::refused(StatusCode::CONFLICT, refusal))?)
    }

    /// Sends a test through an alert as [`Self::save`] would store it.
    pub async fn try_alert(&self, alert: Alert, name: &str, expected: Precondition) -> Result<(), SaveError> {
        Ok(self.service.try_alert(&self.plan_put(alert, name, expected)?.item).await.map_err(not_sent)?)
    }

    /// Carries out a mutation of the command line, and returns the new version of the configuration.
    pub async fn mutate(&self, mutation: Mutation) -> Result<u64, HttpError> {
        self.require(Role::Responder)?;
        match mutation {
            Mutation::AddCheck(check) => self.add(check).await,
            Mutation::AddAlert(alert) => self.add(alert).await,
            Mutation::AddSilence(silence) => self.add(silence).await,
            Mutation::AddPage(page) => self.add(page).await,
            Mutation::RemovePage(reference) => self.remove::<Page>(&reference, Precondition::None).await,
            Mutation::RemoveCheck(reference) => self.remove::<Check>(&reference, Precondition::None).await,
            Mutation::RemoveAlert(reference) => self.remove::<Alert>(&reference, Precondition::None).await,
            Mutation::RemoveSilence(reference) => self.remove::<Silence>(&reference, Precondition::None).await,
            Mutation::ReplaceConfig { base_version, diff } => {
                let config = self.copy_config()?;
                let diff = self.editor(&config).authorize(diff)?;
                self.commit(base_version.min(config.version), diff).await
            }
            Mutation::AddAnnouncement(_) | Mutation::ChangeAnnouncement { .. } | Mutation::RemoveAnnouncement(_) => {
                self.mutate_announcements(mutation).await
            }
            _ => Err(HttpError::forbidden("this can only be done on a node")),
        }
    }

    /// `qu apply`. It prunes only what the caller may change.
    pub async fn apply(&self, call: ApplyItems) -> Result<Applied, HttpError> {
        self.require(Role::Responder)?;
        self.apply_to(&self.copy_config()?, call).await
    }

    /// Compares the items with `config`. The commit fails if one that it changes has changed since.
    pub(super) async fn apply_to(&self, config: &Config, call: ApplyItems) -> Result<Applied, HttpError> {
        fn prepare<T: Editable>(editor: Editor<'_>, items: Vec<Arc<T>>) -> Result<Vec<Arc<T>>, EditError> {
            let prepare_one = |item: Arc<T>| {
                let stored = editor.named::<T>(item.name())?;
                editor.prepare(Arc::unwrap_or_clone(item), stored.map(Arc::as_ref)).map(Arc::new)
            };
            items.into_iter().map(prepare_one).collect()
        }
        fn changeable<T: Editable>(editor: Editor<'_>) -> Vec<Arc<T>> {
            let items = T::catalog(editor.config).iter().map(|(_, item)| item);
            items.filter(|item| editor.require_changeable(&***item).is_ok()).cloned().collect()
        }

        let ApplyItems { items, prune, dry_run } = call;
        let editor = self.editor(config);
        let desired = Items {
            checks: prepare(editor, items.checks)?,
            alerts: prepare(editor, items.alerts)?,
            silences: prepare(editor, items.silences)?,
            pages: prepare(editor, items.pages)?,
        };
        let current = Items {
            checks: changeable(editor),
            alerts: changeable(editor),
            silences: changeable(editor),
            pages: changeable(editor),
        };
        let (diff, changes) =
            resources::plan(desired, &current, prune, random::uuid).map_err(HttpError::bad_request)?;
        let diff = editor.authorize(diff)?;
        let version = if dry_run || diff.is_empty() { None } else { Some(self.commit(config.version, diff).await?) };
        Ok(Applied { changes, version })
    }

    /// Adds an item with the id that it has, or replaces the one with its name.
    async fn add<T: Editable>(&self, item: Arc<T>) -> Result<u64, HttpError> {
        let (base_version, changes) = self.edit(|editor| {
            let stored = editor.named::<T>(item.name())?;
            let changes = vec![editor.put(T::clone(&item), stored.map(Arc::as_ref))?];
            editor.require_quota(&changes)?;
            Ok::<_, EditError>((editor.config.version, changes))
        })??;
        self.commit(base_version, T::diff(changes)).await
    }

    fn plan_put<T: Editable>(&self, mut item: T, name: &str, expected: Precondition) -> Result<Put<T>, SaveError> {
        self.require(T::ROLE)?;
        let put = self.edit(|editor| {
            let stored = editor.named::<T>(name)?;
            expected.verify(editor.config, stored)?;
            let stored = stored.map(Arc::as_ref);
            item.set_id(stored.map_or_else(random::uuid, |stored| stored.id().into()));
            let change = editor.put(item, stored)?;
            let item = change.item().expect("it stores an item").clone();
            editor.require_references(&*item, stored)?;
            editor.require_quota(std::slice::from_ref(&change))?;
            Ok::<_, SaveError>(Put { change, item, base_version: editor.config.version })
        })??;
        put.item.validate().map_err(SaveError::Invalid)?;
        put.item.validate_at(Timestamp::now()).map_err(SaveError::Invalid)?;
        Ok(put)
    }

    async fn commit(&self, base_version: u64, mut diff: Diff) -> Result<u64, HttpError> {
        let by = self.require(Role::Responder)?;
        if !diff.pages.iter().filter_map(Change::item).all(|page| self.options().allow_host_of(page)) {
            let error = HttpError::bad_request("that host is reserved for another page");
            return Err(HttpError { field: Some("host".into()), ..error });
        }
        if let [Change::Create(new)] = &diff.silences[..] {
            let mut changes = self.edit(|editor| editor.remove_ended_silences(&new.name, Timestamp::now()))?;
            changes.append(&mut diff.silences);
            diff.silences = changes;
        }
        let committed = self.service.mutate(Mutation::ReplaceConfig { base_version, diff }, by).await;
        committed.map_err(|refusal| HttpError::refused(StatusCode::BAD_REQUEST, refusal))
    }

    /// Runs `decide` under the state's lock, so it should be about one item.
    fn edit<T>(&self, decide: impl FnOnce(Editor<'_>) -> T) -> Result<T, HttpError> {
        Ok(self.service.read_state(|state| decide(self.editor(&state.config)))?)
    }

    fn editor<'a>(&'a self, config: &'a Config) -> Editor<'a> {
        Editor { config, permissions: &self.identity.permissions }
    }

    /// For a decision about many items, which would hold the lock for too long.
    pub(super) fn copy_config(&self) -> Result<Config, HttpError> {
        Ok(self.service.read_state(|state| state.config.clone())?)
    }
}
