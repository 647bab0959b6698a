//! What a status page says as checks fail and days pass, by a clock that the tests control.

use serde_json::{Value, json};

use super::*;
use crate::{
    engine::{
        history::{Category, Span},
        status_page::{CheckRecord, Component, ComponentState, EntryKind, StatusPage, layout, validate_announcement},
    },
    fixtures::page,
    model::{
        AnnouncementChanges, Health::Degraded, Impact, NewAnnouncement, Page, UpdateStatus, UpdateTarget,
        text::format_timestamp,
    },
};

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

fn public(name: &str, display_name: &str, labels: Value) -> Check {
    check(name).with("public", true).with("display_name", display_name).with("labels", labels)
}

/// Checks that have been up since midnight, each with its name in capitals as its display name.
fn cluster_of(names: &[&str]) -> Cluster {
    let mut cluster = Cluster::with(&[], &[]);
    cluster.now = "2027-01-01T00:00:00Z".parse().unwrap();
    for name in names {
        cluster.put_check(public(name, &name.to_uppercase(), json!({ "app": "shop" })));
        cluster.decide(name, Up);
    }
    cluster
}

impl Cluster {
    fn show(&self, page: &Page, is_stale: bool) -> StatusPage {
        let State { config, announcements, .. } = &self.state;
        let (keys, checks): (Vec<_>, Vec<_>) = config.checks.iter().map(|(key, check)| (key, check.clone())).unzip();
        let component = |row: layout::Row| {
            let record = |index: &usize| CheckRecord::of(&self.state, keys[*index], &checks[*index], self.now).into();
            let records = row.checks.iter().map(record).collect();
            Component::new(row, records)
        };
        let components = layout::rows(page, &checks).into_iter().map(component).collect();
        StatusPage::new(page, components, announcements, &config.silences.items(), is_stale, self.now)
    }

    fn headline(&self) -> String {
        self.show(&Page::default(), false).headline().text
    }

    fn outages(&self, page: &Page) -> Vec<String> {
        self.show(page, false).outages(10).into_iter().map(|entry| entry.title).collect()
    }

    fn stay(&mut self, name: &str, health: Health, seconds: i64) {
        self.decide(name, health);
        self.wait(seconds);
    }

    fn announce(&mut self, impact: Impact, component: &str) -> Result<(), Refusal> {
        let components = vec![component.into()];
        let new = NewAnnouncement { title: "Slow".into(), impact: Some(impact), components, ..Default::default() };
        let mutation = Mutation::AddAnnouncement(new.build("a1".into(), self.now).unwrap());
        validate_announcement(&self.state, &mutation)?;
        self.mutate(mutation).map(drop)
    }
}

#[test]
fn rows_follow_the_owners_order_and_a_selector_takes_only_public_checks() {
    let checks = shared([
        public("z", "Zebra", json!({ "tier": "web" })),
        public("a", "Ant", json!({ "tier": "web" })),
        check("private").with("labels", json!({ "tier": "web" })),
        check("db"),
        public("q", "Queue", json!({ "team": "data" })),
        public("m", "Mail", json!({})),
    ]);
    let groups = json!([
        { "title": "Web & apps", "selector": "tier=web", "components": [{ "name": "Store", "checks": ["db", "z"] }] },
    ]);
    let shown = |page: Page| {
        Vec::from_iter(
            layout::rows(&page, &checks).iter().map(|it| format!("{}: {} {:?}", it.group, it.name, it.checks)),
        )
    };
    let grouped = page("a").with("groups", groups);
    assert_eq!(shown(grouped.clone()), ["Web & apps: Store [0, 3]", "Web & apps: Ant [1]"]);
    assert_eq!(shown(grouped.with("group_by", "team"))[2..], ["data: Queue [4]", "Other: Mail [5]"]);
    assert_eq!(shown(page("a").with("selector", "tier=web")), [": Ant [1]", ": Zebra [0]"]);
}

#[test]
fn a_display_name_is_shared_only_within_a_namespace() {
    let checks = shared(["shop/a", "bank/a", "shop/b"].map(|name| public(name, "API", json!({}))));
    let rows = layout::rows(&Page::default(), &checks);
    let rows = Vec::from_iter(rows.iter().map(|row| (&*row.name, &*row.checks)));
    assert_eq!(rows, [("API", &[0, 2][..]), ("API (2)", &[1])]);
}

#[test]
fn a_disabled_check_keeps_its_row_and_its_past_and_is_not_green() {
    let mut cluster = cluster_of(&["a", "b"]);
    cluster.stay("a", Down, 90);
    cluster.put_check(public("a", "A", json!({})).with("disabled", true));
    assert_eq!(cluster.headline(), "A is not being monitored");
    assert_eq!(cluster.outages(&Page::default()), ["A was down for 1m 30s"]);
}

#[test]
fn a_stale_page_has_no_green_row() {
    let stale = cluster_of(&["a"]).show(&Page::default(), true);
    assert_eq!(stale.components[0].state, ComponentState::Unknown);
    assert_eq!(stale.headline().text, "The current status is not known");
}

#[test]
fn degraded_down_degraded_is_one_outage() {
    let mut cluster = cluster_of(&["a"]);
    for health in [Degraded, Down, Degraded, Up] {
        cluster.stay("a", health, 60);
    }
    assert_eq!(cluster.outages(&Page::default()), ["A was down for 3m"]);
}

#[test]
fn a_component_is_down_while_any_check_is_and_each_day_gets_its_share() {
    let mut cluster = cluster_of(&["a", "b"]);
    let shop = page("a").with("groups", json!([{ "components": [{ "name": "Shop", "selector": "app=shop" }] }]));
    cluster.wait(100 * DAY - HOUR);
    cluster.stay("a", Down, 2 * HOUR);
    assert_eq!(cluster.show(&shop, false).headline().text, "Shop is partly down");
    cluster.stay("b", Down, HOUR);
    cluster.stay("a", Up, HOUR);
    cluster.stay("b", Up, DAY);
    // A check that is added later does not make the past unknown.
    cluster.put_check(public("c", "C", json!({ "app": "shop" })));
    cluster.stay("c", Up, HOUR);

    let shown = cluster.show(&shop, false);
    let history = shown.components[0].history();
    let hours = |day| [Category::Down, Category::Unmonitored].map(|it| history.totals(day)[it] / 1000 / HOUR);
    assert_eq!(Vec::from_iter(Span::last_days(4, cluster.now).days().map(hours)), [[0, 0], [1, 0], [3, 0], [0, 0]]);
    assert_eq!(history.totals(Span::last_days(90, cluster.now)).uptime_percent(), Some(99.813));
    assert_eq!(cluster.outages(&shop), ["Shop was partly down for 4h"]);

    cluster.wait(200 * DAY);
    let later = cluster.show(&shop, false);
    assert_eq!(later.components[0].history().totals(Span::last_days(90, cluster.now)).uptime_percent(), Some(100.0));
    assert!(later.outage(&shown.outages(1)[0].id).is_some());
}

#[test]
fn an_incident_sets_the_headline_unless_the_checks_say_worse_and_replaces_its_outage() {
    let mut cluster = cluster_of(&["pay", "shop"]);
    assert!(cluster.announce(Impact::Minor, "Pay").unwrap_err().message.ends_with("did you mean `PAY`?"));
    cluster.announce(Impact::Minor, "PAY").unwrap();
    assert_eq!(cluster.headline(), "Slow");
    assert_eq!(cluster.show(&Page::default(), false).components[0].state, ComponentState::Degraded);
    cluster.stay("pay", Down, 60);
    assert_eq!(cluster.headline(), "PAY is down");

    let changes = AnnouncementChanges { status: Some(UpdateStatus::Resolved), ..Default::default() };
    cluster.mutate(Mutation::ChangeAnnouncement { id: "a1".into(), target: UpdateTarget::New, changes }).unwrap();
    cluster.wait(20);
    assert_eq!(cluster.outages(&Page::default()), ["PAY is down"]);
    cluster.stay("pay", Up, 60);
    assert_eq!(cluster.headline(), "All services are up");
    assert!(cluster.outages(&Page::default()).is_empty());
}

#[test]
fn an_incident_that_is_announced_late_starts_with_its_outage() {
    let mut cluster = cluster_of(&["pay", "shop"]);
    cluster.stay("shop", Down, HOUR);
    cluster.stay("pay", Down, 60);
    cluster.stay("pay", Up, HOUR);
    let began = cluster.now;
    cluster.stay("pay", Down, HOUR);
    cluster.announce(Impact::Major, "PAY").unwrap();

    let page = cluster.show(&Page::default(), false);
    assert_eq!((page.posts[0].started, page.posts[0].created()), (began, cluster.now));
    assert_eq!(cluster.outages(&Page::default()), ["SHOP is down", "PAY was down for 1m"]);
}

#[test]
fn an_incident_that_is_posted_as_resolved_covers_the_outages_of_the_last_hour() {
    let mut cluster = cluster_of(&["pay"]);
    cluster.stay("pay", Down, 60);
    cluster.stay("pay", Up, HOUR);
    let began = cluster.now;
    cluster.stay("pay", Down, 120);
    cluster.stay("pay", Up, 600);
    let mut post = |id: &str, impact| {
        let (status, components) = (Some(UpdateStatus::Resolved), vec!["PAY".into()]);
        let new = NewAnnouncement { title: id.into(), impact: Some(impact), status, components, ..Default::default() };
        cluster.mutate(Mutation::AddAnnouncement(new.build(id.into(), cluster.now).unwrap())).unwrap();
        cluster.outages(&Page::default()).len()
    };
    assert_eq!([post("a1", Impact::Minor), post("a2", Impact::Major)], [2, 1]);

    let starts = Vec::from_iter(cluster.show(&Page::default(), false).posts.iter().map(|post| post.started));
    assert_eq!(starts, [cluster.now, began]);
    assert_eq!(cluster.outages(&Page::default()), ["PAY was down for 1m"]);
}

#[test]
fn a_public_window_is_announced_in_advance_across_a_change_of_the_clocks() {
    let mut cluster = cluster_of(&["a"]);
    for (name, public) in [("shown", true), ("private", false)] {
        let silence = json!({
            "id": name, "name": name, "public": public, "checks": ["a"],
            "days": ["sat"], "from": "22:00", "to": "04:00", "time_zone": "Europe/Berlin",
        });
        cluster.mutate(Mutation::AddSilence(serde_json::from_value(silence).unwrap())).unwrap();
    }
    let mut planned_at = |time: &str| {
        cluster.now = time.parse().unwrap();
        let shown = cluster.show(&Page::default(), false);
        let [entry] = Vec::from_iter(shown.open(EntryKind::Maintenance))[..] else { panic!("{:?}", shown.posts) };
        let [start, end] = [entry.started, entry.ends.unwrap()].map(format_timestamp);
        format!("{} {start} {end}", entry.latest().stage.label())
    };
    assert_eq!(planned_at("2027-03-25T12:00:00Z"), "Scheduled 2027-03-27T21:00:00Z 2027-03-28T02:00:00Z");
    assert_eq!(planned_at("2027-03-28T01:59:00Z"), "In progress 2027-03-27T21:00:00Z 2027-03-28T02:00:00Z");
    assert_eq!(planned_at("2027-03-28T02:00:00Z"), "Scheduled 2027-04-03T20:00:00Z 2027-04-04T02:00:00Z");
}

#[test]
fn a_page_keeps_its_host_and_follows_a_renamed_check() {
    let mut cluster = cluster_of(&["a"]);
    let mut add = |page: Page| {
        let diff = Diff { pages: vec![Change::Create(page.with("host", "status.test").into())], ..Diff::default() };
        cluster.mutate(Mutation::ReplaceConfig { base_version: cluster.state.config.version, diff })
    };
    let naming =
        |check: &str| page("one").with("groups", json!([{ "components": [{ "name": "A", "checks": [check] }] }]));
    assert!(add(naming("typo")).is_err());
    add(naming("a")).unwrap();
    assert!(add(page("bank/two")).unwrap_err().message.contains("same `host`"));

    cluster.replace(cluster.state.config.version, shared([check("a").with("name", "b")])).unwrap();
    assert_eq!(Vec::from_iter(cluster.state.config.pages.items()[0].references()), ["b"]);
}

#[test]
fn a_tenants_comment_is_shown_only_where_the_tenant_may_write() {
    let mut cluster = cluster_of(&[]);
    cluster.put_check(check("shop/db").with("labels", json!({ "app": "db" })));
    let silence = json!({
        "id": "a", "name": "shop/a", "public": true, "checks": ["shop/db"], "ends": "2027-01-02T00:00:00Z", "comment": "Ours",
    });
    cluster.mutate(Mutation::AddSilence(serde_json::from_value(silence).unwrap())).unwrap();
    let title_on = |name| {
        let page = page(name).with("groups", json!([{ "components": [{ "name": "Data", "selector": "app=db" }] }]));
        cluster.show(&page, false).posts.remove(0).title
    };
    assert_eq!(["shop/own", "company"].map(title_on), ["Ours", "Planned maintenance"]);

    for (days, silences) in [(80, 2), (20, 1)] {
        cluster.wait(days * DAY);
        cluster.silence(&["shop/db"], 60);
        assert_eq!(cluster.state.config.silences.len(), silences);
    }
}
