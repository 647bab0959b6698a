use std::{collections::BTreeMap, sync::Arc};

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::{
    Tenancy,
    desired::{self, Inputs, Plan, SecretValues, SyncError},
    discovery::{self, Action},
    resource::{Kind, Resource, ResourceKey},
    status,
};
use crate::{
    engine::state::Change,
    fixtures::{check, vote},
    model::{CheckKind, Health, Manager, Outcome, VoteCount},
    protocol::{control::Items, status::CheckStatus},
};

fn resource(kind: Kind, name: &str, spec: Value) -> (ResourceKey, Resource) {
    let object = json!({ "metadata": { "namespace": "shop", "name": name, "uid": format!("uid-{name}"), "generation": 1 }, "spec": spec });
    let resource = Resource::decode(kind, serde_json::from_value(object).unwrap(), "").unwrap();
    (resource.name.clone(), resource)
}

fn http(name: &str) -> (ResourceKey, Resource) {
    resource(Kind::Check, name, json!({ "type": "http", "target": "http://shop.test/" }))
}

fn plan(resources: &BTreeMap<ResourceKey, Resource>, secrets: &SecretValues, present: &Items) -> Plan {
    desired::plan(
        &Inputs { resources, is_known: &|_, _| true, has_namespaces: true, secrets, tenancy: &Tenancy::default() },
        present,
    )
}

fn in_force(resources: &BTreeMap<ResourceKey, Resource>) -> Items {
    let diff = plan(resources, &SecretValues::new(), &Items::default()).diff;
    Items { checks: diff.checks.iter().filter_map(Change::item).cloned().collect(), ..Items::default() }
}

#[test]
fn the_committed_definitions_are_those_of_the_types() {
    for (plural, committed) in [
        ("uptimechecks", include_str!("../../../crds/uptimechecks.yaml")),
        ("uptimealerts", include_str!("../../../crds/uptimealerts.yaml")),
        ("uptimesilences", include_str!("../../../crds/uptimesilences.yaml")),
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
fn a_namespace_that_has_not_been_listed_is_left_as_it_is() {
    let (present, resources) = (in_force(&[http("unseen")].into()), [http("seen")].into());
    let (secrets, tenancy) = Default::default();
    let inputs = Inputs {
        resources: &resources,
        is_known: &|_, _| false,
        has_namespaces: true,
        secrets: &secrets,
        tenancy: &tenancy,
    };
    assert!(desired::plan(&inputs, &present).diff.is_empty());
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
    assert_eq!(plan.errors.values().filter(|problem| matches!(problem, SyncError::Invalid(_))).count(), 3);
}

#[test]
fn a_check_that_was_made_by_hand_keeps_its_name() {
    let present = Items { checks: vec![Arc::new(check("shop/a"))], ..Items::default() };
    let plan = plan(&[http("a")].into(), &SecretValues::new(), &present);
    assert!(plan.diff.is_empty());
    assert!(matches!(plan.errors[&http("a").0], SyncError::Waiting("NameTaken", _)));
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
        assert!(matches!(&bad.errors[&alert.0], SyncError::Waiting("SecretUnusable", why) if !why.contains("hunter2")));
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
            labels: Default::default(),
            managed_by: Some(Manager::Kubernetes),
            state,
            since: None,
            count: VoteCount::of(&votes),
            votes: votes.iter().map(Into::into).collect(),
            alerts: Vec::new(),
            silenced_by: Vec::new(),
            inhibited_by: None,
        };
        let now = Timestamp::UNIX_EPOCH + SignedDuration::from_mins(minute);
        status::of_check(&resource, None, Some(&running), now)
            .inspect(|update| resource.status = update.status.to_string())
    };
    let reasons =
        |update: &status::StatusUpdate| update.events.iter().map(|news| news.reason.clone()).collect::<Vec<_>>();

    assert!(observe(Health::Up, Outcome::Pass, 1).unwrap().events.is_empty());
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

fn source(kind: Kind, annotations: Value, spec: Value) -> BTreeMap<ResourceKey, Resource> {
    let mut object = json!({ "metadata": { "namespace": "shop", "name": "web", "uid": "uid-web", "annotations": annotations }, "spec": spec });
    object["metadata"]["annotations"]["quptime.io/check"] = "true".into();
    let resource = Resource::decode(kind, serde_json::from_value(object).unwrap(), "cluster.local").unwrap();
    [(resource.name.clone(), resource)].into()
}

#[test]
fn each_host_or_port_becomes_one_check_of_something_that_is_served() {
    let targets = |kind, annotations, spec| {
        let target = |action| match action {
            Action::Apply(name, manifest) => format!("{} {}", name.name, manifest["spec"]["target"].as_str().unwrap()),
            Action::Warn(.., why) | Action::Delete(_, why) => why,
        };
        discovery::plan(&source(kind, annotations, spec), |_, _| true).into_iter().map(target).collect::<Vec<_>>()
    };
    let paths =
        |paths: &[&str]| json!({ "paths": paths.iter().map(|path| json!({ "path": path })).collect::<Vec<_>>() });
    let ingress = json!({ "tls": [{ "hosts": ["*.shop.test"] }], "rules": [
        { "host": "a.shop.test", "http": paths(&["/api", "/"]) }, { "host": "plain.test", "http": paths(&["/x(.*)", "/api"]) },
        { "host": "*.shop.test" }, { "host": "a.shop.test" }, {},
    ] });
    assert_eq!(
        targets(Kind::Ingress, json!({}), ingress),
        ["ingress-web-a.shop.test https://a.shop.test/", "ingress-web-plain.test http://plain.test/api"]
    );

    let route = json!({ "hostnames": ["shop.test"], "rules": [{ "matches": [{ "path": { "value": "/cart" } }] }] });
    assert_eq!(targets(Kind::HttpRoute, json!({}), route.clone()), ["httproute-web-shop.test https://shop.test/cart"]);
    let overrides = json!({ "quptime.io/path": "/health", "quptime.io/scheme": "http" });
    assert_eq!(
        targets(Kind::HttpRoute, overrides.clone(), route.clone()),
        ["httproute-web-shop.test http://shop.test/health"]
    );

    let ports = json!([{ "port": 80, "targetPort": 8080 }, { "port": 53, "protocol": "UDP" }]);
    let named = json!({ "clusterIP": "None", "ports": [{ "port": 80, "targetPort": "http" }] });
    assert!(targets(Kind::Service, json!({}), named)[0].contains("no TCP port with a known number"));
    assert!(
        targets(Kind::Ingress, json!({}), json!({ "rules": vec![json!({ "host": "a.test" }); 101] }))[0]
            .contains("more than 100")
    );
    assert_eq!(
        targets(Kind::Service, json!({}), json!({ "ports": ports })),
        ["service-web-80 web.shop.svc.cluster.local:80"]
    );
    let headless = json!({ "ports": ports, "clusterIP": "None" });
    assert_eq!(
        targets(Kind::Service, overrides, headless),
        ["service-web-8080 http://web.shop.svc.cluster.local:8080/health"]
    );

    for (annotation, value) in [("interval", "1d"), ("interval", "1ms"), ("path", "health"), ("alerts", "On Call")] {
        let outcome = targets(Kind::HttpRoute, json!({ format!("quptime.io/{annotation}"): value }), route.clone());
        assert!(
            matches!(&outcome[..], [why] if why.starts_with("its checks are left") && why.contains(annotation)),
            "{outcome:?}"
        );
    }
}

#[test]
fn a_discovered_check_is_written_once_and_deleted_only_after_a_complete_list() {
    let mut resources = source(Kind::Service, json!({}), json!({ "ports": [{ "port": 80 }] }));
    let Some(Action::Apply(name, mut manifest)) = discovery::plan(&resources, |_, _| true).pop() else {
        panic!("nothing is applied")
    };
    manifest["metadata"]["namespace"] = "shop".into();
    manifest["spec"]["suspend"] = true.into();
    resources
        .insert(name.clone(), Resource::decode(Kind::Check, serde_json::from_value(manifest).unwrap(), "").unwrap());
    assert_eq!(discovery::plan(&resources, |_, _| true), []);

    resources.retain(|name, _| name.kind == Kind::Check);
    assert_eq!(discovery::plan(&resources, |kind, _| kind == Kind::Check), []);
    assert_eq!(discovery::plan(&resources, |_, _| true), [Action::Delete(name, String::new())]);
}

#[test]
fn options_and_their_secrets_reach_the_check_and_a_fault_is_named_by_its_path() {
    let from = |key: &str| json!({ "name": "login", "key": key });
    let planned = |http: Value| {
        let keys = [("token".to_owned(), "hunter2\n".into()), ("broken".to_owned(), "hunter2\nx".into())];
        let secrets = [(("shop".to_owned(), "login".to_owned()), Ok(keys.into()))].into();
        let spec = json!({ "type": "http", "target": "http://shop.test/", "failureThreshold": 5, "http": http });
        let Plan { diff, errors: problems } =
            plan(&[resource(Kind::Check, "a", spec)].into(), &secrets, &Items::default());
        problems.into_values().next().map_or_else(|| Ok(json!(diff.checks[0].item())), Err)
    };
    let http = json!({ "expectStatus": "2xx", "headers": { "A": "1" }, "headerSecretRefs": { "B": from("token") } });
    let made = planned(http).unwrap();
    assert_eq!([&made["expect_status"], &made["failure_threshold"]], [&json!("200-299"), &json!(5)]);
    assert_eq!(made["headers"], json!({ "A": "1", "B": "hunter2" }));
    let broken = planned(json!({ "bearerTokenSecretRef": from("broken") }));
    assert!(
        matches!(broken, Err(SyncError::Waiting("SecretUnusable", why)) if why.starts_with("http.bearerTokenSecretRef has a control"))
    );
    for (http, cause) in [
        (json!({ "bodyRegex": "(" }), "http.bodyRegex: it is not a regular expression"),
        (json!({ "bodyMatches": "x" }), "did you mean `http.bodyMatch`?"),
        (json!({ "password": "x" }), "did you mean `http.passwordSecretRef`?"),
        (json!({ "body": "x", "bodySecretRef": from("token") }), "set only one of"),
    ] {
        assert!(matches!(planned(http), Err(SyncError::Invalid(why)) if why.contains(cause)), "{cause}");
    }
}
