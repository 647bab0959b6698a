//! Keeps a picture of the daemon's state fresh, through its restarts too.

use std::{collections::HashMap, sync::Arc, time::Duration};

use jiff::Timestamp;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    client::{Client, ControlError},
    engine::history::{RETENTION_DAYS, Span},
    protocol::{
        control::{ExplainCheck, GetCluster, GetHistory, Watch},
        history::CheckHistory,
        status::{AlertStatus, CheckExplanation, CheckStatus, ClusterStatus, Cursor, SilenceStatus},
    },
};

const MIN_REFRESH_INTERVAL: Duration = Duration::from_millis(200);
const DETAIL_REFRESH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct Snapshot {
    pub cluster: Option<ClusterStatus>,
    /// Failing ones first.
    pub checks: Vec<Arc<CheckStatus>>,
    pub alerts: Vec<AlertStatus>,
    pub silences: Vec<SilenceStatus>,
    /// Why the rest is out of date.
    pub error: Option<String>,
}

pub type CheckDetail = Option<Arc<Result<(CheckExplanation, CheckHistory), ControlError>>>;

struct ClusterWatcher {
    daemon: Client,
    snapshot: Snapshot,
    after: Cursor,
    master_term: Option<u64>,
    checks: HashMap<String, Arc<CheckStatus>>,
}

pub async fn watch_cluster(daemon: Client, pictures: watch::Sender<Arc<Snapshot>>) {
    let (picture, after, master_term, checks) = Default::default();
    let mut follower = ClusterWatcher { daemon, snapshot: picture, after, master_term, checks };
    loop {
        follower.snapshot.error = follower.refresh().await.err().map(|why| why.to_string());
        pictures.send_replace(Arc::new(follower.snapshot.clone()));
        sleep(MIN_REFRESH_INTERVAL).await;
    }
}

impl ClusterWatcher {
    async fn refresh(&mut self) -> Result<(), ControlError> {
        self.snapshot.cluster = Some(self.daemon.call(GetCluster {}).await?);
        let mut changes = self.daemon.call(Watch { after: self.after, master_term: self.master_term }).await?;
        // The stream of changes tells neither of removals nor of which checks a silence covers.
        let is_other_config =
            (changes.cursor.stream, changes.cursor.version) != (self.after.stream, self.after.version);
        if !self.checks.is_empty() && (is_other_config || changes.silences != self.snapshot.silences) {
            changes = self.daemon.call(Watch { after: Cursor::default(), master_term: None }).await?;
            self.checks.clear();
        }
        if !changes.checks.is_empty() || self.checks.is_empty() {
            self.checks.extend(changes.checks.into_iter().map(|check| (check.id.clone(), Arc::new(check))));
            self.snapshot.checks = self.checks.values().cloned().collect();
            self.snapshot.checks.sort_unstable_by(|a, b| (a.urgency(), &a.name).cmp(&(b.urgency(), &b.name)));
        }
        (self.after, self.master_term) = (changes.cursor, changes.leader_term);
        (self.snapshot.alerts, self.snapshot.silences) = (changes.alerts, changes.silences);
        Ok(())
    }
}

pub async fn watch_check(
    daemon: Client,
    mut focus: watch::Receiver<Option<String>>,
    closeups: watch::Sender<CheckDetail>,
) {
    loop {
        let wanted = focus.borrow_and_update().clone();
        if let Some(reference) = wanted {
            let history =
                GetHistory { reference: reference.clone(), period: Span::last_days(RETENTION_DAYS, Timestamp::now()) };
            let closeup = tokio::try_join!(daemon.call(ExplainCheck { reference }), daemon.call(history));
            if focus.has_changed().is_ok_and(|has_moved_on| !has_moved_on) {
                closeups.send_replace(Some(Arc::new(closeup)));
            }
        }
        if let Ok(Err(_ended)) = timeout(DETAIL_REFRESH_INTERVAL, focus.changed()).await {
            return;
        }
    }
}
