//! Probes that run on request, outside the prober.
//!
//! They test every address of a check's name for `qu check explain` (a survey), a check that has not been saved yet, or
//! the pods that the operator has found behind a failing check.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;

use super::local_member::LocalMember;
use crate::{
    cluster::Node,
    engine::{
        probe_budget::{RateLimit, TokenBucket},
        state::Refusal,
        verdict::NodeResult,
    },
    model::{Address, AddressResult, Check, EndpointResult, Endpoints, Host, ProbeResult, Vote, VoteView},
    net::Dns,
    os::clock,
    probe::Probe,
};

/// The limit on this node's surveys and trial probes. They bypass the prober, so only this bounds their connections.
const RATE_LIMIT: RateLimit = RateLimit { spacing: Duration::from_secs(1), burst: 5 };

/// Runs surveys, trial probes and probes of pods on this node. Their results are not votes.
pub struct OnDemandProbes {
    dns: Dns,
    keeps_error_bodies: bool,
    bucket: Mutex<TokenBucket>,
}

impl OnDemandProbes {
    /// `dns` must enforce the denied ranges.
    pub fn new(dns: &Dns, keeps_error_bodies: bool) -> Self {
        Self { dns: dns.without_stale_fallback(), keeps_error_bodies, bucket: Mutex::default() }
    }

    /// Surveys a check. `None` if its results cover every address anyway, it is a flow, or this node does not probe it.
    pub async fn run(&self, node: &Node, reference: &str) -> Result<Option<NodeResult>, Refusal> {
        let (key, check) = node.state().config.checks.require(reference).map(|(key, check)| (key, check.clone()))?;
        let is_probed_here = node.probe_queues.results.lock().latest(key).is_some();
        let has_name = matches!(check.contacted_host(), Some(Host::Name(_)));
        if check.options.each_address || !check.steps().is_empty() || !is_probed_here || !has_name {
            return Ok(None);
        }
        let resolvers = cluster_resolvers(node);
        let result = self.prepare(check)?.survey_addresses(&self.dns, &resolvers).await;
        Ok(result.map(|result| own_result(node, result)))
    }

    /// Probes a check once.
    pub async fn try_check(&self, node: &Node, check: Arc<Check>) -> Result<NodeResult, Refusal> {
        let resolvers = cluster_resolvers(node);
        Ok(own_result(node, self.prepare(check)?.run(&self.dns, &resolvers).await))
    }

    /// Probes each of the endpoints, and returns their results in the same order. The operator limits how often.
    pub async fn probe_endpoints(
        &self,
        node: &Node,
        reference: &str,
        endpoints: &Endpoints,
    ) -> Result<Vec<EndpointResult>, Refusal> {
        let check = node.state().config.checks.require(reference)?.1.clone();
        let resolvers = cluster_resolvers(node);
        let run = async |check: Option<Check>| -> Result<Vec<AddressResult>, Refusal> {
            let Some(check) = check else { return Ok(Vec::new()) };
            let result = Probe::new(check.into())?.with_error_bodies(false).run(&self.dns, &resolvers).await;
            Ok(result.details.addresses().to_vec())
        };
        // The plain connection tells a pod that cannot be reached from one that does not answer.
        let (connected, repeated) =
            tokio::try_join!(run(Some(check.connect_to(endpoints))), run(check.repeat_on(endpoints)?))?;
        let result_of = |address: &IpAddr| {
            let [connected, repeated] =
                [&connected, &repeated].map(|results| results.iter().find(|result| result.address == *address));
            EndpointResult::of(connected, repeated, endpoints.forwarding)
        };
        Ok(endpoints.addresses.iter().map(result_of).collect())
    }

    fn prepare(&self, check: Arc<Check>) -> Result<Probe, Refusal> {
        if !self.bucket.lock().take(RATE_LIMIT, clock::now()) {
            return Err(Refusal::unavailable("a node does that for one check a second"));
        }
        Ok(Probe::new(check)?.with_error_bodies(self.keeps_error_bodies))
    }
}

fn cluster_resolvers(node: &Node) -> Vec<SocketAddr> {
    node.state().config.resolvers.iter().flat_map(|text| Address::parse_resolver(text)).collect()
}

fn own_result(node: &Node, result: ProbeResult) -> NodeResult {
    let vote = Vote { node: node.view().node_id, location: None, outcome: result.outcome };
    NodeResult { vote: VoteView::from(&vote), details: result.details, age_ms: 0 }
}
