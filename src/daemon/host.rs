//! The real world, as the cluster code sees it.

use std::sync::Arc;

use anyhow::Result;
use futures_util::future::BoxFuture;
use jiff::Timestamp;
use tokio::runtime::Handle;

use crate::{
    cluster::World,
    members::DiskLevel,
    model::{Alert, Check, Outcome},
    net::{Dns, most_probes},
    notify::{Letter, Notifier},
    outbox::SendFailure,
    probe::probe,
    probing::ProbeThreads,
    random,
    settings::DataDir,
    storage::disk_level,
};

pub struct Host {
    dir: DataDir,
    dns: Dns,
    notifier: Notifier,
    threads: ProbeThreads,
    pub most_probes: usize,
}

impl Host {
    pub fn new(dir: DataDir, dns: Dns) -> Result<Self> {
        Ok(Self {
            dir,
            notifier: Notifier::new(dns.clone())?,
            dns,
            threads: ProbeThreads::start()?,
            most_probes: most_probes(),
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
        disk_level(self.dir.path())
    }

    fn probe_lanes(&self) -> Vec<Handle> {
        self.threads.handles.clone()
    }

    fn probe(&self, check: Arc<Check>) -> BoxFuture<'static, Outcome> {
        let dns = self.dns.clone();
        Box::pin(async move { probe(&check, &dns).await })
    }

    fn send(&self, alert: Arc<Alert>, letter: Letter) -> BoxFuture<'static, Result<(), SendFailure>> {
        Box::pin(self.notifier.clone().send(alert, letter))
    }
}
