use std::{collections::BTreeMap, sync::Arc};

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::{
    desired::{Problem, SecretValues, plan},
    resource::{Kind, Name, Resource},
    status,
};
use crate::{
    fixtures::{check, vote},
    model::{CheckKind, Health, Manager, Outcome, VoteCount},
    protocol::{control::Items, status::CheckStatus},
    state::Change,
};

fn resource(kind: Kind, name: &str, spec: Value) -> (Name, Resource) {
    let object = json!({ "metadata": { "namespace": "shop", "name": name, "uid": format!("uid-{name}"), "generation": 1 }, "spec": spec });
    let resource = Resource::decode(kind, serde_json::from_value(object).unwrap());
    (resource.name.clone(), resource)
}

fn http(name: &str) -> (Name, Resource) {
    resource(Kind::Check, name, json!({ "type": "http", "target": "http://shop.test/" }))
}

fn in_force(resources: &BTreeMap<Name, Resource>) -> Items {
    let diff = plan(resources, &SecretValues::new(), &Items::default()).diff;
    Items { checks: diff.checks.iter().filter_map(Change::item).cloned().collect(), alerts: Vec::new() }
}

#[test]
fn the_committed_definitions_are_those_of_the_types() {
    for (plural, committed) in [
        ("uptimechecks", include_str!("../../crds/uptimechecks.yaml")),
        ("uptimealerts", include_str!("../../crds/uptimealerts.yaml")),
    ] {
        assert!(
            super::definitions(Some(plural)) == committed,
            "stale; run: cargo run -- crds {plural} > crds/{plural}.yaml"
        );
    }
}

#[test]
fn only_what_the_operator_made_is_pruned() {
    let mut present = in_force(&[http("kept"), http("deleted")].into());
    present.checks.push(Arc::new(check("by-hand")));
    let diff = plan(&[http("kept")].into(), &SecretValues::new(), &present).diff;
    assert_eq!(diff.checks, [Change::Remove { id: "uid-deleted".into() }]);
}

#[test]
fn a_bad_edit_keeps_its_last_good_version_and_stops_nobody_else() {
    let present = in_force(&[http("a"), http("b"), http("c")].into());
    let resources = [
        resource(Kind::Check, "a", json!({ "type": "http", "target": "shop.test" })),
        resource(Kind::Check, "b", json!({ "type": "gopher", "target": 7 })),
        resource(
            Kind::Check,
            "c",
            json!({ "type": "http", "target": "http://shop.test/", "alertRefs": [{ "name": "bank/oncall" }] }),
        ),
        http("d"),
    ];
    let plan = plan(&resources.into(), &SecretValues::new(), &present);
    assert!(matches!(&plan.diff.checks[..], [Change::Create(check)] if check.name == "shop/d"));
    assert_eq!(plan.problems.values().filter(|problem| matches!(problem, Problem::Invalid(_))).count(), 3);
}

#[test]
fn a_check_that_was_made_by_hand_keeps_its_name() {
    let present = Items { checks: vec![Arc::new(check("shop/a"))], alerts: Vec::new() };
    let plan = plan(&[http("a")].into(), &SecretValues::new(), &present);
    assert!(plan.diff.is_empty());
    assert!(matches!(plan.problems[&http("a").0], Problem::Waiting("NameTaken", _)));
}

#[test]
fn a_secret_counts_only_in_its_own_namespace_and_never_shows() {
    let alert =
        resource(Kind::Alert, "chat", json!({ "discord": { "webhookSecretRef": { "name": "hook", "key": "url" } } }));
    let planned = |namespace: &str, url: &str| {
        let secrets = [((namespace.to_owned(), "hook".to_owned()), Ok([("url".to_owned(), url.into())].into()))];
        plan(&[alert.clone()].into(), &secrets.into(), &Items::default())
    };
    let good = planned("shop", "http://chat.test/hunter2\n");
    assert_eq!(good.diff.alerts[0].item().unwrap().discord_webhook.expose(), "http://chat.test/hunter2");
    for bad in [planned("bank", "http://chat.test/hunter2"), planned("shop", "hunter2")] {
        assert!(bad.diff.is_empty());
        assert!(matches!(&bad.problems[&alert.0], Problem::Waiting("SecretUnusable", why) if !why.contains("hunter2")));
    }
}

#[test]
fn a_status_is_written_only_when_it_changes_and_times_move_only_with_their_condition() {
    let (_, mut resource) = http("a");
    let mut observe = |state, outcome: Outcome, minute| {
        let votes = vec![vote("qu-0", outcome)];
        let running = CheckStatus {
            id: "uid-a".into(),
            name: "shop/a".into(),
            kind: CheckKind::Http,
            target: String::new(),
            disabled: false,
            managed_by: Some(Manager::Kubernetes),
            state,
            since: None,
            count: VoteCount::of(&votes),
            votes,
            alerts: Vec::new(),
        };
        let now = Timestamp::UNIX_EPOCH + SignedDuration::from_mins(minute);
        status::of_check(&resource, None, Some(&running), |_| true, now)
            .inspect(|update| resource.status = update.status.to_string())
    };
    let reasons = |update: &status::Update| update.news.iter().map(|news| news.reason.clone()).collect::<Vec<_>>();

    assert!(observe(Health::Up, Outcome::Pass, 1).unwrap().news.is_empty());
    assert!(observe(Health::Up, Outcome::Pass, 2).is_none());
    let down = observe(Health::Down, Outcome::fail("status 503"), 3).unwrap();
    assert_eq!(reasons(&down), ["Down"]);
    assert_eq!(down.status["message"], "0/1 OK, status 503");
    let condition =
        |at: usize| ["type", "status", "lastTransitionTime"].map(|field| down.status["conditions"][at][field].clone());
    assert_eq!(condition(0), ["Ready", "True", "1970-01-01T00:01:00Z"]);
    assert_eq!(condition(1), ["Up", "False", "1970-01-01T00:03:00Z"]);
    assert_eq!(reasons(&observe(Health::Up, Outcome::Pass, 4).unwrap()), ["Up"]);
}
