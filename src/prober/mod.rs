//! Runs probes when the schedule or the leader asks for them, a bounded number at a time.
//!
//! Voters and probe nodes both use it. A node splits its checks into shards, and runs one [`Prober`] for each.
//!
//! ```text
//! schedule ────────────┐
//! confirmation rounds ─┼─→ Prober ─→ canary gate ─→ result buffer ─→ batches for the leader
//! urgent canaries ─────┘
//! ```
//!
//! The schedule belongs to the prober. The other stages are shared by all shards, in [`ProbeQueues`].

mod assigned;
mod canary;
mod lag;
mod queues;
mod result_buffer;
mod task;
#[cfg(test)]
mod tests;

use std::{net::SocketAddr, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};

#[cfg(test)]
pub use self::result_buffer::ResultBatch;
pub use self::{
    assigned::{AssignedProber, Assignment},
    queues::ProbeQueues,
    task::Prober,
};
use crate::{
    model::{Check, NodeId, ProbeResult},
    net::Dns,
    probe::Probe,
};

/// A function that probes one check once, given the cluster's DNS resolvers.
pub type Runner = Box<dyn Fn(Arc<[SocketAddr]>) -> BoxFuture<'static, ProbeResult> + Send + Sync>;

/// A function that builds the [`Runner`] of a check. Tests and the simulation supply their own.
type RunnerFactory = Box<dyn Fn(Arc<Check>) -> Runner + Send + Sync>;

/// The [`Runner`] that probes a check's real target. It abstains if the probe cannot be set up.
pub fn runner(check: Arc<Check>, node: &NodeId, dns: Arc<Dns>, keeps_error_bodies: bool) -> Runner {
    let probe = Probe::new(check).map(|probe| Arc::new(probe.on_node(node).with_error_bodies(keeps_error_bodies)));
    Box::new(move |resolvers| match probe.clone() {
        Ok(probe) => {
            let dns = dns.clone();
            async move { probe.run(&dns, &resolvers).await }.boxed()
        }
        Err(error) => std::future::ready(ProbeResult::abstain(error)).boxed(),
    })
}
