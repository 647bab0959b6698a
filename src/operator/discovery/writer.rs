//! Carries out the actions that [`plan`](super::plan) gives, in the background and one batch at a time.

use std::collections::BTreeSet;

use futures_util::{StreamExt, stream};
use kube::{
    Client,
    api::{DeleteParams, Patch, PatchParams, Preconditions},
};
use tokio::{task::JoinSet, time::timeout};

use super::Action;
use crate::{
    model::text::root_cause,
    operator::{
        API_TIMEOUT,
        error::{API_TIMED_OUT, is_object_gone},
        events::{EventPublisher, ResourceEvent},
    },
};

const FIELD_MANAGER: &str = "quptime-discovery";
const MAX_CONCURRENT_WRITES: usize = 4;

/// Writes discovered checks, and warnings about their sources.
pub struct Discoverer {
    api: Client,
    events: EventPublisher,
    /// The batch that is running, if any. It ends with its first error.
    batch: JoinSet<Result<(), String>>,
    /// The source's uid and the message of each warning in the last plan, so that each is published only once.
    warnings: BTreeSet<(String, String)>,
    /// Whether a plan was dropped because a batch was still running.
    has_skipped_plan: bool,
    /// Why the last batch failed.
    last_error: Option<String>,
}

/// Why discovery must be planned again.
pub enum Replan {
    BatchFailed,
    PlanSkipped,
}

impl Discoverer {
    pub fn new(api: Client) -> Self {
        Self {
            events: EventPublisher::new(api.clone(), FIELD_MANAGER),
            api,
            batch: JoinSet::new(),
            warnings: BTreeSet::new(),
            has_skipped_plan: false,
            last_error: None,
        }
    }

    /// Starts a batch of actions. If one is running already, drops them, and asks for a new plan when that one ends.
    pub fn start(&mut self, mut actions: Vec<Action>) {
        if !self.batch.is_empty() {
            self.has_skipped_plan = true;
            return;
        }
        let published = std::mem::take(&mut self.warnings);
        actions.retain(|action| {
            let Action::Warn { uid, message, .. } = action else { return true };
            let warning = (uid.clone(), message.clone());
            self.warnings.insert(warning.clone()) && !published.contains(&warning)
        });
        if actions.is_empty() {
            self.last_error = None;
        } else {
            self.batch.spawn(run_batch(self.api.clone(), self.events.clone(), actions));
        }
    }

    /// The line for the operator's health report, if the last batch failed.
    pub fn problem(&self) -> Option<String> {
        let error = self.last_error.as_ref()?;
        Some(format!("the operator cannot write a discovered check: {error}"))
    }

    /// Waits until a batch ends in a way that calls for a new plan. Cancel safe.
    pub async fn wait_for_replan(&mut self) -> Replan {
        while let Some(Ok(result)) = self.batch.join_next().await {
            self.last_error = result.err();
            if self.last_error.is_some() {
                return Replan::BatchFailed;
            }
            if std::mem::take(&mut self.has_skipped_plan) {
                return Replan::PlanSkipped;
            }
        }
        std::future::pending().await
    }
}

/// Runs every action, even if some fail, and returns the first error.
async fn run_batch(api: Client, events: EventPublisher, actions: Vec<Action>) -> Result<(), String> {
    let writes = stream::iter(actions).map(move |action| run_action(api.clone(), events.clone(), action));
    let results: Vec<_> = writes.buffer_unordered(MAX_CONCURRENT_WRITES).collect().await;
    results.into_iter().collect()
}

async fn run_action(api: Client, events: EventPublisher, action: Action) -> Result<(), String> {
    match timeout(API_TIMEOUT, write(api, &events, action)).await {
        Ok(Ok(())) => Ok(()),
        Ok(Err(error)) if is_object_gone(&error) => Ok(()),
        Ok(Err(error)) => Err(root_cause(&error)),
        Err(_) => Err(API_TIMED_OUT.into()),
    }
}

async fn write(api: Client, events: &EventPublisher, action: Action) -> kube::Result<()> {
    match action {
        Action::Apply { check, manifest } => {
            let params = PatchParams::apply(FIELD_MANAGER).force();
            check.api(api).patch(&check.name, &params, &Patch::Apply(manifest)).await?;
        }
        Action::Delete { check, uid } => {
            let params =
                DeleteParams::default().preconditions(Preconditions { uid: Some(uid), resource_version: None });
            check.api(api).delete(&check.name, &params).await?;
        }
        Action::Warn { source, uid, reason, message } => {
            let event = ResourceEvent { is_warning: true, reason: reason.into(), message };
            events.publish(&source, &uid, event).await;
        }
    }
    Ok(())
}
