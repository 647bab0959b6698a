//! Carries out what `discovery` plans, in the background and one batch at a time.

use std::collections::BTreeSet;

use futures_util::{StreamExt, stream};
use kube::{
    Client,
    api::{DeleteParams, Patch, PatchParams, Preconditions},
    runtime::events::Recorder,
};
use tokio::{task::JoinSet, time::timeout};

use super::{API_TIMEOUT, discovery::Action, status::ResourceEvent, writer::publish};
use crate::model::text::root_cause;

const FIELD_MANAGER: &str = "quptime-discovery";
const MAX_CONCURRENT_WRITES: usize = 4;

pub struct Discoverer {
    api: Client,
    recorder: Recorder,
    /// Gives the first failure.
    batch: JoinSet<Option<String>>,
    /// The warnings that stand, by the source's uid, so that each is an Event once.
    warned: BTreeSet<(String, String)>,
    has_missed_a_plan: bool,
    /// Why the last batch failed.
    failure: Option<String>,
}

impl Discoverer {
    pub fn new(api: Client) -> Self {
        let (batch, warned, has_missed_a_plan) = Default::default();
        Self {
            recorder: Recorder::new(api.clone(), FIELD_MANAGER.into()),
            api,
            batch,
            warned,
            has_missed_a_plan,
            failure: None,
        }
    }

    pub fn carry_out(&mut self, mut actions: Vec<Action>) {
        if !self.batch.is_empty() {
            self.has_missed_a_plan = true;
            return;
        }
        let before = std::mem::take(&mut self.warned);
        actions.retain(|action| {
            let Action::Warn(_, uid, why) = action else { return true };
            let warning = (uid.clone(), why.clone());
            self.warned.insert(warning.clone()) && !before.contains(&warning)
        });
        if actions.is_empty() {
            self.failure = None;
        } else {
            let (api, recorder) = (self.api.clone(), self.recorder.clone());
            let acts = stream::iter(actions).map(move |action| act(api.clone(), recorder.clone(), action));
            self.batch.spawn(
                acts.buffer_unordered(MAX_CONCURRENT_WRITES)
                    .fold(None, async |first: Option<String>, next| first.or(next)),
            );
        }
    }

    pub fn problem(&self) -> Option<String> {
        self.failure.as_ref().map(|why| format!("the operator cannot write a discovered check: {why}"))
    }

    /// Waits until a batch has ended that calls for another plan, and says whether it failed.
    pub async fn needs_a_plan(&mut self) -> bool {
        while let Some(Ok(failure)) = self.batch.join_next().await {
            self.failure = failure;
            if self.failure.is_some() {
                return true;
            }
            if std::mem::take(&mut self.has_missed_a_plan) {
                return false;
            }
        }
        std::future::pending().await
    }
}

/// Returns why it failed.
async fn act(api: Client, recorder: Recorder, action: Action) -> Option<String> {
    let write = async {
        match action {
            Action::Apply(name, manifest) => name
                .api(api)
                .patch(&name.name, &PatchParams::apply(FIELD_MANAGER).force(), &Patch::Apply(manifest))
                .await
                .map(drop),
            Action::Delete(name, uid) => {
                let only_this_one =
                    DeleteParams::default().preconditions(Preconditions { uid: Some(uid), resource_version: None });
                name.api(api).delete(&name.name, &only_this_one).await.map(drop)
            }
            Action::Warn(name, uid, note) => {
                publish(&recorder, &name, &uid, ResourceEvent { is_warning: true, reason: "CannotCheck".into(), note })
                    .await;
                Ok(())
            }
        }
    };
    match timeout(API_TIMEOUT, write).await {
        Ok(Ok(())) => None,
        Ok(Err(kube::Error::Api(refusal))) if [404, 409].contains(&refusal.code) => None,
        Ok(Err(error)) => Some(root_cause(&error)),
        Err(_) => Some("the API server did not answer in time".into()),
    }
}
