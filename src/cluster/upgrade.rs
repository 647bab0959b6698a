//! Raising the cluster's feature level: on request, for a change that needs it, or after a delay.

use std::convert::Infallible;

use tokio::time::{sleep, timeout};
use tracing::info;

use super::{Node, SLOW_TICK};
use crate::{
    engine::{
        membership::upgrade::{FinalizeTimer, MemberReleases},
        state::{Command, LevelRequirement, Refusal},
    },
    model::{FeatureLevel, Period, RaftId, Release},
    os::clock,
};

impl Node {
    /// The cluster's feature level, as far as this node has applied the log.
    pub fn level(&self) -> FeatureLevel {
        self.replica.read().level
    }

    /// As of its last heartbeat.
    pub(super) fn release_of(&self, id: RaftId) -> Option<Release> {
        if id == self.raft_id {
            return Some(self.config.release.clone());
        }
        self.neighbours.lock().liveness.last(id).map(|contact| contact.heartbeat.release.clone())
    }

    fn member_releases(&self) -> MemberReleases {
        let mut live = self.live_members();
        // A member that is stopping may be on its way back to the old release.
        live.retain(|id| !self.neighbours.lock().liveness.last(*id).is_some_and(|contact| contact.heartbeat.stopping));
        if self.is_stopping() {
            live.remove(&self.raft_id);
        }
        let release = |id| self.release_of(id).filter(|_| live.contains(&id));
        MemberReleases(self.members().all().map(|peer| (peer.node_id.clone(), release(peer.raft_id))).collect())
    }

    /// `qu cluster upgrade finalize`, on any node.
    pub async fn finalize_upgrade(&self) -> Result<FeatureLevel, Refusal> {
        let level = self.config.release.feature_level;
        if self.level() < level {
            self.raise_level(level).await?;
        }
        Ok(level)
    }

    /// Raises the level for a change that needs it, or says why that cannot be done.
    pub(super) async fn meet_requirement(
        &self,
        LevelRequirement { level, subject }: LevelRequirement,
    ) -> Result<(), Refusal> {
        if self.level() >= level {
            return Ok(());
        }
        let raised = match self.config.auto_finalize {
            Some(_) => self.raise_level(level).await,
            None => self.guard_level(level).and(Err(Refusal::invalid("run `qu cluster upgrade finalize` first"))),
        };
        raised.map_err(|refusal| Refusal {
            message: format!("{} {} uses an option of feature level {level}: {refusal}", subject.0, subject.1),
            subject: Some(subject),
            ..refusal
        })
    }

    async fn raise_level(&self, level: FeatureLevel) -> Result<(), Refusal> {
        // The leader judges this too, but an old one could not even read the request.
        self.guard_level(level)?;
        self.submit(Command::RaiseLevel(level)).await?;
        let _ = timeout(SLOW_TICK, self.replica.wait_until(|state| state.level >= level)).await;
        Ok(())
    }

    /// Refuses a level that some member may not support.
    pub(super) fn guard_level(&self, level: FeatureLevel) -> Result<(), Refusal> {
        match self.member_releases().obstacles_to(level) {
            Some(obstacles) => Err(Refusal::invalid(format!(
                "the cluster must stay at feature level {} while {obstacles}; upgrade, start or remove those members",
                self.level()
            ))),
            None => Ok(()),
        }
    }

    /// The leader's task that raises the level once every member has supported more for the configured delay.
    pub(super) async fn finalize_automatically(&self) -> Infallible {
        if self.level() < self.config.release.feature_level {
            match self.config.auto_finalize.map(Period) {
                Some(delay) => info!("the feature level rises {delay:#} after every member supports a higher one"),
                None => info!("the feature level stays until `qu cluster upgrade finalize`"),
            }
        }
        if let Some(delay) = self.config.auto_finalize {
            let mut timer = FinalizeTimer::new(delay);
            while self.level() < self.config.release.feature_level {
                sleep(self.until_tick(SLOW_TICK)).await;
                let due = timer.observe(self.member_releases().common_level(), clock::now());
                if let Some(level) = due.filter(|level| *level > self.level()) {
                    // A refusal, as for want of disk space, is tried again in the next turn.
                    let _ = self.execute(&Command::RaiseLevel(level)).await;
                }
            }
        }
        std::future::pending().await
    }
}
