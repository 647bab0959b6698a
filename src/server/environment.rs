//! The real world, as the cluster code sees it.

use std::{sync::Arc, time::Instant};

use anyhow::Result;
use futures_util::future::BoxFuture;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::settings::DataDir;
use crate::{
    cluster::{Environment, storage::DiskMonitor},
    engine::{membership::DiskLevel, outbox::SendResult},
    model::{Alert, Check, OperatorHealth},
    net::{Dns, max_concurrent_probes},
    notify::{Message, Notifier},
    os::{files, random, threads::RuntimeThread},
    prober::{Runner, runner},
};

pub struct RealEnvironment {
    pub disk_gauge: DiskMonitor,
    dns: Arc<Dns>,
    pub notifier: Notifier,
    threads: Vec<RuntimeThread>,
    pub max_probes: usize,
    pub operator_report: Mutex<Option<(Instant, OperatorHealth)>>,
}

impl RealEnvironment {
    pub fn new(dir: DataDir, dns: Dns) -> Result<Self> {
        // One for every two cores, since more would only thin out the batches.
        let count = std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 4));
        let threads = (0..count).map(|_| RuntimeThread::start("probes")).collect::<Result<_, _>>()?;
        let stored = vec![dir.store_file(), files::with_suffix(&dir.store_file(), "-wal"), dir.latency_file()];
        Ok(Self {
            disk_gauge: DiskMonitor::start(dir.path().to_owned(), stored)?,
            notifier: Notifier::new(dns.with_stale_fallback())?,
            dns: dns.without_stale_fallback().into(),
            threads,
            max_probes: max_concurrent_probes(),
            operator_report: Mutex::default(),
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
        self.disk_gauge.usage().level
    }

    fn operator_report(&self) -> Option<(Instant, OperatorHealth)> {
        self.operator_report.lock().clone()
    }

    fn probe_runtimes(&self) -> Vec<Handle> {
        self.threads.iter().map(|thread| thread.runtime.clone()).collect()
    }

    fn prepare_probe(&self, check: Arc<Check>) -> Runner {
        runner(check, self.dns.clone())
    }

    fn send(&self, alert: Arc<Alert>, letter: Message) -> BoxFuture<'static, SendResult> {
        Box::pin(self.notifier.clone().send(alert, letter))
    }
}
