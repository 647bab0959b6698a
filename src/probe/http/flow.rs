//! Runs the steps of a flow in turn, and gives one result that names the first step that failed.
//!
//! A flow applies the probe's deadline itself, because its clean-up steps must still run after that has passed.

use http::{HeaderMap, Response};
use tokio::time::{Instant, timeout_at};
use url::Url;

use super::{
    body,
    client::{Client, FinalResponse, MAX_TEXT_BYTES},
    error_body::ErrorBody,
    mismatch, verify_head, verify_response,
};
use crate::{
    model::{
        BodyLength, BodySearch, NodeId, PreparedStep, Reason, Step, StepResult, StepState, Variables, text::comma_list,
        url_secrets,
    },
    net::NetError,
    os::random,
    probe::{
        Probe,
        attempt::{Attempt, Phase, micros},
        exchange::Body,
        verify_latency,
    },
};

/// Runs the flow of `probe` as `node`, and records each step in `attempt`.
pub async fn run(attempt: &Attempt, probe: &Probe, node: &NodeId, deadline: Instant) -> Result<(), NetError> {
    let spec = probe.check.spec.http();
    let target = probe.check.target_url()?;
    for value in spec.options.variables.values() {
        attempt.hide(value.expose());
    }
    let variables = Variables::new(spec, node.as_str(), &random::uuid());
    let shared = spec.shared_by_steps(&variables)?;
    let mut client = Client::new(&shared, &probe.tls, &target);
    let authorized = timeout_at(deadline, client.authorize(attempt, probe)).await;
    authorized.unwrap_or_else(|_| Err(attempt.timeout_error(probe.check.timeout)))?;
    Flow { probe, client, variables, deadline, has_failed: false }.run(attempt).await
}

/// One run of a flow.
struct Flow<'a> {
    probe: &'a Probe,
    client: Client<'a>,
    variables: Variables,
    deadline: Instant,
    /// Whether an earlier step has failed, so that only clean-up is left.
    has_failed: bool,
}

impl Flow<'_> {
    async fn run(mut self, attempt: &Attempt) -> Result<(), NetError> {
        let mut steps = self.probe.check.steps().iter().enumerate();
        let mut failure = None;
        for (index, step) in steps.by_ref() {
            let (result, error) = self.run_step(attempt, index, step).await;
            if let Some(error) = error {
                failure = Some(NetError { detail: format!("step {}: {error}", result.name), ..error });
            }
            attempt.record_step(result);
            if failure.is_some() {
                break;
            }
        }
        let Some(failure) = failure else { return Ok(()) };

        // The timings, the address and the error body stay those of the failure.
        self.has_failed = true;
        attempt.stop_timing();
        let cleanup = attempt.fork();
        for (index, step) in steps {
            let skipped = |detail| StepResult { name: step.label(index), detail, ..StepResult::default() };
            attempt.record_step(match step.missing_variable(&self.variables) {
                _ if !step.always => skipped(String::new()),
                Some((_, name)) => skipped(format!("$({name}) was not captured")),
                None => self.run_step(&cleanup, index, step).await.0,
            });
        }
        Err(failure)
    }

    /// Runs one step within its deadline, and returns its result with its error.
    async fn run_step(&mut self, attempt: &Attempt, index: usize, step: &Step) -> (StepResult, Option<NetError>) {
        let timeout = self.probe.check.timeout;
        let started = Instant::now();
        let mut status = None;
        let error = match timeout_at(self.deadline_of(step), self.exchange(attempt, step, &mut status)).await {
            Ok(Ok(())) if !self.has_failed && step.always && Instant::now() > self.deadline => {
                Some(NetError::new(Reason::Timeout, format_args!("it ended after the timeout of {timeout}")))
            }
            Ok(result) => result.err(),
            Err(_) => Some(attempt.timeout_error(timeout)),
        };
        let result = StepResult {
            name: step.label(index),
            state: if error.is_some() { StepState::Failed } else { StepState::Passed },
            status,
            detail: error.as_ref().map(|error| self.probe.redact(attempt.mask(&error.detail))).unwrap_or_default(),
            total_us: micros(started.elapsed()).max(1),
        };
        (result, error)
    }

    /// Each clean-up step has its own share of the time after the deadline, so one that hangs does not stop the next.
    fn deadline_of(&self, step: &Step) -> Instant {
        if !step.always {
            return self.deadline;
        }
        let check = &self.probe.check;
        let cleanup_steps = check.steps().iter().filter(|step| step.always).count();
        self.deadline.max(Instant::now()) + check.cleanup_time() / cleanup_steps as u32
    }

    /// Sends a step's request, captures from the response, and verifies it. Sets `status` as soon as it is known.
    async fn exchange(&mut self, attempt: &Attempt, step: &Step, status: &mut Option<u16>) -> Result<(), NetError> {
        // The step was valid with sample values, so it is a value from the target that does not fit.
        let prepared = step.prepare(self.client.spec, self.client.target, &self.variables);
        let (started, max_latency) = (Instant::now(), step.max_latency);
        let step = prepared.map_err(|error| mismatch(error.to_string()))?;
        url_secrets(&step.url).iter().for_each(|secret| attempt.hide(secret));
        let FinalResponse { response, redirected_to } =
            self.client.send(attempt, &step.url, Some(&step.request)).await?;
        let url = redirected_to.as_ref().unwrap_or(&step.url);
        self.client.cookies.store(response.headers(), url);
        self.client.cookies.values().for_each(|value| attempt.hide(&value));
        let code = response.status().as_u16();
        *status = Some(code);
        // Reported last, so that clean-up still gets what the step captures.
        let is_in_time = verify_latency(started.elapsed(), max_latency);

        // Nothing is captured from an error response. An id in it, as in a conflict, may be someone else's, and
        // clean-up must not delete that.
        let is_error = code >= 400 && !step.request.expect_status.contains(code);
        if !step.captures.is_empty() && !is_error {
            return self.capture_and_verify(attempt, &step, url, response).await.and(is_in_time);
        }
        let keeps_body = code >= 400 && self.probe.keeps_error_bodies && !self.has_failed;
        let error_body =
            ErrorBody { attempt, probe: self.probe, spec: self.client.spec, url, cookies: &self.client.cookies };
        let statuses = &step.request.expect_status;
        let expectations = step.expectations.as_ref();
        verify_response(attempt, self.probe, statuses, expectations, response, keeps_body.then_some(error_body))
            .await?;
        is_in_time
    }

    /// Captures come first: clean-up needs them if an assertion fails, and its message must not quote them.
    async fn capture_and_verify(
        &mut self,
        attempt: &Attempt,
        step: &PreparedStep,
        url: &Url,
        response: Response<Body>,
    ) -> Result<(), NetError> {
        let expectations = step.expectations.as_ref();
        let body_expectations = expectations.filter(|expectations| expectations.needs_body());
        let status = response.status();
        let headers = response.headers().clone();
        let from_head = self.capture(attempt, step, url, &headers, None);

        let mut text = Ok(String::new());
        let mut from_body = Ok(());
        if body_expectations.is_some() || step.captures.iter().any(|capture| capture.needs_body()) {
            attempt.enter(Phase::Body);
            text = body::read_text(response, MAX_TEXT_BYTES).await;
            if let Ok(text) = &text {
                from_body = self.capture(attempt, step, url, &headers, Some(text));
            }
        }

        verify_head(attempt, self.probe, &step.request.expect_status, expectations, status, &headers)?;
        let text = text?;
        if let Some(expectations) = body_expectations {
            let mut search = BodySearch::new(expectations, BodyLength::Known);
            search.feed(&text);
            search.finish(true, |found| self.probe.redact_found(attempt, found)).map_err(mismatch)?;
        }
        from_head.and(from_body)
    }

    /// Sets the variables that come from the body if there is a `text`, and else those that come from the head.
    ///
    /// It sets all that it finds, and fails for the first that it does not.
    fn capture(
        &mut self,
        attempt: &Attempt,
        step: &PreparedStep,
        url: &Url,
        headers: &HeaderMap,
        text: Option<&str>,
    ) -> Result<(), NetError> {
        let mut result = Ok(());
        for capture in step.captures.iter().filter(|capture| capture.needs_body() == text.is_some()) {
            match capture.find(headers, |name| self.client.cookies.value(url, name), text.unwrap_or_default()) {
                Ok(value) => {
                    attempt.hide(&value.text);
                    self.variables.set(&capture.name, value.captured_at(&step.url, url));
                }
                Err(detail) => result = result.and(Err(mismatch(detail))),
            }
        }
        result
    }
}

/// How long each step that ran took, as in `create: 12ms, read: 1003ms`.
pub fn describe_timings(steps: &[StepResult]) -> String {
    let ran = steps.iter().filter(|step| step.state != StepState::Skipped);
    comma_list(ran.map(|step| format!("{}: {}ms", step.name, step.total_us.div_ceil(1000))))
}
