//! An empty node's search for its cluster. It joins one if it can, and creates one only if nothing suggests that one
//! exists: Raft cannot repair two clusters that should be one.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use tokio::time::sleep;

use super::{
    founder::FounderElection,
    inbox::{Inbox, Invitation},
    init::EmptyNode,
    network::JoinNetwork,
    survey::{RemoteMember, Survey},
};
use crate::{
    cluster::transport::Credential,
    engine::membership::bootstrap::starting_level,
    model::{Address, ClusterId, FeatureLevel, Members, Secret, text::comma_list},
    os::clock,
    protocol::handshake::{JoinRequest, JoinResponse},
    server::{
        phase::{BootstrapProgress, CurrentPhase},
        settings::Settings,
    },
};

const ROUND_INTERVAL: Duration = Duration::from_millis(400);
/// How long a node that may have peers waits before it creates a cluster. Members dial each peer every second, so a
/// running cluster that lists this node has called by then.
const BOOTSTRAP_DELAY: Duration = Duration::from_millis(2500);
const LOOKING_FOR_PEERS: &str = "it is looking for its peers";

/// How the search ended.
pub enum JoinOutcome {
    /// A cluster has admitted this node.
    Admitted { cluster: ClusterId, members: Members },
    /// This node is to create the cluster.
    Founder { secret: Option<Secret>, level: FeatureLevel },
}

/// The task that searches. It changes nothing on disk.
pub struct JoinTask<'a, N> {
    pub node: &'a EmptyNode,
    pub settings: &'a Settings,
    /// Whether the configured cluster secret may have been given to other nodes too.
    pub has_shared_secret: bool,
    /// For messages.
    pub cluster_file: &'a Path,
    pub network: &'a N,
    pub inbox: &'a Inbox,
    pub phase: &'a CurrentPhase,
}

/// What the search carries from one round to the next.
struct Search {
    secret: Option<Secret>,
    known_members: Vec<Address>,
    /// Once the cluster is known to exist, being unable to reach it is no reason to create another.
    cluster_exists: bool,
    earliest_bootstrap: Instant,
}

impl<N: JoinNetwork> JoinTask<'_, N> {
    /// Searches until there is an outcome. `former_peers` are the members of a cluster that this node was in.
    pub async fn run(&self, former_peers: Vec<Address>, mut invitation: Option<Invitation>) -> JoinOutcome {
        let mut search = Search {
            secret: self.settings.cluster_secret.clone(),
            cluster_exists: !former_peers.is_empty(),
            known_members: former_peers,
            earliest_bootstrap: clock::now() + if self.has_shared_secret { BOOTSTRAP_DELAY } else { Duration::ZERO },
        };
        self.publish(&search, LOOKING_FOR_PEERS.into());
        loop {
            if let Some(invitation) = invitation.take().or_else(|| self.inbox.invitations.take()) {
                search.secret = Some(invitation.secret);
                search.known_members = vec![invitation.address];
                search.cluster_exists = true;
            }
            match self.round(&mut search).await {
                Ok(outcome) => return outcome,
                Err(waiting_for) => self.publish(&search, waiting_for),
            }
            sleep(ROUND_INTERVAL).await;
        }
    }

    /// One attempt to join or create a cluster. The error says what the node is waiting for.
    async fn round(&self, search: &mut Search) -> Result<JoinOutcome, String> {
        let survey = match &search.secret {
            Some(secret) => Survey::run(self.network, &self.inbox.hints, secret, &search.known_members).await,
            None => Survey::empty(),
        };
        if let Some(secret) = &search.secret
            && !survey.members.is_empty()
        {
            search.cluster_exists = true;
            return self.request_admission(secret, &survey.members).await;
        }
        if search.cluster_exists {
            return Err(self.explain_unreachable_cluster(&survey.failures));
        }

        let bootstrap_set = survey.bootstrap_set?;
        if clock::now() < search.earliest_bootstrap {
            return Err(LOOKING_FOR_PEERS.into());
        }
        let level = starting_level(&bootstrap_set);
        let election =
            FounderElection { node: self.node, settings: self.settings, network: self.network, inbox: self.inbox };
        election.run(search.secret.as_ref(), bootstrap_set).await?;
        Ok(JoinOutcome::Founder { secret: search.secret.clone(), level })
    }

    /// Asks each member in turn. Any will do, because it forwards the request to the leader.
    async fn request_admission(&self, secret: &Secret, members: &[RemoteMember]) -> Result<JoinOutcome, String> {
        let request = JoinRequest::Join(self.node.as_peer());
        let mut failures = Vec::new();
        for RemoteMember { address, .. } in members {
            let failure = match self.network.request(address, Credential::Secret(secret, None), &request).await {
                Ok(JoinResponse::Welcome { cluster, members }) => {
                    return Ok(JoinOutcome::Admitted { cluster, members });
                }
                Ok(_) => "unexpected response".into(),
                Err(reason) => reason,
            };
            failures.push(format!("{address} ({failure})"));
        }
        Err(format!("it was not admitted by {}", comma_list(failures)))
    }

    fn explain_unreachable_cluster(&self, failures: &[String]) -> String {
        let tried = if failures.is_empty() { String::new() } else { format!(", and tried {}", comma_list(failures)) };
        format!(
            "it cannot reach its cluster; it needs a running member and QUPTIME_CLUSTER_SECRET{tried}. \
             If that cluster is permanently lost, move {} away and restart",
            self.cluster_file.display()
        )
    }

    fn publish(&self, search: &Search, waiting_for: String) {
        self.phase.set_bootstrapping(BootstrapProgress {
            raft_id: self.node.raft_id,
            secret: search.secret.clone(),
            may_bootstrap: !search.cluster_exists,
            waiting_for,
        });
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::timeout;

    use super::*;
    use crate::{
        model::RaftId,
        server::{
            bootstrap::fixtures::{FakeNetwork, Remote, empty_node},
            fixtures::{CLUSTER, address, secret, settings},
            settings::JoinTargets,
        },
    };

    /// The outcome of a search, or what the node is still waiting for after a while.
    async fn search(network: &FakeNetwork, inbox: &Inbox, former_peers: &[Address]) -> Result<JoinOutcome, String> {
        let targets = JoinTargets { listed: network.listed.clone(), lookup: None };
        let has_targets = !targets.listed.is_empty();
        let task = JoinTask {
            node: &empty_node(),
            settings: &Settings { join: if has_targets { Some(targets) } else { None }, ..settings() },
            has_shared_secret: has_targets,
            cluster_file: Path::new("cluster.yaml"),
            network,
            inbox,
            phase: &CurrentPhase::default(),
        };
        let outcome = timeout(Duration::from_secs(5), task.run(former_peers.to_vec(), None)).await;
        outcome.map_err(|_| task.phase.member().err().unwrap())
    }

    fn empty_pair(other: Remote) -> FakeNetwork {
        FakeNetwork::listing(&["a", "b"]).with("a", Remote::Empty(RaftId(1))).with("b", other)
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_without_peers_creates_a_cluster_at_once() {
        let started = clock::now();
        let outcome = search(&FakeNetwork::default(), &Inbox::default(), &[]).await;
        assert!(matches!(outcome, Ok(JoinOutcome::Founder { level: FeatureLevel::LATEST, .. })));
        assert_eq!(clock::now(), started);
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_joins_a_cluster_that_answers() {
        let network = empty_pair(Remote::Member { cluster: CLUSTER, is_unused: false });
        let outcome = search(&network, &Inbox::default(), &[]).await;
        assert!(matches!(outcome, Ok(JoinOutcome::Admitted { cluster: CLUSTER, .. })));
    }

    #[tokio::test(start_paused = true)]
    async fn the_lowest_empty_node_is_the_founder_after_a_delay_unless_it_has_pledged_to_another() {
        let network = empty_pair(Remote::Empty(RaftId(2)));
        let started = clock::now();
        assert!(matches!(search(&network, &Inbox::default(), &[]).await, Ok(JoinOutcome::Founder { .. })));
        assert!(clock::now() - started >= BOOTSTRAP_DELAY);

        let inbox = Inbox::default();
        inbox.pledge_to(RaftId(9));
        assert!(search(&network, &inbox, &[]).await.err().unwrap().contains("another node may be about to create"));
    }

    #[tokio::test(start_paused = true)]
    async fn an_unreachable_listed_node_former_peer_or_caller_prevents_a_new_cluster() {
        let waiting = search(&empty_pair(Remote::Down), &Inbox::default(), &[]).await.err().unwrap();
        assert!(waiting.contains("b.test:9901 (connection refused)"), "{waiting}");

        let waiting = search(&FakeNetwork::default(), &Inbox::default(), &[address("b")]).await.err().unwrap();
        assert!(waiting.contains("it cannot reach its cluster"), "{waiting}");

        let inbox = Inbox::default();
        inbox.hints.record([127, 0, 0, 2].into(), address("b"), clock::now());
        let waiting = search(&FakeNetwork::default(), &inbox, &[]).await.err().unwrap();
        assert!(waiting.contains("treats this one as a member"), "{waiting}");
    }

    #[tokio::test(start_paused = true)]
    async fn an_invitation_leads_to_a_cluster_that_discovery_does_not_list() {
        let network = FakeNetwork::default().with("b", Remote::Member { cluster: CLUSTER, is_unused: false });
        let inbox = Inbox::default();
        inbox.invitations.send(Invitation { address: address("b"), secret: secret() });
        assert!(matches!(search(&network, &inbox, &[]).await, Ok(JoinOutcome::Admitted { .. })));
    }
}
