//! Threads that each run a runtime of their own.
//!
//! Work that begins and ends on one thread wakes no other, which halves the cost of a probe and of a heartbeat. And
//! neither a flood of probes nor a listing of 100,000 checks can hold up the cluster, which has the main thread.

use std::io;

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::{CancellationToken, DropGuard};

/// It ends when this is dropped.
pub struct RuntimeThread {
    pub runtime: Handle,
    _stop: DropGuard,
}

impl RuntimeThread {
    pub fn start(name: &str) -> io::Result<Self> {
        let (runtime, stop) = (Builder::new_current_thread().enable_all().build()?, CancellationToken::new());
        let thread = Self { runtime: runtime.handle().clone(), _stop: stop.clone().drop_guard() };
        std::thread::Builder::new().name(name.into()).spawn(move || runtime.block_on(stop.cancelled()))?;
        Ok(thread)
    }

    /// For work that never ends. A panic in it becomes the error.
    pub async fn run(name: &str, work: impl Future<Output: Send> + Send + 'static) -> io::Error {
        match Self::start(name) {
            Ok(thread) => {
                io::Error::other(format!("the thread {name} ended: {:?}", thread.runtime.spawn(work).await.err()))
            }
            Err(why) => why,
        }
    }
}

/// Gives the thread that runs `work` about a tenth of the share of any other, whenever they compete for a core.
pub async fn at_low_priority<T>(work: impl Future<Output = T>) -> T {
    // On Linux, this concerns the calling thread alone.
    let _ = rustix::process::nice(10);
    work.await
}
