//! The loop that takes a node through its phases: bootstrapping, member, and perhaps retired.
//!
//! The store says which phase applies, so a restart resumes in the same one.

use anyhow::{Context, Result, bail};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{
    bootstrap::{Invitation, Invitations},
    data_dir,
    go_migration::PendingMigration,
    phase::{CurrentPhase, Phase},
    settings::DataDir,
};
use crate::{
    cluster::{
        ExitReason,
        storage::{CLUSTER_BINDING, ClusterBinding, Store},
    },
    model::RaftId,
    os::random,
};

/// The work of a node whose store is in no cluster.
pub trait BootstrapStage {
    /// Joins or creates a cluster, and returns once `store` is bound to it.
    async fn run(&self, store: &Store, invitation: Option<Invitation>) -> Result<()>;
}

/// The work of a node whose store is in a cluster.
pub trait MemberStage {
    /// Runs the member until it ends or `stop` is cancelled, and shuts it down.
    async fn run(&self, store: &Store, binding: ClusterBinding, stop: &CancellationToken) -> Result<MemberExit>;
}

/// How a member's run ended.
pub struct MemberExit {
    pub cause: ExitCause,
    /// Whether it had caught up with its cluster.
    pub was_ready: bool,
}

/// Why the node leaves the member or the retired phase.
pub enum ExitCause {
    /// The process is shutting down.
    Shutdown,
    /// The member ended by itself.
    Ended(ExitReason),
    /// The node is to join another cluster.
    Invited(Invitation),
}

/// The task that decides which stage runs next.
pub struct Lifecycle<B, M> {
    pub dir: DataDir,
    /// Whether `QUPTIME_JOIN` is set.
    pub has_join_targets: bool,
    pub phase: CurrentPhase,
    pub invitations: Invitations,
    pub migration: PendingMigration,
    pub bootstrap: B,
    pub member: M,
}

impl<B: BootstrapStage, M: MemberStage> Lifecycle<B, M> {
    /// Runs until `stop` is cancelled, or the node fails.
    pub async fn run(&self, stop: &CancellationToken) -> Result<()> {
        let mut store = self.open_or_create_store()?;
        // A former member that is started with QUPTIME_JOIN rejoins. One that is removed while it runs must not.
        let mut may_rejoin = self.has_join_targets;
        let mut invitation = None;
        loop {
            let Some(binding) = store.read(|tables| tables.get(CLUSTER_BINDING))? else {
                match stop.run_until_cancelled(self.bootstrap.run(&store, invitation.take())).await {
                    Some(result) => result?,
                    None => return Ok(()),
                }
                may_rejoin = false;
                continue;
            };
            self.migration.complete()?;

            let cause = match binding.retired {
                Some(_) if may_rejoin => {
                    store = self.replace_store()?;
                    continue;
                }
                Some(reason) => self.wait_while_retired(reason, stop).await,
                None => {
                    let exit = self.member.run(&store, binding, stop).await?;
                    may_rejoin &= !exit.was_ready;
                    exit.cause
                }
            };
            match cause {
                ExitCause::Shutdown => return Ok(()),
                ExitCause::Ended(ExitReason::Failed(reason)) => bail!(reason),
                ExitCause::Ended(ExitReason::Stuck(reason)) => warn!(%reason, "restarting this member"),
                ExitCause::Ended(ExitReason::Retired(reason)) => warn!(%reason, "this node is no longer a member"),
                ExitCause::Ended(ExitReason::Superseded(reason)) => {
                    warn!(%reason, "the cluster was recovered without this node");
                    may_rejoin = self.has_join_targets;
                }
                ExitCause::Invited(invited) => {
                    store = self.replace_store()?;
                    invitation = Some(invited);
                }
            }
        }
    }

    async fn wait_while_retired(&self, reason: String, stop: &CancellationToken) -> ExitCause {
        self.phase.set(Phase::Retired(reason));
        match stop.run_until_cancelled(self.invitations.next()).await {
            Some(invitation) => ExitCause::Invited(invitation),
            None => ExitCause::Shutdown,
        }
    }

    /// Renames the store, and creates an empty one in its place.
    fn replace_store(&self) -> Result<Store> {
        let old_store = Store::set_aside(&self.dir.store_file(), "former")?;
        info!(old_store = %old_store.display(), "rejoining with an empty store");
        self.open_or_create_store()
    }

    fn open_or_create_store(&self) -> Result<Store> {
        let path = self.dir.store_file();
        if !path.exists() {
            Store::create(&path, RaftId(random::number()), |_| Ok(())).context("cannot create the store")?;
        }
        data_dir::open_store(&self.dir)
    }
}

#[cfg(test)]
mod tests {
    use std::{cell::RefCell, collections::VecDeque, rc::Rc, time::Duration};

    use tokio::time::timeout;

    use super::*;
    use crate::{
        model::{ClusterId, Members},
        server::fixtures::{address, secret, temp_data_dir},
    };

    /// Both stages. It records what is run, and ends each membership with the next of `exits`.
    #[derive(Clone)]
    struct Stages {
        runs: Rc<RefCell<Vec<&'static str>>>,
        exits: Rc<RefCell<VecDeque<ExitCause>>>,
    }

    impl BootstrapStage for Stages {
        async fn run(&self, store: &Store, invitation: Option<Invitation>) -> Result<()> {
            self.runs.borrow_mut().push(if invitation.is_some() { "invited" } else { "bootstrap" });
            let binding = ClusterBinding::new(ClusterId(1), Members::default().into(), store.raft_id(), address("a"));
            Ok(store.write(|tables| tables.set(CLUSTER_BINDING, &binding))?)
        }
    }

    impl MemberStage for Stages {
        async fn run(&self, store: &Store, mut binding: ClusterBinding, _: &CancellationToken) -> Result<MemberExit> {
            self.runs.borrow_mut().push("member");
            let cause = self.exits.borrow_mut().pop_front().unwrap_or(ExitCause::Shutdown);
            if let ExitCause::Ended(ExitReason::Retired(reason) | ExitReason::Superseded(reason)) = &cause {
                binding.retired = Some(reason.clone());
                store.write(|tables| tables.set(CLUSTER_BINDING, &binding))?;
            }
            Ok(MemberExit { cause, was_ready: true })
        }
    }

    fn lifecycle(dir: &DataDir, exits: Vec<ExitCause>) -> Lifecycle<Stages, Stages> {
        let stages = Stages { runs: Rc::default(), exits: Rc::new(RefCell::new(exits.into())) };
        Lifecycle {
            dir: dir.clone(),
            has_join_targets: true,
            phase: CurrentPhase::default(),
            invitations: Invitations::default(),
            migration: PendingMigration::default(),
            bootstrap: stages.clone(),
            member: stages,
        }
    }

    /// The stages that have run by the time that the lifecycle ends or is idle.
    async fn stages_run(lifecycle: &Lifecycle<Stages, Stages>) -> Vec<&'static str> {
        if let Ok(result) = timeout(Duration::from_secs(60), lifecycle.run(&CancellationToken::new())).await {
            result.unwrap();
        }
        lifecycle.member.runs.take()
    }

    #[tokio::test(start_paused = true)]
    async fn a_stuck_member_restarts_and_a_failed_one_ends_the_server() {
        let (_temp, dir) = temp_data_dir();
        let exits = [ExitReason::Stuck("stuck".into()), ExitReason::Failed("broken".into())];
        let lifecycle = lifecycle(&dir, exits.map(ExitCause::Ended).into());
        assert_eq!(lifecycle.run(&CancellationToken::new()).await.unwrap_err().to_string(), "broken");
        assert_eq!(lifecycle.member.runs.take(), ["bootstrap", "member", "member"]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_removed_member_stays_out_until_it_is_restarted_with_join_targets() {
        let (_temp, dir) = temp_data_dir();
        let removed = lifecycle(&dir, vec![ExitCause::Ended(ExitReason::Retired("it was removed".into()))]);
        assert_eq!(stages_run(&removed).await, ["bootstrap", "member"]);
        assert!(matches!(removed.phase.get(), Phase::Retired(_)));

        let without_targets = Lifecycle { has_join_targets: false, ..lifecycle(&dir, Vec::new()) };
        assert!(stages_run(&without_targets).await.is_empty());
        assert_eq!(stages_run(&lifecycle(&dir, Vec::new())).await, ["bootstrap", "member"]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_member_of_a_recovered_cluster_rejoins_without_a_restart() {
        let (_temp, dir) = temp_data_dir();
        let lifecycle = lifecycle(&dir, vec![ExitCause::Ended(ExitReason::Superseded("recovered".into()))]);
        assert_eq!(stages_run(&lifecycle).await, ["bootstrap", "member", "bootstrap", "member"]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_retired_node_follows_an_invitation() {
        let (_temp, dir) = temp_data_dir();
        let lifecycle = lifecycle(&dir, vec![ExitCause::Ended(ExitReason::Retired("it was removed".into()))]);
        lifecycle.invitations.send(Invitation { address: address("b"), secret: secret() });
        assert_eq!(stages_run(&lifecycle).await, ["bootstrap", "member", "invited", "member"]);
    }
}
