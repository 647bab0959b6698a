//! Threads that each run their own single-threaded tokio runtime, and threads for blocking work.
//!
//! Work that starts and ends on one thread wakes no other, which halves the cost of a probe and of a heartbeat. It also
//! isolates the cluster, which runs on the main thread, from a flood of probes or a listing of 100,000 checks.

use std::io;

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::{CancellationToken, DropGuard};

/// A thread that drives a runtime until this handle is dropped.
pub struct RuntimeThread {
    pub runtime: Handle,
    _stop: DropGuard,
}

impl RuntimeThread {
    pub fn start(name: &str) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let stop = CancellationToken::new();
        let thread = Self { runtime: runtime.handle().clone(), _stop: stop.clone().drop_guard() };
        std::thread::Builder::new().name(name.into()).spawn(move || runtime.block_on(stop.cancelled()))?;
        Ok(thread)
    }

    /// Runs `work`, which should never end, on a new thread. Returns an error if it does end or panic.
    pub async fn run(name: &str, work: impl Future<Output: Send> + Send + 'static) -> io::Error {
        let thread = match Self::start(name) {
            Ok(thread) => thread,
            Err(error) => return error,
        };
        let panic = thread.runtime.spawn(work).await.err();
        io::Error::other(format!("the thread {name} ended: {panic:?}"))
    }
}

/// Lowers the priority of the thread that runs `work`, to about a tenth of another's share of a contended core.
pub async fn at_low_priority<T>(work: impl Future<Output = T>) -> T {
    // On Linux, this affects only the calling thread.
    let _ = rustix::process::nice(10);
    work.await
}

/// Runs `work` on a thread that may block, and propagates its panic.
pub async fn run_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let error = match tokio::task::spawn_blocking(work).await {
        Ok(result) => return result,
        Err(error) => error,
    };
    match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this future too.
        Err(_) => std::future::pending().await,
    }
}
