//! The real world, as the cluster code sees it.

use std::{sync::Arc, time::Instant};

use anyhow::Result;
use futures_util::future::BoxFuture;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::settings::DataDir;
use crate::{
    cluster::{World, storage::DiskGauge},
    engine::{membership::DiskLevel, outbox::Sent},
    model::{Alert, Check, OperatorHealth},
    net::{Dns, most_probes},
    notify::{Letter, Notifier},
    os::{files, random, threads::Thread},
    prober::{Runner, runner},
};

pub struct Host {
    pub disk_gauge: DiskGauge,
    dns: Arc<Dns>,
    pub notifier: Notifier,
    threads: Vec<Thread>,
    pub most_probes: usize,
    pub operator_report: Mutex<Option<(Instant, OperatorHealth)>>,
}

impl Host {
    pub fn new(dir: DataDir, dns: Dns) -> Result<Self> {
        // One for every two cores, since more would only thin out the batches.
        let count = std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 4));
        let threads = (0..count).map(|_| Thread::start("probes")).collect::<Result<_, _>>()?;
        let stored = vec![dir.store(), files::with_suffix(&dir.store(), "-wal"), dir.latency_file()];
        Ok(Self {
            disk_gauge: DiskGauge::start(dir.path().to_owned(), stored)?,
            notifier: Notifier::new(dns.remembering())?,
            dns: dns.forgetful().into(),
            threads,
            most_probes: most_probes(),
            operator_report: Mutex::default(),
        })
    }
}

impl World for Host {
    fn wall_clock(&self) -> Timestamp {
        Timestamp::now()
    }

    fn random(&self) -> u64 {
        random::number()
    }

    fn disk(&self) -> DiskLevel {
        self.disk_gauge.usage().level
    }

    fn operator_report(&self) -> Option<(Instant, OperatorHealth)> {
        self.operator_report.lock().clone()
    }

    fn probe_lanes(&self) -> Vec<Handle> {
        self.threads.iter().map(|thread| thread.runtime.clone()).collect()
    }

    fn prepare(&self, check: Arc<Check>) -> Runner {
        runner(check, self.dns.clone())
    }

    fn send(&self, alert: Arc<Alert>, letter: Letter) -> BoxFuture<'static, Sent> {
        Box::pin(self.notifier.clone().send(alert, letter))
    }
}
