//! An empty node's search for its cluster. It joins one if it can, and founds one only if nothing speaks against that.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use futures_util::future::join_all;
use tokio::time::sleep;
use tracing::info;

use super::discover::DiscoveredPeers;
use crate::{
    cluster::{
        Node,
        storage::{CLUSTER_BINDING, ClusterBinding, Store},
        transport::Credential,
    },
    engine::membership::bootstrap::{BootstrapStatus, starting_level},
    model::{Address, ClusterId, Members, Secret, text::comma_list},
    os::clock,
    protocol::handshake::{JoinRequest, JoinResponse},
    server::{
        Daemon,
        lifecycle::{Invitation, Phase},
    },
};

const ROUND_INTERVAL: Duration = Duration::from_millis(400);
/// How often a cluster of one looks for a better one. Once it holds something, it would only warn.
const LOOK_WHILE_UNUSED: Duration = Duration::from_secs(1);
const LOOK_WHILE_USED: Duration = Duration::from_secs(5);
/// Members call a peer each second, so by then a living cluster that counts on this node has been heard from.
const LISTEN_FIRST: Duration = Duration::from_millis(2500);

/// What one round of asking found.
struct Survey {
    members: Vec<Member>,
    /// Those that could not be asked, with the reason.
    silent: Vec<String>,
    /// The fixed set that may found one, or why it is not known.
    founders: Result<Vec<(Address, BootstrapStatus)>, String>,
}

/// A node that is in a cluster.
struct Member {
    address: Address,
    cluster: ClusterId,
    /// Its cluster has no other member, and no checks or alerts.
    is_unused: bool,
}

impl Daemon {
    /// Returns once the store belongs to a cluster.
    pub async fn seek(&self, store: &Store, invitation: Option<Invitation>) -> Result<()> {
        let legacy = self.legacy.lock().clone();
        if let Some(legacy) = legacy {
            return self.inherit(store, &legacy).await;
        }
        let mut secret = self.settings.cluster_secret.clone();
        let mut known_members = self.former_peers();
        // Once a cluster is known to exist, its silence is no reason to found another.
        let mut must_join = !known_members.is_empty();
        let may_have_company = self.settings.join.is_some() || self.has_shared_secret;
        let earliest_founding = clock::now() + if may_have_company { LISTEN_FIRST } else { Duration::ZERO };
        self.note_waiting(store, &secret, must_join, "it is looking for its peers".into());

        let mut invitation = invitation;
        loop {
            if let Some(invited) = invitation.take().or_else(|| self.invitation.send_replace(None)) {
                (known_members, secret, must_join) = (vec![invited.to], Some(invited.secret), true);
            }
            let survey = self.survey(secret.as_ref(), &known_members).await;
            must_join |= !survey.members.is_empty();
            let waiting_for = match (&secret, survey.founders) {
                (Some(secret), _) if !survey.members.is_empty() => {
                    match self.ask_to_join(store, secret, &survey.members).await {
                        Ok((cluster, roster)) => return self.enter(store, cluster, roster),
                        Err(why) => why,
                    }
                }
                (_, _) if must_join => self.explain_silence(&survey.silent),
                (_, Err(why)) => why,
                (_, Ok(_)) if clock::now() < earliest_founding => "it is looking for its peers".into(),
                (_, Ok(founders)) => {
                    let level = starting_level(&founders);
                    match self.gather_pledges(store.raft_id(), secret.as_ref(), founders).await {
                        Ok(()) => return self.found(store, secret, level),
                        Err(why) => why,
                    }
                }
            };
            self.note_waiting(store, &secret, must_join, waiting_for);
            sleep(ROUND_INTERVAL).await;
        }
    }

    /// A cluster of one that holds nothing gives way to a real one that calls it, or that `QUPTIME_JOIN` leads to.
    pub async fn find_better_cluster(&self, node: &Arc<Node>) -> Invitation {
        let search = async {
            loop {
                let is_pristine = || node.replica.read().config.is_pristine();
                sleep(node.until_tick(if is_pristine() { LOOK_WHILE_UNUSED } else { LOOK_WHILE_USED })).await;
                let secret = Some(node.replica.read())
                    .filter(|state| state.config.is_single_node())
                    .map(|state| state.secret.clone());
                let mut others = self.survey(secret.as_ref(), &[]).await.members;
                others.retain(|other| other.cluster != node.cluster_id);

                // Of two such clusters, only one may give way.
                let should_yield = |other: &&Member| other.cluster < node.cluster_id || !other.is_unused;
                if let Some((other, secret)) = others.iter().find(should_yield).zip(secret).filter(|_| is_pristine()) {
                    return Invitation { to: other.address.clone(), secret };
                }
                let apart = |other: &Member| {
                    format!(
                        "this node is a cluster of its own, and does not join that at {} because it has checks or alerts; \
                         to join, save them with `qu backup` and remove them",
                        other.address
                    )
                };
                self.notice("apart", others.iter().find(|other| !other.is_unused).map(apart));
            }
        };
        tokio::select! {
            invitation = search => invitation,
            invitation = self.invited() => invitation,
        }
    }

    async fn survey(&self, secret: Option<&Secret>, known_members: &[Address]) -> Survey {
        let Some(secret) = secret else {
            return Survey { members: Vec::new(), silent: Vec::new(), founders: Ok(Vec::new()) };
        };
        let DiscoveredPeers { bootstrap_set: fixed, others } =
            self.settings.join.clone().unwrap_or_default().resolve(&self.dialer.dns).await;
        let mut addresses = fixed.clone().unwrap_or_default();
        let (fixed_count, hints) = (addresses.len(), self.hints.lock().fresh(clock::now()));
        for extra in known_members.iter().chain(&others).chain(&hints) {
            if !addresses.contains(extra) {
                addresses.push(extra.clone());
            }
        }
        let asked = addresses
            .iter()
            .map(|address| self.dialer.request(address, Credential::Secret(secret, None), &JoinRequest::Identify));
        let (mut members, mut silent, mut founders, mut caller) = (Vec::new(), Vec::new(), Vec::new(), None);
        for (at, (address, answer)) in addresses.iter().zip(join_all(asked).await).enumerate() {
            let answer = match answer.map(|(reply, _)| reply) {
                Ok(Ok(JoinResponse::Identity { cluster: Some(cluster), is_unused, .. })) => {
                    members.push(Member { address: address.clone(), cluster, is_unused });
                    continue;
                }
                Ok(Ok(JoinResponse::Identity { node_id, raft_id, feature_level, .. })) => {
                    BootstrapStatus::Empty { node_id, raft_id, feature_level }
                }
                Ok(Ok(_)) => BootstrapStatus::Unreachable("it was removed from a cluster".into()),
                Ok(Err(refusal)) => BootstrapStatus::Unreachable(refusal.message),
                Err(error) => BootstrapStatus::Unreachable(error.to_string()),
            };
            if let BootstrapStatus::Unreachable(why) = &answer {
                silent.push(format!("{address} ({why})"));
            }
            if at < fixed_count {
                founders.push((address.clone(), answer));
            } else if let BootstrapStatus::Unreachable(why) = answer
                && hints.contains(address)
            {
                caller = Some(format!("a node at {address} takes this one for a member, and cannot be asked: {why}"));
            }
        }
        Survey { members, silent, founders: caller.map_or(fixed.map(|_| founders), Err) }
    }

    /// Any member will do, as it forwards the request to the master.
    async fn ask_to_join(
        &self,
        store: &Store,
        secret: &Secret,
        members: &[Member],
    ) -> Result<(ClusterId, Members), String> {
        let (ask, mut failures) = (JoinRequest::Join(self.as_peer(store)), Vec::new());
        for Member { address, .. } in members {
            let failure = match self
                .dialer
                .request(address, Credential::Secret(secret, None), &ask)
                .await
                .map(|(reply, _)| reply)
            {
                Ok(Ok(JoinResponse::Welcome { cluster, members: roster })) => return Ok((cluster, roster)),
                Ok(Ok(_)) => "an unexpected answer".into(),
                Ok(Err(refusal)) => refusal.message,
                Err(error) => error.to_string(),
            };
            failures.push(format!("{address} ({failure})"));
        }
        Err(format!("it was not let in by {}", comma_list(failures)))
    }

    pub fn enter(&self, store: &Store, cluster: ClusterId, roster: Members) -> Result<()> {
        self.retire_cluster_file("before-join")?;
        let affiliation = ClusterBinding::new(cluster, roster.into(), store.raft_id(), self.settings.advertise.clone());
        store.write(|tables| tables.set(CLUSTER_BINDING, &affiliation))?;
        info!("joined cluster {cluster}");
        Ok(())
    }

    fn explain_silence(&self, silent: &[String]) -> String {
        let tried = if silent.is_empty() { String::new() } else { format!(", and tried {}", comma_list(silent)) };
        format!(
            "its cluster has not let it in; it needs a running member and QUPTIME_CLUSTER_SECRET{tried}. \
             If that cluster is gone for good, move {} away and restart",
            self.dir.cluster_file().display()
        )
    }

    pub fn note_waiting(&self, store: &Store, secret: &Option<Secret>, must_join: bool, waiting_for: String) {
        let life = Phase::Empty {
            raft_id: store.raft_id(),
            secret: secret.clone(),
            may_found: !must_join,
            waiting_for: waiting_for.clone(),
        };
        let before = self.life.send_replace(life);
        if matches!(before, Phase::Empty { waiting_for: before, .. } if before != waiting_for) {
            info!("not in a cluster yet: {waiting_for}");
        }
    }
}
