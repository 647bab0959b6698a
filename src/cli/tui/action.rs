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
pub enum Errand {
    EditCheck(String),
    EditAlert(String),
    Save(Form),
    TestCheck(String),
    TestAlert(String),
    SwitchCheck(String, bool),
    SwitchAlert(String, bool),
    Remove(Box<Mutation>),
}

pub enum Outcome {
    Done(String),
    Failed(String),
    /// To be filled in, or to be corrected.
    Form(Form),
}

impl Errand {
    pub async fn run(self, daemon: Client) -> Outcome {
        self.attempt(&daemon).await.unwrap_or_else(|why| Outcome::Failed(format!("{why:#}")))
    }

    async fn attempt(self, daemon: &Client) -> Result<Outcome> {
        let done = |what: &str| Outcome::Done(what.into());
        Ok(match self {
            Self::EditCheck(id) => editing(&*daemon.call(Check::getter(id)).await?.value)?,
            Self::EditAlert(id) => editing(&*daemon.call(Alert::getter(id)).await?.value)?,
            Self::Save(mut form) => match save(daemon, &form).await {
                Ok(message) => Outcome::Done(message),
                Err(why) => {
                    form.complaint = Some(format!("{why:#}"));
                    Outcome::Form(form)
                }
            },
            Self::TestCheck(reference) => daemon
                .call(TestCheck { reference, transition: Transition::Down })
                .await
                .map(|()| done("the test was sent"))?,
            Self::TestAlert(reference) => {
                daemon.call(TestAlert { reference }).await.map(|()| done("the test was sent"))?
            }
            Self::SwitchCheck(id, disabled) => switch::<Check>(daemon, &id, disabled).await?,
            Self::SwitchAlert(id, disabled) => switch::<Alert>(daemon, &id, disabled).await?,
            Self::Remove(removal) => mutate(daemon, *removal).await.map(|_| done("removed"))?,
        })
    }
}

async fn switch<T: Editable>(daemon: &Client, id: &str, disabled: bool) -> Result<Outcome> {
    let name = crate::cli::item::set_disabled::<T>(daemon, id, disabled).await?.name;
    Ok(Outcome::Done(format!("{} {name}", if disabled { "disabled" } else { "enabled" })))
}

async fn save(daemon: &Client, form: &Form) -> Result<String> {
    let (id, now) = (random::uuid(), Timestamp::now());
    match (form.noun, &form.id) {
        (Check::NOUN, Some(id)) => {
            Ok(format!("updated {}", edit::<Check>(daemon, id, |it| form.fill_in(it, now)).await?.name))
        }
        (Alert::NOUN, Some(id)) => {
            Ok(format!("updated {}", edit::<Alert>(daemon, id, |it| form.fill_in(it, now)).await?.name))
        }
        (Check::NOUN, None) => {
            let mut check = Check::new(id, String::new(), form.kind().parse()?, String::new());
            if check.kind == CheckKind::Push {
                check.options.push_token = new_push_token();
            }
            form.fill_in(&mut check, now)?;
            let token = check.options.push_token.clone();
            let added = add(daemon, check, Mutation::AddCheck).await?;
            Ok(if token.is_empty() { added } else { format!("{added}; have the job call /push/{}", token.expose()) })
        }
        (Alert::NOUN, None) => {
            let mut alert = Alert::new(id, String::new(), form.kind().parse()?);
            form.fill_in(&mut alert, now)?;
            add(daemon, alert, Mutation::AddAlert).await
        }
        _ => {
            let mut silence = new_silence();
            form.fill_in(&mut silence, now)?;
            let added = format!("added {}", silence.name);
            Ok(add_silence(daemon, silence).await?.1.map_or(added.clone(), |warning| format!("{added}, but {warning}")))
        }
    }
}

/// Unlike a script, a person who types a name that is taken does not mean to replace its owner.
async fn add<T: Editable>(daemon: &Client, item: T, mutation: fn(std::sync::Arc<T>) -> Mutation) -> Result<String> {
    let name = item.name().to_owned();
    ensure!(daemon.call(T::getter(name.clone())).await.is_err(), "there is a {} named {name} already", T::NOUN);
    mutate(daemon, mutation(item.into())).await?;
    Ok(format!("added {name}"))
}

fn editing(item: &impl Item) -> Result<Outcome> {
    ensure!(item.manager().is_none(), "{} is managed by Kubernetes; change it with `kubectl edit`", item.name());
    Ok(Outcome::Form(Form::of(item, &[])))
}
