//! Keeps a picture of the daemon's state fresh, through its restarts too.

use std::{collections::HashMap, sync::Arc, time::Duration};

use jiff::Timestamp;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    client::{Client, ControlError},
    engine::history::{KEPT_DAYS, Span},
    protocol::{
        control::{ExplainCheck, GetCluster, GetHistory, Watch},
        history::CheckHistory,
        status::{AlertStatus, CheckStatus, ClusterStatus, Cursor, Explanation, SilenceStatus},
    },
};

const LEAST_PAUSE: Duration = Duration::from_millis(200);
const CLOSEUP_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct Picture {
    pub cluster: Option<ClusterStatus>,
    /// Failing ones first.
    pub checks: Vec<Arc<CheckStatus>>,
    pub alerts: Vec<AlertStatus>,
    pub silences: Vec<SilenceStatus>,
    /// Why the rest is out of date.
    pub trouble: Option<String>,
}

pub type Closeup = Option<Arc<Result<(Explanation, CheckHistory), ControlError>>>;

struct Follower {
    daemon: Client,
    picture: Picture,
    after: Cursor,
    master_term: Option<u64>,
    checks: HashMap<String, Arc<CheckStatus>>,
}

pub async fn follow_cluster(daemon: Client, pictures: watch::Sender<Arc<Picture>>) {
    let (picture, after, master_term, checks) = Default::default();
    let mut follower = Follower { daemon, picture, after, master_term, checks };
    loop {
        follower.picture.trouble = follower.catch_up().await.err().map(|why| why.to_string());
        pictures.send_replace(Arc::new(follower.picture.clone()));
        sleep(LEAST_PAUSE).await;
    }
}

impl Follower {
    async fn catch_up(&mut self) -> Result<(), ControlError> {
        self.picture.cluster = Some(self.daemon.call(GetCluster {}).await?);
        let mut changes = self.daemon.call(Watch { after: self.after, master_term: self.master_term }).await?;
        // The stream of changes tells neither of removals nor of which checks a silence covers.
        let is_other_config =
            (changes.cursor.stream, changes.cursor.version) != (self.after.stream, self.after.version);
        if !self.checks.is_empty() && (is_other_config || changes.silences != self.picture.silences) {
            changes = self.daemon.call(Watch { after: Cursor::default(), master_term: None }).await?;
            self.checks.clear();
        }
        if !changes.checks.is_empty() || self.checks.is_empty() {
            self.checks.extend(changes.checks.into_iter().map(|check| (check.id.clone(), Arc::new(check))));
            self.picture.checks = self.checks.values().cloned().collect();
            self.picture.checks.sort_unstable_by(|a, b| (a.urgency(), &a.name).cmp(&(b.urgency(), &b.name)));
        }
        (self.after, self.master_term) = (changes.cursor, changes.master_term);
        (self.picture.alerts, self.picture.silences) = (changes.alerts, changes.silences);
        Ok(())
    }
}

pub async fn follow_check(
    daemon: Client,
    mut focus: watch::Receiver<Option<String>>,
    closeups: watch::Sender<Closeup>,
) {
    loop {
        let wanted = focus.borrow_and_update().clone();
        if let Some(reference) = wanted {
            let history =
                GetHistory { reference: reference.clone(), period: Span::last_days(KEPT_DAYS, Timestamp::now()) };
            let closeup = tokio::try_join!(daemon.call(ExplainCheck { reference }), daemon.call(history));
            if focus.has_changed().is_ok_and(|has_moved_on| !has_moved_on) {
                closeups.send_replace(Some(Arc::new(closeup)));
            }
        }
        if let Ok(Err(_ended)) = timeout(CLOSEUP_EVERY, focus.changed()).await {
            return;
        }
    }
}
