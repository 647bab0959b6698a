//! The calls to the daemon that keys start. They run as tasks, so that the UI stays responsive.

use std::sync::Arc;

use anyhow::{Result, ensure};
use jiff::Timestamp;

use super::form::Form;
use crate::{
    cli::{
        check_probe, incident,
        item::{
            AddedSilence, CanDisable, Editable, add_silence, edit, mutate, new_push_token, new_silence, set_disabled,
        },
    },
    client::Client,
    engine::{incidents::IncidentAction, state::Mutation},
    model::{Alert, Check, CheckKind, Health, Item, text::abbreviated_list},
    os::random,
    protocol::{
        control::{PROBE_CHECK_TIMEOUT, ProbeCheck, TestAlert, TestCheck, Transition},
        incidents::IncidentTarget,
    },
};

/// Something to do on the daemon. The strings are item ids.
pub enum Action {
    /// Fetch a check, and open a form for it.
    EditCheck(String),
    /// Fetch an alert, and open a form for it.
    EditAlert(String),
    Save(Form),
    TestCheck(String),
    TestAlert(String),
    SetCheckDisabled(String, bool),
    SetAlertDisabled(String, bool),
    Remove(Box<Mutation>),
    /// Run a fresh round of a check.
    ProbeCheck(String),
    ActOnIncidents(IncidentTarget, IncidentAction),
}

/// What the UI shows when an [`Action`] ends.
pub enum ActionResult {
    Done(String),
    Failed(String),
    /// A form to fill in, or to correct.
    Form(Form),
}

impl Action {
    pub async fn run(self, daemon: Client) -> ActionResult {
        self.try_run(&daemon).await.unwrap_or_else(|error| ActionResult::Failed(format!("{error:#}")))
    }

    async fn try_run(self, daemon: &Client) -> Result<ActionResult> {
        let message = match self {
            Self::EditCheck(id) => return edit_form::<Check>(daemon, id).await.map(ActionResult::Form),
            Self::EditAlert(id) => return edit_form::<Alert>(daemon, id).await.map(ActionResult::Form),
            Self::Save(mut form) => match save(daemon, &form).await {
                Ok(message) => message,
                Err(error) => {
                    form.error = Some(format!("{error:#}"));
                    return Ok(ActionResult::Form(form));
                }
            },
            Self::TestCheck(reference) => {
                daemon.call(TestCheck { reference, transition: Transition::Down }).await?;
                "the test was sent".into()
            }
            Self::TestAlert(reference) => {
                daemon.call(TestAlert { reference }).await?;
                "the test was sent".into()
            }
            Self::SetCheckDisabled(id, disabled) => enable_or_disable::<Check>(daemon, &id, disabled).await?,
            Self::SetAlertDisabled(id, disabled) => enable_or_disable::<Alert>(daemon, &id, disabled).await?,
            Self::Remove(mutation) => {
                mutate(daemon, *mutation).await?;
                "removed".into()
            }
            Self::ProbeCheck(reference) => {
                let result = daemon.with_timeout(PROBE_CHECK_TIMEOUT).call(ProbeCheck { reference }).await?;
                let summary = check_probe::summary(&result);
                ensure!(result.state == Health::Up, summary);
                summary
            }
            Self::ActOnIncidents(target, action) => act_on_incidents(daemon, target, action).await?,
        };
        Ok(ActionResult::Done(message))
    }
}

async fn act_on_incidents(daemon: &Client, target: IncidentTarget, action: IncidentAction) -> Result<String> {
    let verb = match action {
        IncidentAction::Acknowledge { .. } => "acknowledged",
        IncidentAction::Unacknowledge => "unacknowledged",
        IncidentAction::Note(_) => "added a note to the incident of",
    };
    let incidents = incident::act(daemon, target, action).await?;
    let checks: Vec<String> = incidents.into_iter().map(|incident| incident.check).collect();
    Ok(format!("{verb} {}", abbreviated_list(&checks)))
}

/// A form with the current values of an item.
async fn edit_form<T: Editable>(daemon: &Client, id: String) -> Result<Form> {
    let item = daemon.call(T::get_call(id)).await?.value;
    ensure!(item.manager().is_none(), "{} is managed by Kubernetes; change it with `kubectl edit`", item.name());
    Ok(Form::of(&*item, &[]))
}

async fn enable_or_disable<T: CanDisable>(daemon: &Client, id: &str, disabled: bool) -> Result<String> {
    let name = set_disabled::<T>(daemon, id, disabled).await?.name;
    Ok(format!("{} {name}", if disabled { "disabled" } else { "enabled" }))
}

/// Adds or updates the item of a form, and returns the message to show.
async fn save(daemon: &Client, form: &Form) -> Result<String> {
    let now = Timestamp::now();
    match (form.noun, &form.id) {
        (Check::NOUN, Some(id)) => update::<Check>(daemon, id, form, now).await,
        (Alert::NOUN, Some(id)) => update::<Alert>(daemon, id, form, now).await,
        (Check::NOUN, None) => {
            let mut check = Check::new(random::uuid(), String::new(), form.kind().parse()?, String::new());
            if check.kind() == CheckKind::Push {
                check.set_push_token(new_push_token());
            }
            form.apply_to(&mut check, now)?;
            let push_path = check.push_path();
            let added = add(daemon, check, Mutation::AddCheck).await?;
            Ok(if let Some(path) = push_path { format!("{added}; have the job call {path}") } else { added })
        }
        (Alert::NOUN, None) => {
            let mut alert = Alert::new(random::uuid(), String::new(), form.kind().parse()?);
            form.apply_to(&mut alert, now)?;
            add(daemon, alert, Mutation::AddAlert).await
        }
        _ => {
            let mut silence = new_silence();
            form.apply_to(&mut silence, now)?;
            let AddedSilence { name, matches_no_check, .. } = add_silence(daemon, silence).await?;
            Ok(format!("added {name}{}", if matches_no_check { ", but it matches no check" } else { "" }))
        }
    }
}

async fn update<T: Editable>(daemon: &Client, id: &str, form: &Form, now: Timestamp) -> Result<String> {
    let edited = edit::<T>(daemon, id, |item| form.apply_to(item, now)).await?;
    Ok(format!("updated {}", edited.name))
}

/// Adds an item, unless its name is taken. The command line replaces the other item, which suits a script that is run
/// again, but here it would be an accident.
async fn add<T: Editable>(daemon: &Client, item: T, mutation: fn(Arc<T>) -> Mutation) -> Result<String> {
    let name = item.name().to_owned();
    let is_taken = daemon.call(T::get_call(name.clone())).await.is_ok();
    ensure!(!is_taken, "the {} {name} already exists", T::NOUN);
    mutate(daemon, mutation(item.into())).await?;
    Ok(format!("added {name}"))
}
