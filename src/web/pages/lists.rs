//! The pages that are tables: alerts, silences, status pages, the audit log and the cluster.

use std::sync::Arc;

use askama::Template;
use jiff::Timestamp;

use super::{Layout, PageResult, page};
use crate::{
    engine::audit::{AuditEntry, AuditFilter},
    model::{
        Announcement, ClusterEvent, Role, Scope, Silence,
        text::{abbreviated_list, comma_list},
    },
    protocol::{
        hostnames::Hostnames,
        status::{AlertStatus, ClusterStatus, PageStatus, SilenceStatus},
    },
    web::{Service, caller::Caller, format, listing::Query},
};

const AUDIT_PAGE_SIZE: usize = 100;
const MAX_ANNOUNCEMENTS: usize = 200;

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
#[template(path = "status_pages.html")]
struct StatusPagesPage {
    layout: Layout,
    /// `None` if the public listener is off. The script replaces its host with that of this page.
    public_url: Option<String>,
    /// The title of the built-in default page, if that is in use and the caller sees it.
    built_in: Option<String>,
    pages: Vec<PageStatus>,
    /// Newest first, each with whether it is at the top of its page.
    announcements: Vec<(Announcement, bool)>,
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
    page(&AlertsPage { layout, alerts: alerts?, knows_failures: has_working_leader(&cluster), responds_in })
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

pub async fn status_pages<S: Service>(caller: Caller<S>, layout: Layout) -> PageResult {
    let pages = caller.pages()?;
    let shows_built_in = caller.visible.is_all() && !pages.iter().any(|page| page.default);
    let built_in = shows_built_in.then(|| caller.options().default_page.title.clone());
    let now = Timestamp::now();
    let with_state = |announcement: Announcement| {
        let is_shown = announcement.is_shown(now);
        (announcement, is_shown)
    };
    let mut announcements = Vec::from_iter(caller.announcements()?.into_iter().rev().map(with_state));
    announcements.sort_by_key(|(_, is_shown)| !is_shown);
    announcements.truncate(MAX_ANNOUNCEMENTS);
    page(&StatusPagesPage { layout, public_url: caller.options().local_public_url(), built_in, pages, announcements })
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
        // This page says why a node has no state, so it must work on one.
        alerts: alerts.unwrap_or_default(),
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
