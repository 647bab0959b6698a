//! The real clock, disk, probes and channels behind the cluster's [`Environment`] trait.

use std::{sync::Arc, time::Instant};

use anyhow::Result;
use futures_util::future::BoxFuture;
use jiff::Timestamp;
use tokio::runtime::Handle;

use super::{
    operator_reports::OperatorReports,
    settings::{DataDir, Settings},
};
use crate::{
    cluster::{Environment, storage::DiskMonitor},
    engine::{membership::DiskLevel, outbox::SendResult},
    model::{Alert, Check, NodeId, OperatorHealth},
    net::{Dns, max_concurrent_probes},
    notify::{Message, Notifier},
    os::{files, random, threads::RuntimeThread},
    prober::{Runner, runner},
};

const MAX_PROBE_THREADS: usize = 4;

/// The environment of a member in production. The simulation has its own.
pub struct RealEnvironment {
    pub disk: Arc<DiskMonitor>,
    pub notifier: Notifier,
    /// How many probes may run at once within the limit on open files.
    pub max_probes: usize,
    node_id: NodeId,
    probe_dns: Arc<Dns>,
    keeps_error_bodies: bool,
    probe_threads: Vec<RuntimeThread>,
    operator: OperatorReports,
}

impl RealEnvironment {
    /// Starts the probe threads and the disk monitor.
    pub fn start(dir: &DataDir, dns: Dns, settings: &Settings, operator: OperatorReports) -> Result<Self> {
        // One thread for every two cores: more would only make the batches smaller.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let thread_count = (cores / 2).clamp(1, MAX_PROBE_THREADS);
        let probe_threads = (0..thread_count).map(|_| RuntimeThread::start("probes")).collect::<Result<_, _>>()?;
        let databases = vec![dir.store_file(), files::with_suffix(&dir.store_file(), "-wal"), dir.latency_file()];
        Ok(Self {
            disk: Arc::new(DiskMonitor::start(dir.path().to_owned(), databases)?),
            notifier: Notifier::new(dns.with_stale_fallback())?,
            max_probes: max_concurrent_probes(),
            probe_dns: Arc::new(dns.without_stale_fallback()),
            node_id: settings.node_id.clone(),
            keeps_error_bodies: settings.error_bodies,
            probe_threads,
            operator,
        })
    }
}

impl Environment for RealEnvironment {
    fn wall_clock(&self) -> Timestamp {
        Timestamp::now()
    }

    fn random(&self) -> u64 {
        random::number()
    }

    fn disk_level(&self) -> DiskLevel {
        self.disk.usage().level
    }

    fn operator_report(&self) -> Option<(Instant, OperatorHealth)> {
        self.operator.health()
    }

    fn probe_runtimes(&self) -> Vec<Handle> {
        self.probe_threads.iter().map(|thread| thread.runtime.clone()).collect()
    }

    fn prepare_probe(&self, check: Arc<Check>) -> Runner {
        runner(check, &self.node_id, self.probe_dns.clone(), self.keeps_error_bodies)
    }

    fn send(&self, alert: Arc<Alert>, message: Message) -> BoxFuture<'static, SendResult> {
        Box::pin(self.notifier.clone().send(alert, message))
    }
}
