//! `kubectl qu probe`, `ack`, `unack` and `test`: each sets an annotation, and waits for its answer in the status.

use std::{io::Write, time::Duration};

use anyhow::{Result, ensure};
use clap::Args;
use jiff::Timestamp;
use k8s_openapi::api::authentication::v1::SelfSubjectReview;
use kube::{
    Api, ResourceExt,
    api::{Patch, PatchParams, PostParams},
};
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::{PROGRAM, QuResource, Tenant, resource_name};
use crate::{
    cli::{
        check_probe::{RETRY_DELAY, exit_status},
        output::Format,
    },
    engine::incidents::IncidentAction,
    model::{
        FAILURE_RATE_WORDS, Health, Period,
        text::{printable, shorten},
    },
    os::{clock, random},
    resources::{
        annotations::{ACKNOWLEDGE, PREFIX, PROBE_REQUESTED, TEST_REQUESTED, format_acknowledgement, request_id},
        crd::{AcknowledgeAnswer, CheckState, ProbeAnswer, UptimeAlert, UptimeCheck},
    },
};

const MAX_NOTE_CHARS: usize = 250;
const MAX_USER_CHARS: usize = 80;
/// How long `ack` and `unack` wait for the status to show what has succeeded.
const STATUS_WAIT: Duration = Duration::from_secs(5);

/// The arguments of `kubectl qu probe`.
#[derive(Args)]
pub struct Probe {
    #[arg(value_parser = resource_name)]
    check: String,
    /// Repeat the round every 2s until the check is up, for at most this long
    #[arg(long, value_name = "DURATION")]
    wait: Option<Period>,
    #[command(flatten)]
    format: Format,
}

/// The arguments of `kubectl qu ack`.
#[derive(Args)]
pub struct Ack {
    #[arg(value_parser = resource_name)]
    check: String,
    /// How long the acknowledgement lasts [default: until the check recovers or gets worse]
    #[arg(long = "for", value_name = "DURATION")]
    duration: Option<Period>,
    /// A note for the timeline, and for those who were notified
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
    #[command(flatten)]
    format: Format,
}

/// The arguments of `kubectl qu unack`.
#[derive(Args)]
pub struct Unack {
    #[arg(value_parser = resource_name)]
    check: String,
    #[command(flatten)]
    format: Format,
}

/// The arguments of `kubectl qu test`.
#[derive(Args)]
pub struct Test {
    #[arg(value_parser = resource_name)]
    alert: String,
    #[command(flatten)]
    format: Format,
}

impl Probe {
    pub async fn run(self, tenant: &Tenant) -> Result<()> {
        let deadline = clock::now() + self.wait.unwrap_or_default().0;
        let mut last_told = String::new();
        loop {
            let answer_in =
                |check: UptimeCheck| check.status?.last_probe_request.map(|answer| (answer.id.clone(), answer));
            let answer = ask(tenant, &self.check, (PROBE_REQUESTED, random::uuid()), answer_in).await?;
            let summary = self.summary(&answer);
            if answer.state == CheckState::Up || clock::now() >= deadline {
                self.format.print(&answer, |_| summary)?;
                if answer.state == CheckState::Up {
                    self.warn_of_partial_outage(tenant).await?;
                }
                return exit_status(match answer.state {
                    CheckState::Up => Health::Up,
                    CheckState::Degraded => Health::Degraded,
                    CheckState::Down => Health::Down,
                    CheckState::Unknown | CheckState::Suspended => Health::Unknown,
                });
            }
            if summary != last_told {
                writeln!(std::io::stderr(), "waiting: {summary}")?;
                last_told = summary;
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// While only some probes fail, a round that passes does not show that the fault is fixed.
    async fn warn_of_partial_outage(&self, tenant: &Tenant) -> Result<()> {
        let check: Option<UptimeCheck> = tenant.request(tenant.api().get(&self.check)).await.ok();
        if let Some(status) =
            check.and_then(|check| check.status).filter(|status| status.message.contains(FAILURE_RATE_WORDS))
        {
            writeln!(
                std::io::stderr(),
                "note: one round can pass by chance, and a partial outage is still open: {}",
                printable(&status.message)
            )?;
        }
        Ok(())
    }

    fn summary(&self, ProbeAnswer { state, message, .. }: &ProbeAnswer) -> String {
        match state {
            CheckState::Unknown => format!("cannot tell whether {} is up: {}", self.check, printable(message)),
            state => format!("{} is {}: {}", self.check, state.word(), printable(message)),
        }
    }
}

impl Ack {
    pub async fn run(self, tenant: &Tenant) -> Result<()> {
        let note = self.note.unwrap_or_default();
        ensure!(note.chars().count() <= MAX_NOTE_CHARS, "the note has more than {MAX_NOTE_CHARS} characters");
        IncidentAction::Acknowledge { duration: self.duration, note: note.clone() }.validate()?;
        let answer = set_acknowledgement(tenant, &self.check, self.duration, &note).await?;
        ensure!(answer.acknowledged, "{} was not acknowledged: {}", self.check, printable(&answer.message));
        self.format.print(&answer, |answer| format!("{} of {}", printable(&answer.message), self.check))
    }
}

impl Unack {
    pub async fn run(self, tenant: &Tenant) -> Result<()> {
        let answer = set_acknowledgement(tenant, &self.check, Some(Period::seconds(0)), "").await?;
        ensure!(
            answer.withdrawn,
            "cannot take back an acknowledgement of {}: {}",
            self.check,
            printable(&answer.message)
        );
        self.format.print(&answer, |answer| format!("{} of {}", printable(&answer.message), self.check))
    }
}

impl Test {
    pub async fn run(self, tenant: &Tenant) -> Result<()> {
        let answer_in = |alert: UptimeAlert| alert.status?.last_test_request.map(|answer| (answer.id.clone(), answer));
        let answer = ask(tenant, &self.alert, (TEST_REQUESTED, random::uuid()), answer_in).await?;
        ensure!(answer.delivered, "{}", printable(&answer.message));
        self.format.print(&answer, |_| format!("sent a test notification through {}", self.alert))
    }
}

/// Asks for an acknowledgement or, with a duration of zero, for its end.
async fn set_acknowledgement(
    tenant: &Tenant,
    check: &str,
    duration: Option<Period>,
    note: &str,
) -> Result<AcknowledgeAnswer> {
    // The operator cannot see who set an annotation, so the note names the user. The time makes each request's value
    // unique.
    let signature = format!("({}, {:.1})", user_name(tenant).await, Timestamp::now());
    let value = format_acknowledgement(duration, format!("{note} {signature}").trim_start());
    let answer_in =
        |check: UptimeCheck| check.status?.last_acknowledge_request.map(|answer| (answer.id.clone(), answer));
    let answer = ask(tenant, check, (ACKNOWLEDGE, value), answer_in).await?;
    if answer.acknowledged || answer.withdrawn {
        // The incident in the status follows a moment after the answer, and `explain` shows only that.
        let is_shown = |check: UptimeCheck| {
            check
                .status?
                .incident
                .is_none_or(|open| {
                    open.acknowledgement.contains(&signature) || (answer.withdrawn && !open.acknowledged)
                })
                .then_some(())
        };
        let _ = timeout(STATUS_WAIT, tenant.await_answer(check, is_shown)).await;
    }
    Ok(answer)
}

/// Sets an annotation, and waits for its answer. `answer_in` gives the latest answer in a resource, with its id.
async fn ask<T: QuResource, A>(
    tenant: &Tenant,
    name: &str,
    (annotation, value): (&str, String),
    answer_in: impl Fn(T) -> Option<(String, A)>,
) -> Result<A> {
    // With a manager for each annotation, the API server records when each was set.
    let params = PatchParams {
        field_manager: Some(format!("{PROGRAM}-{}", &annotation[PREFIX.len()..])),
        ..PatchParams::default()
    };
    let patch = Patch::Merge(json!({ "metadata": { "annotations": { annotation: value } } }));
    let before = answer_in(tenant.request(tenant.api::<T>().patch(name, &params, &patch)).await?).map(|(id, _)| id);
    let find = |resource: T| {
        // If someone else has asked since, only their request may be answered. It is later, so its answer will do.
        let latest = resource.annotations().get(annotation).map(|value| request_id(value));
        let (id, answer) = answer_in(resource)?;
        let is_later = latest.as_ref() == Some(&id) && before.as_ref() != Some(&id);
        (id == value || is_later).then_some(answer)
    };
    tenant.await_answer(name, find).await
}

async fn user_name(tenant: &Tenant) -> String {
    let reviews: Api<SelfSubjectReview> = Api::all(tenant.client.clone());
    let review = tenant.request(reviews.create(&PostParams::default(), &SelfSubjectReview::default())).await.ok();
    let name = review.and_then(|review| review.status?.user_info?.username);
    shorten(&name.unwrap_or_else(|| "kubectl".into()), MAX_USER_CHARS)
}
