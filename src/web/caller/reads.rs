//! What a caller may read.

use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;

use super::Caller;
use crate::{
    engine::{
        audit::{AuditEntry, AuditFilter},
        editing::{Editable, with_named_references},
        history::{Span, UptimeHistory, latency::LatencyRange},
        outbox::Delivery,
        state::{Catalog, State},
    },
    model::{
        Alert, Check, ClusterEvent, Item, ItemKey, RecentResults, Role, Selector, SenderInfo, Silence, namespace_of,
        options::masked,
    },
    protocol::{
        control::{Items, Versioned},
        history::{CheckHistory, Latency, UptimeReport},
        incidents::{IncidentDetails, IncidentFilter, IncidentList},
        status::{AlertStatus, Changes, CheckExplanation, CheckStatus, ClusterStatus, Cursor, SilenceStatus, Status},
    },
    web::{Freshness, Service, listing::ListedCheck, response::HttpError},
};

/// One check as the pages show it.
pub struct Overview {
    pub key: ItemKey,
    pub status: CheckStatus,
    /// For as long as this node knows it to be right.
    pub history: UptimeHistory,
    pub recent: RecentResults,
}

/// The cluster.
impl<S: Service> Caller<S> {
    pub fn freshness(&self) -> Freshness {
        self.service.freshness()
    }

    pub fn sender_info(&self) -> SenderInfo {
        self.service.sender_info()
    }

    /// A caller who is limited to namespaces gets no warnings or probe nodes, which may be those of others.
    pub async fn cluster(&self) -> ClusterStatus {
        let cluster = self.service.cluster().await;
        if self.visible.is_all() {
            return cluster;
        }
        ClusterStatus { warnings: Vec::new(), probes: Vec::new(), resolvers: Vec::new(), ..cluster }
    }

    pub async fn status(&self) -> Status<impl Serialize + use<S>> {
        let (cluster, checks) = tokio::join!(self.cluster(), self.service.checks(&self.visible));
        Status { cluster, checks }
    }

    pub fn events(&self) -> Result<Vec<ClusterEvent>, HttpError> {
        self.require_full_view()?;
        Ok(self.service.read_state(|state| state.events.newest_first())?)
    }

    pub fn audit(&self, filter: &AuditFilter) -> Result<Vec<Arc<AuditEntry>>, HttpError> {
        self.require(Role::Viewer)?;
        Ok(self.service.read_state(|state| state.audit.list(filter, &self.identity.permissions))?)
    }

    pub async fn watch(&self, after: Cursor, leader_term: Option<u64>) -> Result<Changes, HttpError> {
        let mut changes = self.service.watch(after, leader_term).await?;
        changes.checks.retain(|check| self.visible.contains(&check.name));
        changes.alerts.retain(|alert| self.visible.contains(&alert.name));
        changes.silences.retain(|status| self.visible.contains(&status.silence.name));
        Ok(changes)
    }
}

/// The configuration.
impl<S: Service> Caller<S> {
    /// The stored item with this id or name, with its credentials.
    pub(super) fn find<T: Editable>(&self, reference: &str) -> Result<(ItemKey, Arc<T>), HttpError> {
        let find = |state: &State| {
            T::catalog(&state.config).require_in(&self.visible, reference).map(|(key, item)| (key, item.clone()))
        };
        Ok(self.service.read_state(find)??)
    }

    /// An item with masks in place of its credentials and names as its references, and the version that last changed
    /// it.
    pub fn item<T: Editable>(&self, reference: &str) -> Result<Versioned<T>, HttpError> {
        self.require(Role::Viewer)?;
        let (version, item) = self.service.read_state(|State { config, .. }| {
            let (key, item) = T::catalog(config).require_in(&self.visible, reference)?;
            let revision = T::catalog(config).get(key).map_or(0, |entry| entry.revision);
            Ok::<_, HttpError>((revision, with_named_references(config, &**item)))
        })??;
        Ok(Versioned { version, value: masked(&item) })
    }

    /// Every item that the caller sees, with masks in place of credentials.
    pub fn items(&self) -> Result<Versioned<Items>, HttpError> {
        fn masked_all<T: Item>(items: Vec<Arc<T>>) -> Vec<Arc<T>> {
            items.iter().map(|item| masked(&**item).into()).collect()
        }
        self.require(Role::Viewer)?;
        let Versioned { version, value: items } = self.service.read_state(|State { config, .. }| Versioned {
            version: config.version,
            value: Items {
                checks: self.visible_items(&config.checks),
                alerts: self.visible_items(&config.alerts),
                silences: self.visible_items(&config.silences),
                pages: self.visible_items(&config.pages),
            },
        })?;
        let value = Items { checks: masked_all(items.checks), alerts: masked_all(items.alerts), ..items };
        Ok(Versioned { version, value })
    }

    fn visible_items<T: Item>(&self, catalog: &Catalog<T>) -> Vec<Arc<T>> {
        catalog.iter().map(|(_, item)| item).filter(|item| self.visible.contains(item.name())).cloned().collect()
    }
}

/// Checks.
impl<S: Service> Caller<S> {
    pub async fn checks(&self) -> Result<impl Serialize + use<S>, HttpError> {
        self.require_state()?;
        Ok(self.service.checks(&self.visible).await)
    }

    /// In the order of their creation.
    pub fn listed_checks(&self) -> Result<Vec<ListedCheck>, HttpError> {
        ListedCheck::all(&*self.service, |check| self.visible.contains(&check.name))
    }

    /// The statuses of those of `checks` that still exist.
    pub fn statuses<'a>(&self, checks: impl Iterator<Item = &'a ListedCheck>) -> Result<Vec<CheckStatus>, HttpError> {
        Ok(self.service.read_state(|state| checks.filter_map(|listed| CheckStatus::of(state, listed.key)).collect())?)
    }

    /// What the list shows of each of `checks`: its status with the leader's current count, and its history.
    pub async fn overviews(&self, checks: &[&ListedCheck]) -> Result<Vec<Overview>, HttpError> {
        let mut counts = self.service.vote_counts_of(checks.iter().map(|listed| listed.key).collect()).await;
        let as_of = self.freshness().as_of;
        let copies: Vec<_> = self.service.read_state(|state| {
            let copy = |key| Some((key, CheckStatus::of(state, key)?, state.history.of_check(key, as_of)));
            checks.iter().filter_map(|listed| copy(listed.key)).collect()
        })?;
        let overview = |(key, mut status, history): (ItemKey, CheckStatus, _)| {
            status.count = counts.remove(&key).filter(|count| count.total > 0).unwrap_or(status.count);
            Overview { key, status, history, recent: self.service.recent_results(key) }
        };
        Ok(copies.into_iter().map(overview).collect())
    }

    /// The active silences that apply to a check. One of another namespace comes without its comment.
    pub fn silences_of(&self, check: &Check) -> Result<Vec<Silence>, HttpError> {
        let shown = |silence: &Arc<Silence>| {
            let is_foreign = namespace_of(&silence.name).is_some() && !self.visible.contains(&silence.name);
            let comment = if is_foreign { String::new() } else { silence.comment.clone() };
            Silence { comment, ..Silence::clone(silence) }
        };
        Ok(self.service.read_state(|state| state.active_silences_for(check).map(shown).collect())?)
    }

    /// The latency of the probes of this node and of the other members, in the order of their names.
    pub async fn latency_of_members(&self, check: &Check, range: LatencyRange) -> Vec<Latency> {
        let (own, mut all) =
            tokio::join!(self.service.latency(&check.id, range), self.service.latency_of_peers(&check.id, range));
        all.extend(own);
        all.sort_by(|one, other| one.node_id.cmp(&other.node_id));
        all
    }

    pub fn listed_check(&self, reference: &str) -> Result<ListedCheck, HttpError> {
        let (key, check) = self.find(reference)?;
        Ok(ListedCheck { key, check, health: self.service.read_state(|state| state.health(key))? })
    }

    pub fn history(&self, reference: &str, period: Span) -> Result<CheckHistory, HttpError> {
        let (key, check) = self.find::<Check>(reference)?;
        let as_of = self.freshness().as_of;
        let history = self.service.read_state(|state| state.history.of_check(key, as_of))?;
        Ok(CheckHistory::of(&check, &history, period, Timestamp::now()))
    }

    pub async fn explain(&self, reference: &str) -> Result<CheckExplanation, HttpError> {
        Ok(self.service.explain(&self.find::<Check>(reference)?.1.id).await?)
    }

    pub async fn latency(&self, reference: &str, range: LatencyRange) -> Result<Latency, HttpError> {
        Ok(self.service.latency(&self.find::<Check>(reference)?.1.id, range).await?)
    }

    pub async fn report(
        &self,
        period: Span,
        selector: &Selector,
        group_by: Option<String>,
    ) -> Result<UptimeReport, HttpError> {
        Ok(self.service.report(period, selector, group_by, &self.visible).await?)
    }
}

/// Alerts, silences and incidents.
impl<S: Service> Caller<S> {
    pub async fn alerts(&self) -> Result<Vec<AlertStatus>, HttpError> {
        self.require_state()?;
        let mut alerts = self.service.alerts().await;
        alerts.retain(|alert| self.visible.contains(&alert.name));
        Ok(alerts)
    }

    /// Whether any alert exists, even one that the caller cannot see and that may serve their checks.
    pub fn has_alerts(&self) -> Result<bool, HttpError> {
        Ok(self.service.read_state(|state| !state.config.alerts.is_empty())?)
    }

    /// A delivery names checks, so those of an alert that serves other namespaces are only for a full view.
    pub async fn deliveries(&self, alert: Option<String>) -> Result<Vec<Delivery>, HttpError> {
        self.require(Role::Viewer)?;
        let alert = alert.map(|reference| self.find::<Alert>(&reference)).transpose()?;
        let mut deliveries = self.service.deliveries(alert.map(|(_, alert)| alert.id.clone())).await?;
        let is_own =
            |name: &str| self.find::<Alert>(name).is_ok_and(|(_, alert)| alert.effect_on_other_namespaces().is_none());
        // The alert may have served other namespaces in the past. A summary starts with the name of its check.
        let names_no_other = |delivery: &Delivery| delivery.is_digest() || self.visible.contains(&delivery.what);
        deliveries.retain(|delivery| self.visible.is_all() || (is_own(&delivery.alert) && names_no_other(delivery)));
        Ok(deliveries)
    }

    pub async fn silences(&self) -> Result<Vec<SilenceStatus>, HttpError> {
        let mut silences = self.service.silences().await?;
        silences.retain(|status| self.visible.contains(&status.silence.name));
        Ok(silences)
    }

    pub async fn incidents(&self, filter: IncidentFilter) -> Result<IncidentList, HttpError> {
        Ok(self.service.incidents(&IncidentFilter { scope: self.visible.clone(), ..filter }).await?)
    }

    /// Like [`Self::incidents`], without the common causes, for which the leader would have to be asked.
    pub fn incident_records(&self, filter: IncidentFilter) -> Result<IncidentList, HttpError> {
        let filter = IncidentFilter { scope: self.visible.clone(), ..filter };
        Ok(self.service.read_state(|state| IncidentList::of(state, &filter))??)
    }

    pub async fn incident(&self, reference: &str) -> Result<IncidentDetails, HttpError> {
        Ok(self.service.incident(reference, &self.visible).await?)
    }
}
