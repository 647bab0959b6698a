//! The tasks that keep the UI's copy of the cluster's state up to date, across restarts of the daemon too.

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
        hostnames::Hostnames,
        status::{AlertStatus, CheckExplanation, CheckStatus, ClusterStatus, Cursor, SilenceStatus},
    },
};

const MIN_REFRESH_INTERVAL: Duration = Duration::from_millis(200);
const DETAIL_REFRESH_INTERVAL: Duration = Duration::from_secs(1);

/// The state of the cluster, as the lists show it.
#[derive(Clone, Default)]
pub struct Snapshot {
    /// `None` until the daemon has answered once.
    pub cluster: Option<ClusterStatus>,
    pub hostnames: Hostnames,
    /// Sorted with failing checks first.
    pub checks: Vec<Arc<CheckStatus>>,
    pub alerts: Vec<AlertStatus>,
    pub silences: Vec<SilenceStatus>,
    /// Why the last refresh failed. The other fields are then out of date.
    pub error: Option<String>,
}

/// The data for the detail view of one check. `None` until it has been fetched.
pub type CheckDetail = Option<Arc<Result<(CheckExplanation, CheckHistory), ControlError>>>;

/// Builds snapshots from the daemon's stream of changes.
struct ClusterWatcher {
    daemon: Client,
    snapshot: Snapshot,
    /// How far the stream has been read.
    cursor: Cursor,
    leader_term: Option<u64>,
    checks_by_id: HashMap<String, Arc<CheckStatus>>,
}

/// Sends a new snapshot after each refresh. Never returns.
pub async fn watch_cluster(daemon: Client, snapshots: watch::Sender<Arc<Snapshot>>) {
    let mut watcher = ClusterWatcher {
        daemon,
        snapshot: Snapshot::default(),
        cursor: Cursor::default(),
        leader_term: None,
        checks_by_id: HashMap::new(),
    };
    loop {
        watcher.snapshot.error = watcher.refresh().await.err().map(|error| error.to_string());
        snapshots.send_replace(Arc::new(watcher.snapshot.clone()));
        sleep(MIN_REFRESH_INTERVAL).await;
    }
}

impl ClusterWatcher {
    /// Waits briefly for changes, and applies them to the snapshot.
    async fn refresh(&mut self) -> Result<(), ControlError> {
        let cluster = self.daemon.call(GetCluster {}).await?;
        self.snapshot.hostnames = Hostnames::of(&cluster);
        self.snapshot.cluster = Some(cluster);
        let mut changes = self.daemon.call(Watch { after: self.cursor, master_term: self.leader_term }).await?;

        // The stream reports neither removed checks nor which checks a silence covers, so those need a full reload.
        let config_changed =
            changes.cursor.stream != self.cursor.stream || changes.cursor.version != self.cursor.version;
        let silences_changed = changes.silences != self.snapshot.silences;
        if !self.checks_by_id.is_empty() && (config_changed || silences_changed) {
            changes = self.daemon.call(Watch { after: Cursor::default(), master_term: None }).await?;
            self.checks_by_id.clear();
        }

        if !changes.checks.is_empty() || self.checks_by_id.is_empty() {
            self.checks_by_id.extend(changes.checks.into_iter().map(|check| (check.id.clone(), Arc::new(check))));
            self.snapshot.checks = self.checks_by_id.values().cloned().collect();
            self.snapshot.checks.sort_unstable_by(|a, b| (a.urgency(), &a.name).cmp(&(b.urgency(), &b.name)));
        }
        self.cursor = changes.cursor;
        self.leader_term = changes.leader_term;
        self.snapshot.alerts = changes.alerts;
        self.snapshot.silences = changes.silences;
        Ok(())
    }
}

/// Keeps fetching the detail of the check whose id is in `focus`, until the sender of `focus` is dropped.
pub async fn watch_check(
    daemon: Client,
    mut focus: watch::Receiver<Option<String>>,
    details: watch::Sender<CheckDetail>,
) {
    loop {
        let focused = focus.borrow_and_update().clone();
        if let Some(reference) = focused {
            let period = Span::last_days(RETENTION_DAYS, Timestamp::now());
            let history = GetHistory { reference: reference.clone(), period };
            let detail = tokio::try_join!(daemon.call(ExplainCheck { reference }), daemon.call(history));
            // The user may have moved to another check while the calls ran.
            if matches!(focus.has_changed(), Ok(false)) {
                details.send_replace(Some(Arc::new(detail)));
            }
        }
        if let Ok(Err(_closed)) = timeout(DETAIL_REFRESH_INTERVAL, focus.changed()).await {
            return;
        }
    }
}
