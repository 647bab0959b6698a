//! A node is empty, then a member, and perhaps one day retired. Its store says which, and this loop acts on it.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, bail};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{Daemon, data_dir, role::Duties, settings::NodeRole};
use crate::{
    cluster::{
        ExitReason, Node, NodeConfig,
        raft::RaftSettings,
        storage::{CLUSTER_BINDING, ClusterBinding, Store},
        transport::ConnectionPool,
    },
    engine::state::Refusal,
    model::{Address, RaftId, Release, Secret},
    os::random,
};

/// A call that needs a cluster waits this long for a node that is still founding or joining one.
const MEMBERSHIP_TIMEOUT: Duration = Duration::from_secs(8);
/// A stop waits this long for the disk. The store is safe without it, as after a crash.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub enum Phase {
    Starting,
    Empty { raft_id: RaftId, secret: Option<Secret>, may_found: bool, waiting_for: String },
    Member(Arc<Node>),
    Retired(String),
}

/// A reason to leave what this node has and join another cluster.
#[derive(Clone)]
pub struct Invitation {
    pub to: Address,
    pub secret: Secret,
}

enum Departure {
    Stop,
    Ended(ExitReason),
    Invited(Invitation),
}

impl Phase {
    /// The member, or why there is none.
    pub fn node(&self) -> Result<Arc<Node>, String> {
        match self {
            Self::Member(node) => Ok(node.clone()),
            Self::Starting => Err("this node is starting".into()),
            Self::Empty { waiting_for, .. } => Err(format!("this node is in no cluster yet: {waiting_for}")),
            Self::Retired(why) => Err(format!("this node is idle, because {why}; delete its data, or join it again")),
        }
    }
}

impl Daemon {
    pub(super) async fn live(self: &Arc<Self>, stop: &CancellationToken) -> Result<()> {
        let mut store = self.open_or_create_store()?;
        // Starting a former member with QUPTIME_JOIN asks for it back. Removing a running one must stick.
        let (mut may_rejoin, mut invitation) = (self.settings.join.is_some(), None);
        loop {
            let Some(affiliation) = store.read(|tables| tables.get(CLUSTER_BINDING))? else {
                let Some(settled) = stop.run_until_cancelled(self.seek(&store, invitation.take())).await else {
                    return Ok(());
                };
                settled?;
                may_rejoin = false;
                continue;
            };
            self.legacy.lock().take().map_or(Ok(()), |legacy| legacy.mark_migrated())?;
            let departure = match affiliation.retired {
                Some(_) if may_rejoin => None,
                Some(why) => Some(self.idle(why, stop).await),
                None => Some(self.be_member(&store, affiliation, stop, &mut may_rejoin).await?),
            };
            match departure {
                Some(Departure::Stop) => return Ok(()),
                Some(Departure::Ended(ExitReason::Failed(why))) => bail!(why),
                Some(Departure::Ended(ExitReason::Stuck(why))) => {
                    warn!("restarting this node's part in the cluster: {why}")
                }
                Some(Departure::Ended(ExitReason::Superseded(why))) => {
                    warn!("this node takes no further part in its cluster: {why}");
                    may_rejoin = self.settings.join.is_some();
                }
                Some(Departure::Ended(ExitReason::Retired(why))) => warn!("this node takes no further part: {why}"),
                Some(Departure::Invited(invited)) => (store, invitation) = (self.start_afresh()?, Some(invited)),
                None => store = self.start_afresh()?,
            }
        }
    }

    async fn be_member(
        self: &Arc<Self>,
        store: &Store,
        affiliation: ClusterBinding,
        stop: &CancellationToken,
        may_rejoin: &mut bool,
    ) -> Result<Departure> {
        let (settings, me) = (&self.settings, store.raft_id());
        let listed = affiliation.members.get(me);
        if let Some(listed) = listed.filter(|listed| listed.node_id != settings.node_id) {
            bail!(
                "the data in {} is that of node {}, not {}; set the id back, or use another directory",
                self.dir.path().display(),
                listed.node_id,
                settings.node_id
            );
        }
        let profile = NodeConfig {
            node_id: settings.node_id.clone(),
            priority: settings.priority,
            location: settings.location.clone().unwrap_or_default(),
            placement: settings.placement.clone(),
            cooldown: settings.leader_cooldown,
            problem_delay: settings.problem_delay,
            template_context: settings.template_context(),
            tuning: RaftSettings {
                heartbeat_timeout: settings.raft_heartbeat,
                snapshot_every: settings.snapshot_every,
            },
            max_concurrent_probes: self.host.max_probes,
            release: Release::current(),
            auto_finalize: settings.auto_finalize,
            last_saw_leader: self.watched_until(),
            preempt: settings.preempt,
            is_witness: settings.role == NodeRole::Witness,
        };
        let network =
            Arc::new(ConnectionPool::new(self.dialer.clone(), affiliation.cluster, me, settings.advertise.clone()));
        let node = Node::start(profile, store.clone(), affiliation, network, self.host.clone()).await;
        let node = node.with_context(|| format!("cannot start from {}", self.dir.store_file().display()))?;
        self.life.send_replace(Phase::Member(node.clone()));

        let stopped = async {
            stop.cancelled().await;
            info!("stopping");
            node.prepare_to_stop().await;
        };
        let mut duties = Duties::default();
        let departure = tokio::select! {
            ending = node.clone().run() => Departure::Ended(ending),
            () = stopped => Departure::Stop,
            invitation = self.find_better_cluster(&node) => Departure::Invited(invitation),
            never = self.do_chores(&node, store) => match never {},
            never = self.search_for_peers(&node) => match never {},
            never = self.mirror_config(&node) => match never {},
            never = self.keep_notes(&node) => match never {},
            never = self.keep_registered(&node) => match never {},
            never = self.follow_role(&node, &mut duties) => match never {},
        };
        self.leave_role(&node, duties).await;
        *may_rejoin &= !node.is_ready();
        self.life.send_replace(Phase::Starting);
        let close = async {
            node.stop().await;
            let _ = store.offload(Store::checkpoint).await;
            self.write_notes(&node).await;
        };
        let give_up = async {
            stop.cancelled().await;
            sleep(CLOSE_TIMEOUT).await;
        };
        tokio::select! {
            () = close => Ok(departure),
            () = give_up => {
                warn!("stopping without waiting any longer for the disk");
                Ok(Departure::Stop)
            }
        }
    }

    async fn idle(&self, why: String, stop: &CancellationToken) -> Departure {
        self.life.send_replace(Phase::Retired(why));
        stop.run_until_cancelled(self.invited()).await.map_or(Departure::Stop, Departure::Invited)
    }

    pub(super) async fn invited(&self) -> Invitation {
        loop {
            let _ = self.invitation.subscribe().wait_for(Option::is_some).await;
            if let Some(invitation) = self.invitation.send_replace(None) {
                return invitation;
            }
        }
    }

    fn start_afresh(&self) -> Result<Store> {
        let kept = Store::set_aside(&self.dir.store_file(), "former")?;
        info!("joining afresh; the former store is kept as {}", kept.display());
        self.open_or_create_store()
    }

    fn open_or_create_store(&self) -> Result<Store> {
        if !self.dir.store_file().exists() {
            Store::create(&self.dir.store_file(), RaftId(random::number()), |_| Ok(()))
                .context("cannot create the store")?;
        }
        data_dir::open_store(&self.dir)
    }

    pub(super) fn member(&self) -> Result<Arc<Node>, String> {
        self.life.borrow().node()
    }

    /// The member, once there is one.
    pub(super) async fn node(&self) -> Result<Arc<Node>, Refusal> {
        let mut life = self.life.subscribe();
        let _ = timeout(MEMBERSHIP_TIMEOUT, life.wait_for(|life| matches!(life, Phase::Member(_) | Phase::Retired(_))))
            .await;
        self.member().map_err(Refusal::unavailable)
    }
}
