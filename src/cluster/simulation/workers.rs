//! Simulated probe nodes that share checks. They run the real prober, all on one paused runtime.
//!
//! The targets of their checks must end in the checks' names.

use std::{sync::Arc, time::Duration};

use tokio::{runtime::Runtime, sync::watch, task::JoinHandle};

use super::{STEP, Sim, environment::SimEnvironment, millis, paused_runtime, reporters::take_result, seconds};
use crate::{
    cluster::Environment,
    engine::state::Refusal,
    fixtures::node,
    model::{Check, Location, Release},
    os::clock,
    prober::{AssignedProber, Assignment, ProbeQueues, ResultBatch},
    protocol::probe_node::{MAX_REPORTS_PER_SYNC, SyncRequest, SyncResponse},
};

/// In the record of probes, a worker is the host with its number plus this.
pub const FIRST_WORKER_HOST: usize = 1000;

pub struct Workers {
    /// By number. One that has been killed is `None`.
    all: Vec<Option<Worker>>,
    /// How many results they have sent.
    pub reports: usize,
    /// How many checks they have received.
    pub checks_received: usize,
    runtime: Runtime,
}

struct Worker {
    location: Location,
    queues: Arc<ProbeQueues>,
    assignment: watch::Sender<Assignment>,
    prober: JoinHandle<std::convert::Infallible>,
    last_call: Duration,
    call: Option<JoinHandle<Result<SyncResponse, Refusal>>>,
    /// The results in `call`.
    batch: Option<ResultBatch>,
}

impl Workers {
    pub fn new() -> Self {
        Self { all: Vec::new(), reports: 0, checks_received: 0, runtime: paused_runtime(0) }
    }
}

impl Sim {
    /// Starts a worker, and returns its number.
    pub(super) fn add_worker(&mut self, location: &str) -> usize {
        let workers = self.workers.get_or_insert_with(Workers::new);
        let number = workers.all.len();
        let _runtime = workers.runtime.enter();
        let env = SimEnvironment { host: FIRST_WORKER_HOST + number, world: self.world.clone() };
        let (queues, assignment) = (Arc::new(ProbeQueues::new(1)), watch::Sender::new(Assignment::none()));
        // A probe node does not get a check's name, which the simulated world knows it by.
        let prepare = move |check: Arc<Check>| {
            let name = check.target.rsplit('/').next().unwrap().into();
            env.prepare_probe(Check { name, ..Check::clone(&check) }.into())
        };
        let prober = AssignedProber::new(prepare, 1000, queues.clone(), assignment.subscribe());
        let (location, prober) = (location.parse().unwrap(), tokio::spawn(prober.run()));
        workers.all.push(Some(Worker {
            location,
            queues,
            assignment,
            prober,
            last_call: self.now,
            call: None,
            batch: None,
        }));
        number
    }

    pub(super) fn kill_worker(&mut self, number: usize) {
        self.stall_worker(number);
        self.workers.as_mut().unwrap().all[number] = None;
    }

    /// Stops a worker's probes, while it goes on calling the leader.
    pub(super) fn stall_worker(&mut self, number: usize) {
        self.workers.as_ref().unwrap().all[number].iter().for_each(|worker| worker.prober.abort());
    }

    pub(super) fn run_workers(&mut self) {
        let Some(mut workers) = self.workers.take() else { return };
        workers.runtime.block_on(async { tokio::time::sleep(STEP).await });
        let entered = workers.runtime.enter();
        for (number, worker) in workers.all.iter_mut().enumerate() {
            let Some(worker) = worker else { continue };
            let waited = self.now - worker.last_call;
            let response = take_result(&mut worker.call);
            // A call to a host that is paused or cut off times out.
            if let Some(batch) = worker.batch.take_if(|_| worker.call.is_none() || waited >= seconds(2)) {
                worker.queues.results.lock().finish_batch(batch, response.as_ref().map(|response| response.term));
            }
            if let Some(response) = response {
                workers.checks_received +=
                    response.share.iter().flat_map(|share| &share.parts).map(|part| part.checks.len()).sum::<usize>();
                Assignment::apply(&worker.assignment, response, &worker.queues);
            }

            let is_urgent =
                || worker.queues.results.lock().pending() > 0 || !worker.assignment.borrow().share.is_current();
            if worker.batch.is_none()
                && (waited >= seconds(1) || (waited >= millis(100) && is_urgent()))
                && let Some(host) = self.rng.pick(&self.active())
            {
                let batch = worker.queues.results.lock().take_batch(MAX_REPORTS_PER_SYNC);
                let assignment = worker.assignment.borrow();
                let request = SyncRequest {
                    node: node(&format!("w{number}")),
                    checks_hash: assignment.checks.as_ref().map(|assigned| assigned.hash),
                    reports: batch.reports(clock::now()),
                    release: Release::current(),
                    share: Some(assignment.share_request(None, &worker.queues)),
                };
                workers.reports += request.reports.len();
                let location = worker.location.clone();
                worker.call = Some(self.spawn(host, async |node| node.sync_probe_node(location, request).await));
                (worker.batch, worker.last_call) = (Some(batch), self.now);
            }
        }
        drop(entered);
        self.workers = Some(workers);
    }
}
