//! The pages that are tables: alerts, silences, the audit log and the cluster.

use std::sync::Arc;

use askama::Template;

use super::{Layout, PageResult, page};
use crate::{
    engine::audit::{AuditEntry, AuditFilter},
    model::{ClusterEvent, Role, Scope, Silence, text::comma_list},
    protocol::{
        hostnames::Hostnames,
        status::{AlertStatus, ClusterStatus, SilenceStatus},
    },
    web::{Service, caller::Caller, format, listing::Query},
};

const AUDIT_PAGE_SIZE: usize = 100;

#[derive(Template)]
#[template(path = "alerts.html")]
struct AlertsPage {
    layout: Layout,
    alerts: Vec<AlertStatus>,
    /// Whether a leader has said which alerts fail. Only it knows.
    knows_failures: bool,
    /// Whose alerts the caller may test.
    responds_in: Scope,
}

#[derive(Template)]
#[template(path = "silences.html")]
struct SilencesPage {
    layout: Layout,
    silences: Vec<SilenceRow>,
}

struct SilenceRow {
    status: SilenceStatus,
    /// The checks that it is for, in words.
    covers: String,
    may_end: bool,
}

#[derive(Template)]
#[template(path = "audit.html")]
struct AuditPage {
    layout: Layout,
    entries: Vec<Arc<AuditEntry>>,
    older: Option<String>,
}

#[derive(Template)]
#[template(path = "cluster.html")]
struct ClusterPage {
    layout: Layout,
    cluster: ClusterStatus,
    hostnames: Hostnames,
    alerts: Vec<AlertStatus>,
    knows_failures: bool,
    responds_in: Scope,
    events: Vec<ClusterEvent>,
}

pub async fn alerts<S: Service>(caller: Caller<S>, layout: Layout) -> PageResult {
    let (cluster, alerts) = tokio::join!(caller.cluster(), caller.alerts());
    let responds_in = caller.scope(Role::Responder);
    page(&AlertsPage { layout, alerts, knows_failures: has_working_leader(&cluster), responds_in })
}

pub async fn silences<S: Service>(caller: Caller<S>, layout: Layout) -> PageResult {
    let mut statuses = caller.silences().await?;
    statuses.sort_by_key(|status| (!status.active, status.ended, status.silence.ends));
    let row = |status: SilenceStatus| SilenceRow {
        covers: covers(&status.silence),
        may_end: caller.require_changeable::<Silence>(&status.silence.id).is_ok(),
        status,
    };
    page(&SilencesPage { layout, silences: statuses.into_iter().map(row).collect() })
}

pub async fn audit<S: Service>(caller: Caller<S>, layout: Layout, query: Query) -> PageResult {
    let name = query.get("name").map(String::from);
    let entries = caller.audit(&AuditFilter { name, before: query.parsed("before")?, limit: AUDIT_PAGE_SIZE })?;
    let older = entries.get(AUDIT_PAGE_SIZE - 1).map(|last| query.with("before", last.id));
    page(&AuditPage { layout, entries, older })
}

pub async fn cluster<S: Service>(caller: Caller<S>, layout: Layout) -> PageResult {
    let (cluster, alerts) = tokio::join!(caller.cluster(), caller.alerts());
    page(&ClusterPage {
        layout,
        hostnames: Hostnames::of(&cluster),
        knows_failures: has_working_leader(&cluster),
        cluster,
        alerts,
        responds_in: caller.scope(Role::Responder),
        events: caller.events().unwrap_or_default(),
    })
}

fn has_working_leader(cluster: &ClusterStatus) -> bool {
    cluster.quorum && cluster.leader.is_some()
}

fn covers(silence: &Silence) -> String {
    if silence.all {
        let is_limited = silence.namespace_only || silence.managed_by.is_some();
        return if is_limited { "all checks of its namespace" } else { "all checks" }.into();
    }
    let selector = (!silence.selector.is_empty()).then(|| silence.selector.to_string());
    comma_list(silence.checks.iter().cloned().chain(selector))
}
