//! Reads and changes checks, alerts, silences and pages.

use std::{sync::Arc, time::Duration};

use tokio::time::timeout;

use super::Service;
use crate::{
    cluster::CheckListing,
    engine::{
        outbox::Delivery,
        state::{ApplyResult, Catalog, Config, Mutation, Refusal},
        status_page,
    },
    model::{Actor, Alert, Announcement, Check, Item, ItemKey, Manager, Page},
    protocol::{
        control::{CheckPage, Items, Versioned},
        status::{AlertStatus, CheckStatus, PageStatus, SilenceStatus},
    },
    server::local_member::LocalMember,
};

/// How long a mutation waits for `cluster.yaml`, so that a script that reads the file next finds its change there.
const FILE_SYNC_TIMEOUT: Duration = Duration::from_millis(500);
/// With more checks than this, writing the file takes too long to wait for.
const MAX_CHECKS_TO_AWAIT_FILE: usize = 500;

impl Service {
    pub async fn list_checks(&self) -> Result<CheckListing, Refusal> {
        Ok(self.node().await?.queries.check_listing().await)
    }

    pub async fn list_checks_after(&self, after: ItemKey) -> Result<CheckPage<CheckStatus>, Refusal> {
        Ok(self.node().await?.queries.statuses_after(after).await)
    }

    pub async fn checks_after(&self, after: ItemKey) -> Result<CheckPage<Arc<Check>>, Refusal> {
        Ok(self.node().await?.queries.checks_after(after))
    }

    pub async fn list_alerts(&self) -> Result<Vec<AlertStatus>, Refusal> {
        Ok(self.node().await?.queries.alert_statuses().await)
    }

    pub async fn list_silences(&self) -> Result<Vec<SilenceStatus>, Refusal> {
        Ok(self.node().await?.queries.silence_statuses())
    }

    pub async fn checks_with_same_display_name(&self, reference: &str) -> Result<Vec<String>, Refusal> {
        let check = self.check(reference).await?.value;
        self.read_state(|state| state.config.with_same_display_name(&check)).await
    }

    pub async fn list_pages(&self) -> Result<Vec<PageStatus>, Refusal> {
        let (pages, checks) =
            self.read_state(|state| (state.config.pages.items(), state.config.checks.items())).await?;
        Ok(pages.iter().map(|page| PageStatus::of(page, &checks)).collect())
    }

    pub async fn page(&self, reference: &str) -> Result<Versioned<Arc<Page>>, Refusal> {
        self.read_state(|state| find_item(&state.config.pages, reference, state.config.version)).await?
    }

    pub async fn list_announcements(&self) -> Result<Vec<Announcement>, Refusal> {
        self.read_state(|state| state.announcements.clone()).await
    }

    pub async fn list_deliveries(&self, alert: Option<String>) -> Result<Vec<Delivery>, Refusal> {
        self.node().await?.queries.deliveries(alert).await
    }

    pub async fn check(&self, reference: &str) -> Result<Versioned<Arc<Check>>, Refusal> {
        self.read_state(|state| find_item(&state.config.checks, reference, state.config.version)).await?
    }

    pub async fn alert(&self, reference: &str) -> Result<Versioned<Arc<Alert>>, Refusal> {
        self.read_state(|state| find_item(&state.config.alerts, reference, state.config.version)).await?
    }

    pub async fn items(&self) -> Result<Versioned<Items>, Refusal> {
        self.items_with(|config| config.checks.items()).await
    }

    /// Like [`Self::items`], with only the checks that have these names.
    pub async fn items_named(&self, names: &[String]) -> Result<Versioned<Items>, Refusal> {
        let find = |checks: &Catalog<Check>, name| Some(checks.get(checks.key_by_name(name)?)?.item.clone());
        self.items_with(|config| names.iter().filter_map(|name| find(&config.checks, name)).collect()).await
    }

    /// The items, with the checks that `checks` chooses. It gets a copy of the configuration, and so holds no lock.
    pub(super) async fn items_with(
        &self,
        checks: impl FnOnce(&Config) -> Vec<Arc<Check>>,
    ) -> Result<Versioned<Items>, Refusal> {
        let config = self.read_state(|state| state.config.clone()).await?;
        let items = Items {
            checks: checks(&config),
            alerts: config.alerts.items(),
            silences: config.silences.items(),
            pages: config.pages.items(),
        };
        Ok(Versioned { version: config.version, value: items })
    }

    /// Commits a change, and returns the new configuration version.
    pub async fn mutate(&self, mutation: Mutation, manager: Option<Manager>, by: Actor) -> ApplyResult {
        let node = self.node().await?;
        status_page::validate_announcement(&node.state(), &mutation)?;
        let version = match manager {
            Some(_) => node.mutate(mutation, manager).await?,
            None => node.mutate_as(mutation, by).await?,
        };
        if node.state().config.checks.len() <= MAX_CHECKS_TO_AWAIT_FILE {
            let mut file_version = self.file_version.clone();
            let _ = timeout(FILE_SYNC_TIMEOUT, file_version.wait_for(|written| *written >= version)).await;
        }
        Ok(version)
    }
}

fn find_item<T: Item>(catalog: &Catalog<T>, reference: &str, version: u64) -> Result<Versioned<Arc<T>>, Refusal> {
    let (_, item) = catalog.require(reference)?;
    Ok(Versioned { version, value: item.clone() })
}
