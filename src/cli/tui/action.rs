//! What the keys ask of the daemon.

use anyhow::{Result, ensure};
use jiff::Timestamp;

use super::form::Form;
use crate::{
    cli::item::{Editable, add_silence, edit, mutate, new_push_token, new_silence},
    client::Client,
    engine::state::Mutation,
    model::{Alert, Check, CheckKind, Item},
    os::random,
    protocol::control::{TestAlert, TestCheck, Transition},
};

/// Items are named by their ids.
pub enum Action {
    EditCheck(String),
    EditAlert(String),
    Save(Form),
    TestCheck(String),
    TestAlert(String),
    SetCheckDisabled(String, bool),
    SetAlertDisabled(String, bool),
    Remove(Box<Mutation>),
}

pub enum ActionResult {
    Done(String),
    Failed(String),
    /// To be filled in, or to be corrected.
    Form(Form),
}

impl Action {
    pub async fn run(self, daemon: Client) -> ActionResult {
        self.try_run(&daemon).await.unwrap_or_else(|why| ActionResult::Failed(format!("{why:#}")))
    }

    async fn try_run(self, daemon: &Client) -> Result<ActionResult> {
        let done = |what: &str| ActionResult::Done(what.into());
        Ok(match self {
            Self::EditCheck(id) => edit_form(&*daemon.call(Check::get_call(id)).await?.value)?,
            Self::EditAlert(id) => edit_form(&*daemon.call(Alert::get_call(id)).await?.value)?,
            Self::Save(mut form) => match save(daemon, &form).await {
                Ok(message) => ActionResult::Done(message),
                Err(why) => {
                    form.error = Some(format!("{why:#}"));
                    ActionResult::Form(form)
                }
            },
            Self::TestCheck(reference) => daemon
                .call(TestCheck { reference, transition: Transition::Down })
                .await
                .map(|()| done("the test was sent"))?,
            Self::TestAlert(reference) => {
                daemon.call(TestAlert { reference }).await.map(|()| done("the test was sent"))?
            }
            Self::SetCheckDisabled(id, disabled) => enable_or_disable::<Check>(daemon, &id, disabled).await?,
            Self::SetAlertDisabled(id, disabled) => enable_or_disable::<Alert>(daemon, &id, disabled).await?,
            Self::Remove(removal) => mutate(daemon, *removal).await.map(|_| done("removed"))?,
        })
    }
}

async fn enable_or_disable<T: Editable>(daemon: &Client, id: &str, disabled: bool) -> Result<ActionResult> {
    let name = crate::cli::item::set_disabled::<T>(daemon, id, disabled).await?.name;
    Ok(ActionResult::Done(format!("{} {name}", if disabled { "disabled" } else { "enabled" })))
}

async fn save(daemon: &Client, form: &Form) -> Result<String> {
    let (id, now) = (random::uuid(), Timestamp::now());
    match (form.noun, &form.id) {
        (Check::NOUN, Some(id)) => {
            Ok(format!("updated {}", edit::<Check>(daemon, id, |it| form.apply_to(it, now)).await?.name))
        }
        (Alert::NOUN, Some(id)) => {
            Ok(format!("updated {}", edit::<Alert>(daemon, id, |it| form.apply_to(it, now)).await?.name))
        }
        (Check::NOUN, None) => {
            let mut check = Check::new(id, String::new(), form.kind().parse()?, String::new());
            if check.kind == CheckKind::Push {
                check.options.push_token = new_push_token();
            }
            form.apply_to(&mut check, now)?;
            let token = check.options.push_token.clone();
            let added = add(daemon, check, Mutation::AddCheck).await?;
            Ok(if token.is_empty() { added } else { format!("{added}; have the job call /push/{}", token.expose()) })
        }
        (Alert::NOUN, None) => {
            let mut alert = Alert::new(id, String::new(), form.kind().parse()?);
            form.apply_to(&mut alert, now)?;
            add(daemon, alert, Mutation::AddAlert).await
        }
        _ => {
            let mut silence = new_silence();
            form.apply_to(&mut silence, now)?;
            let added = format!("added {}", silence.name);
            Ok(add_silence(daemon, silence).await?.1.map_or(added.clone(), |warning| format!("{added}, but {warning}")))
        }
    }
}

/// Unlike a script, a person who types a name that is taken does not mean to replace its owner.
async fn add<T: Editable>(daemon: &Client, item: T, mutation: fn(std::sync::Arc<T>) -> Mutation) -> Result<String> {
    let name = item.name().to_owned();
    ensure!(daemon.call(T::get_call(name.clone())).await.is_err(), "there is a {} named {name} already", T::NOUN);
    mutate(daemon, mutation(item.into())).await?;
    Ok(format!("added {name}"))
}

fn edit_form(item: &impl Item) -> Result<ActionResult> {
    ensure!(item.manager().is_none(), "{} is managed by Kubernetes; change it with `kubectl edit`", item.name());
    Ok(ActionResult::Form(Form::of(item, &[])))
}
