//! Carries out tenants' requests in the background, within the limits of each namespace.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use tokio::task::JoinSet;

use super::{AcknowledgeDecision, Answers, decide_acknowledgement, decide_withdrawal};
use crate::{
    client::{Client, ControlError},
    engine::{incidents::IncidentAction, probe_budget::RateLimit, state::RefusalKind},
    model::{
        Invalid,
        text::{format_timestamp, printable},
    },
    operator::{
        error::SyncError,
        key::ResourceKey,
        namespace_queue::{NamespaceQueue, WorkLimit},
        resource::Resource,
        states::ItemStates,
    },
    protocol::{
        control::{ActOnIncidents, PROBE_CHECK_TIMEOUT, ProbeCheck, TestAlert},
        incidents::IncidentTarget,
    },
    resources::{
        annotations::parse_acknowledgement,
        crd::{AcknowledgeAnswer, CheckState, ProbeAnswer, TestAnswer, UptimeCheckStatus},
    },
};

/// What a request asks for.
#[derive(Clone, Copy)]
enum Action {
    Probe,
    Acknowledge,
    Test,
}

impl Action {
    const ALL: [Self; 3] = [Self::Probe, Self::Acknowledge, Self::Test];

    /// The queue for the action, with its limits for one namespace and for all.
    fn queue(self) -> NamespaceQueue {
        let limit = |millis, burst, max_running| WorkLimit {
            rate: RateLimit { spacing: Duration::from_millis(millis), burst },
            max_running,
        };
        match self {
            Self::Probe => NamespaceQueue::new(limit(1000, 10, 8), limit(200, 50, 128)),
            Self::Acknowledge => NamespaceQueue::new(limit(200, 100, 4), limit(50, 200, 16)),
            Self::Test => NamespaceQueue::new(limit(10_000, 5, 1), limit(1000, 20, 1)),
        }
    }
}

/// The result of a request.
enum RequestResult {
    Probe(ProbeAnswer),
    Acknowledge(AcknowledgeAnswer),
    /// The daemon could not commit the acknowledgement, so it is tried again.
    AcknowledgeLater,
    Test(TestAnswer),
}

/// What has been done for one resource in this term.
struct Progress {
    uid: String,
    answers: Answers,
    /// Whether the test that `answers` names as running is being sent.
    is_sending_test: bool,
}

/// Answers the requests of all resources.
pub struct Responder {
    daemon: Client,
    /// By [`Action`].
    queues: [NamespaceQueue; 3],
    progress: HashMap<ResourceKey, Progress>,
    /// Each ends with its resource, the uid of that, and the answer.
    tasks: JoinSet<(ResourceKey, String, RequestResult)>,
}

impl Responder {
    pub fn new(daemon: Client) -> Self {
        Self { daemon, queues: Action::ALL.map(Action::queue), progress: HashMap::new(), tasks: JoinSet::new() }
    }

    /// The answers that the resource's status should have.
    pub fn answers(&self, resource: &Resource) -> Answers {
        if let Some(progress) = self.progress.get(&resource.key).filter(|progress| progress.uid == resource.uid) {
            return progress.answers.clone();
        }
        let mut answers: Answers = resource.status();
        if let Some(id) = answers.running_test_request.take() {
            let message = "the master changed during the test, so it may or may not have been sent";
            answers.last_test_request = Some(test_answer(id, resource.generation, Err(message.into())));
        }
        answers
    }

    /// Queues what the resource asks for. Call it whenever its annotations or its status may have changed.
    pub fn review(&mut self, resource: &Resource) {
        self.send_test_once_recorded(resource);
        if resource.requests == Default::default() {
            return;
        }
        let answers = self.answers(resource);
        let open = resource.requests.without_answer(&answers);
        let wants_test = open.test.is_some() && answers.running_test_request.is_none();
        for (queue, is_wanted) in
            self.queues.iter_mut().zip([open.probe.is_some(), open.acknowledge.is_some(), wants_test])
        {
            if is_wanted {
                queue.push(&resource.key);
            }
        }
    }

    /// Starts the requests that the limits allow, and returns the resources whose status must be written first.
    ///
    /// `synced` gives a resource and why its spec is not applied, unless its latest spec has not been synced yet.
    pub fn start_due<'a>(
        &mut self,
        now: Instant,
        states: &ItemStates,
        synced: impl Fn(&ResourceKey) -> Option<(&'a Resource, Option<&'a SyncError>)>,
    ) -> Vec<ResourceKey> {
        let mut changed = Vec::new();
        for action in Action::ALL {
            while let Some(key) = self.queues[action as usize].pop(now) {
                let is_running = synced(&key).is_some_and(|(resource, error)| match action {
                    Action::Probe => self.start_probe(resource, error),
                    Action::Acknowledge => self.start_acknowledgement(resource, states),
                    Action::Test => self.record_test(resource, error),
                });
                if !is_running {
                    self.queues[action as usize].finish(&key);
                    changed.push(key);
                }
            }
        }
        changed
    }

    /// Waits for an answer, and returns its resource. Cancel safe.
    pub async fn answered(&mut self) -> ResourceKey {
        let Some(Ok((key, uid, answer))) = self.tasks.join_next().await else { return std::future::pending().await };
        match answer {
            RequestResult::Probe(_) => self.queues[Action::Probe as usize].finish(&key),
            RequestResult::Acknowledge(_) | RequestResult::AcknowledgeLater => {
                self.queues[Action::Acknowledge as usize].finish(&key)
            }
            RequestResult::Test(_) => {}
        }
        if let Some(progress) = self.progress.get_mut(&key).filter(|progress| progress.uid == uid) {
            match answer {
                RequestResult::Probe(answer) => progress.answers.last_probe_request = Some(answer),
                RequestResult::Acknowledge(answer) => progress.answers.last_acknowledge_request = Some(answer),
                RequestResult::AcknowledgeLater => {}
                RequestResult::Test(answer) => {
                    progress.answers.last_test_request = Some(answer);
                    progress.answers.running_test_request = None;
                    progress.is_sending_test = false;
                }
            }
        }
        key
    }

    /// Forgets the resources for which `exists` is false.
    pub fn retain(&mut self, exists: impl Fn(&ResourceKey) -> bool) {
        self.progress.retain(|key, _| exists(key));
    }

    /// Starts a round of probes, if one is asked for, and returns whether it did.
    fn start_probe(&mut self, resource: &Resource, error: Option<&SyncError>) -> bool {
        let Some(id) = resource.requests.without_answer(&self.answers(resource)).probe else { return false };
        let call = ProbeCheck { reference: resource.key.item_name() };
        let daemon = self.daemon.with_timeout(PROBE_CHECK_TIMEOUT);
        // Refuse if the spec is not applied, because the probe would test the last good version instead.
        let refusal = error.map(not_applied);
        self.spawn(resource, async move {
            let round = match refusal {
                Some(refusal) => Err(refusal),
                None => daemon.call(call).await.map_err(|error| error.to_string()),
            };
            let (state, message) = match round {
                Ok(round) => (CheckState::of(round.state), round.count.to_string()),
                Err(message) => (CheckState::Unknown, message),
            };
            RequestResult::Probe(ProbeAnswer { id, state, time: format_timestamp(Timestamp::now()), message })
        });
        true
    }

    /// Starts an acknowledgement, if one is asked for, and returns whether it did.
    fn start_acknowledgement(&mut self, resource: &Resource, states: &ItemStates) -> bool {
        let Some(id) = resource.requests.without_answer(&self.answers(resource)).acknowledge else { return false };
        let open = states.checks.get(&resource.key).and_then(|check| check.incidents.open.as_ref());
        let shown = resource.status::<UptimeCheckStatus>().incident;
        let set_at = resource.requests.acknowledge_set_at;
        let action = action_of(&id);
        let withdraws = action == Ok(IncidentAction::Unacknowledge);
        let decision = if withdraws {
            let shown = shown.filter(|shown| open.is_some_and(|open| open.id.to_string() == shown.id));
            decide_withdrawal(open, shown.as_ref().map(|incident| incident.acknowledgement.as_str()), set_at)
        } else {
            decide_acknowledgement(open, shown.as_ref().map(|incident| incident.id.as_str()), set_at)
        };
        let daemon = self.daemon.clone();
        let user = format!("an editor of {}", resource.key.namespace);
        self.spawn(resource, async move {
            let result = match (action, decision) {
                (Err(invalid), _) => Err(invalid.to_string()),
                (_, AcknowledgeDecision::Refuse(message)) => Err(message),
                (_, AcknowledgeDecision::AlreadyDone(incident)) => Ok(incident),
                (Ok(action), AcknowledgeDecision::CarryOut(incident)) => {
                    let target = IncidentTarget::One(incident.to_string());
                    match daemon.call(ActOnIncidents { target, action, user }).await {
                        Ok(_) => Ok(incident),
                        Err(ControlError::Refused(refusal)) if refusal.kind != RefusalKind::Unavailable => {
                            Err(refusal.message)
                        }
                        Err(_) => return RequestResult::AcknowledgeLater,
                    }
                }
            };
            let (acknowledged, withdrawn) = (result.is_ok() && !withdraws, result.is_ok() && withdraws);
            let message = match result {
                Ok(incident) if withdraws => format!("no acknowledgement is left on incident {incident}"),
                Ok(incident) => format!("acknowledged incident {incident}"),
                Err(message) => message,
            };
            RequestResult::Acknowledge(AcknowledgeAnswer { id, acknowledged, withdrawn, message })
        });
        true
    }

    /// Puts a test that is asked for into the status. It is sent once that is written, so nothing runs yet.
    fn record_test(&mut self, resource: &Resource, error: Option<&SyncError>) -> bool {
        let answers = &mut self.progress_of(resource).answers;
        if let Some(id) = resource.requests.without_answer(answers).test {
            match error {
                Some(error) => {
                    answers.last_test_request = Some(test_answer(id, resource.generation, Err(not_applied(error))))
                }
                None => answers.running_test_request = Some(id),
            }
        }
        false
    }

    fn send_test_once_recorded(&mut self, resource: &Resource) {
        let Some(progress) = self.progress.get_mut(&resource.key) else { return };
        let Some(id) = progress.answers.running_test_request.clone() else { return };
        let is_recorded = resource.status::<Answers>().running_test_request.as_ref() == Some(&id);
        if !is_recorded || progress.is_sending_test || progress.uid != resource.uid {
            return;
        }
        progress.is_sending_test = true;
        let call = TestAlert { reference: resource.key.item_name() };
        let daemon = self.daemon.with_long_timeout();
        let generation = resource.generation;
        self.spawn(resource, async move {
            RequestResult::Test(test_answer(id, generation, daemon.call(call).await.map_err(|error| error.to_string())))
        });
    }

    fn spawn(&mut self, resource: &Resource, work: impl Future<Output = RequestResult> + Send + 'static) {
        let uid = self.progress_of(resource).uid.clone();
        let key = resource.key.clone();
        self.tasks.spawn(async move { (key, uid, work.await) });
    }

    fn progress_of(&mut self, resource: &Resource) -> &mut Progress {
        let fresh = Progress { uid: resource.uid.clone(), answers: self.answers(resource), is_sending_test: false };
        if self.progress.get(&resource.key).is_some_and(|progress| progress.uid != resource.uid) {
            self.progress.remove(&resource.key);
        }
        self.progress.entry(resource.key.clone()).or_insert(fresh)
    }
}

/// What a value of the annotation asks for. A duration of zero takes an acknowledgement back.
fn action_of(value: &str) -> Result<IncidentAction, Invalid> {
    Ok(match parse_acknowledgement(&printable(value))? {
        (Some(duration), _) if duration.0.is_zero() => IncidentAction::Unacknowledge,
        (duration, note) => IncidentAction::Acknowledge { duration, note: note.to_owned() },
    })
}

fn test_answer(id: String, observed_generation: i64, result: Result<(), String>) -> TestAnswer {
    let delivered = result.is_ok();
    let message = result.err().unwrap_or_else(|| "the test notification was delivered".into());
    TestAnswer { id, delivered, message, observed_generation }
}

fn not_applied(error: &SyncError) -> String {
    let (SyncError::Invalid(message) | SyncError::Waiting { message, .. }) = error;
    format!("the spec is not applied: {message}")
}
