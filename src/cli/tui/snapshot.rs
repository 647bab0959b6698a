//! The tasks that keep the UI's copy of the cluster's state up to date, across restarts of the daemon too.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::{sync::watch, time::sleep};

use crate::{
    client::{Client, ControlError},
    engine::state::{Refusal, RefusalKind},
    protocol::{
        control::{GetCluster, ListIncidents, Watch},
        hostnames::Hostnames,
        incidents::{IncidentFilter, IncidentList, IncidentSummary},
        status::{AlertStatus, CheckStatus, ClusterStatus, Cursor, SilenceStatus},
    },
};

const MIN_REFRESH_INTERVAL: Duration = Duration::from_millis(200);
const INCIDENTS_REFRESH_INTERVAL: Duration = Duration::from_secs(1);
const MAX_LISTED_INCIDENTS: usize = 1000;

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
    /// The incidents, or why they cannot be listed. `None` unless their tab is open and has been fetched.
    pub incident_list: Option<Arc<Result<IncidentList, Refusal>>>,
    /// Why the last refresh failed. The other fields are then out of date.
    pub error: Option<String>,
}

impl Snapshot {
    pub fn incidents(&self) -> &[IncidentSummary] {
        match self.incident_list.as_deref() {
            Some(Ok(list)) => &list.incidents,
            Some(Err(_)) | None => &[],
        }
    }
}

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
        snapshots.send_modify(|sent| {
            *sent = Arc::new(Snapshot { incident_list: sent.incident_list.clone(), ..watcher.snapshot.clone() });
        });
        sleep(MIN_REFRESH_INTERVAL).await;
    }
}

impl ClusterWatcher {
    /// Waits briefly for changes, and applies them to the snapshot.
    async fn refresh(&mut self) -> Result<(), ControlError> {
        let cluster = self.daemon.call(GetCluster {}).await?;
        self.snapshot.hostnames = Hostnames::of(&cluster);
        self.snapshot.cluster = Some(cluster);
        let mut changes =
            self.daemon.call(Watch { after: self.cursor, master_term: self.leader_term, only_managed: None }).await?;

        // The stream reports neither removed checks nor which checks a silence covers, so those need a full reload.
        let config_changed =
            changes.cursor.stream != self.cursor.stream || changes.cursor.version != self.cursor.version;
        let silences_changed = changes.silences != self.snapshot.silences;
        if !self.checks_by_id.is_empty() && (config_changed || silences_changed) {
            changes =
                self.daemon.call(Watch { after: Cursor::default(), master_term: None, only_managed: None }).await?;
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

/// Keeps the incidents in the snapshot up to date while `is_shown`, until its sender is dropped.
///
/// Listing them asks the master for their common causes, which is too costly to do while nobody looks.
pub async fn watch_incidents(
    daemon: Client,
    mut is_shown: watch::Receiver<bool>,
    snapshots: watch::Sender<Arc<Snapshot>>,
) {
    let send = |list| snapshots.send_modify(|snapshot| Arc::make_mut(snapshot).incident_list = list);
    while is_shown.wait_for(|is_shown| *is_shown).await.is_ok() {
        let refresh = async {
            loop {
                let filter = IncidentFilter { limit: MAX_LISTED_INCIDENTS, ..IncidentFilter::default() };
                // While the daemon is away, the last list stays, and with it the selection. The top line says so.
                match daemon.call(ListIncidents { filter }).await {
                    Ok(list) => send(Some(Arc::new(Ok(list)))),
                    Err(ControlError::Refused(refusal)) if refusal.kind != RefusalKind::Unavailable => {
                        send(Some(Arc::new(Err(refusal))));
                    }
                    Err(_) => {}
                }
                sleep(INCIDENTS_REFRESH_INTERVAL).await;
            }
        };
        tokio::select! {
            () = refresh => {}
            _ = is_shown.wait_for(|is_shown| !is_shown) => send(None),
        }
    }
}
