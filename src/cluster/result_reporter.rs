//! Sends this node's probe results to the leader, in batches.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};

use super::{TICK, context::Context};
use crate::{
    engine::verdict::ResultReport,
    model::RaftId,
    os::clock,
    prober::ProbeQueues,
    protocol::peer::{Request, Response},
};

const MAX_BATCH_SIZE: usize = 2000;
/// How often results are sent when none of them differs from the one before.
const REPORT_INTERVAL: Duration = Duration::from_millis(500);
/// How long a changed result waits for others to share its batch.
const BATCH_DELAY: Duration = Duration::from_millis(25);
const RETRY_DELAY: Duration = Duration::from_millis(100);
const REPORT_TIMEOUT: Duration = Duration::from_secs(3);

/// The task that empties the result buffer.
pub struct ResultReporter {
    pub context: Arc<Context>,
}

impl ResultReporter {
    pub async fn run(self) -> Infallible {
        let queues = &self.context.probe_queues;
        loop {
            self.flush().await;
            let has_change =
                timeout(self.context.ticker.until_next(REPORT_INTERVAL), queues.has_urgent_result.notified());
            if has_change.await.is_ok() {
                sleep(BATCH_DELAY).await;
            }
        }
    }

    /// Sends batches until the leader has counted one, and less than a full one is left.
    async fn flush(&self) {
        let ProbeQueues { results: buffer, unreported_since, .. } = &*self.context.probe_queues;
        loop {
            let Some(leader) = self.context.leader() else {
                self.context.consensus.next_change(TICK).await;
                continue;
            };
            // In a new term even an empty batch is sent. The response makes the buffer resend its latest results.
            let term = self.context.consensus.term();
            let batch = {
                let mut buffer = buffer.lock();
                if buffer.pending() == 0 && buffer.term == Some(term) && unreported_since.lock().is_none() {
                    return;
                }
                buffer.take_batch(MAX_BATCH_SIZE)
            };
            let sent_at = clock::now();
            let counted_in = self.send(leader, batch.reports(clock::now())).await;
            buffer.lock().finish_batch(batch, counted_in);
            let since = unreported_since.lock().unwrap_or(sent_at);
            *unreported_since.lock() = counted_in.is_none().then_some(since);
            if counted_in.is_none() {
                sleep(RETRY_DELAY).await;
            } else if buffer.lock().pending() < MAX_BATCH_SIZE {
                return;
            } else {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Returns the term in which the leader counted the reports, or `None` if it did not.
    async fn send(&self, leader: RaftId, reports: Vec<ResultReport>) -> Option<u64> {
        let context = &self.context;
        if leader == context.raft_id {
            return context.acting_leader()?.record_results(context, leader, reports);
        }
        match context.until_next_leader(context.peers.call(leader, Request::Reports(reports), REPORT_TIMEOUT)).await {
            Some(Ok(Response::Counted { term })) => Some(term),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::{
            fixtures::{check_key, lone_node, run_for, state},
            leader::Leader,
            local_probes::LocalProbes,
        },
        engine::state::Mutation,
        fixtures::check,
    };

    #[tokio::test(start_paused = true)]
    async fn results_wait_in_the_buffer_until_there_is_a_leader() {
        let state = state([Mutation::AddCheck(check("shop").into())]);
        let shop = check_key(&state, "shop");
        let context = lone_node(state).await;
        let pending = || context.probe_queues.results.lock().pending();
        let mut reporter = Box::pin(ResultReporter { context: context.clone() }.run());
        run_for(TICK * 8, LocalProbes::new(context.clone(), 0, 1).run()).await;
        run_for(TICK * 8, &mut reporter).await;
        assert_eq!(pending(), 1);

        let leader = Leader::elect(&context).await;
        run_for(TICK * 2, &mut reporter).await;
        assert_eq!(pending(), 0);
        assert_eq!(leader.evaluation(&context).evaluator.explain(shop, clock::now()).unwrap().results.len(), 1);
    }
}
