//! Threads that do nothing but probe.
//!
//! A probe that begins and ends on one thread wakes no other, which halves its cost. And however many probes there are,
//! no heartbeat queues behind them.

use std::io;

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::{CancellationToken, DropGuard};

/// They end when this is dropped.
pub struct ProbeThreads {
    pub handles: Vec<Handle>,
    _stop: DropGuard,
}

impl ProbeThreads {
    /// One for every two cores, since more would only thin out the batches.
    pub fn start() -> io::Result<Self> {
        let stop = CancellationToken::new();
        let start_one = |_| {
            let (runtime, stop) = (Builder::new_current_thread().enable_all().build()?, stop.clone());
            let handle = runtime.handle().clone();
            std::thread::Builder::new().name("probes".into()).spawn(move || runtime.block_on(stop.cancelled()))?;
            Ok(handle)
        };
        let count = std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 4));
        Ok(Self { handles: (0..count).map(start_one).collect::<io::Result<_>>()?, _stop: stop.drop_guard() })
    }
}
