//! Tests of the configuration that resources produce.

use std::sync::Arc;

use serde_json::{Value, json};

use super::{by_key, http_check, resource};
use crate::{
    engine::state::Change,
    fixtures::check,
    operator::{
        Tenancy,
        desired::{self, Inputs, Plan},
        error::SyncError,
        key::Kind,
        resource::Resource,
        secrets::{SecretKey, SecretValues},
    },
    protocol::control::Items,
};

fn plan(resources: impl IntoIterator<Item = Resource>, secrets: &SecretValues, current: &Items) -> Plan {
    let inputs = Inputs {
        knows_cron_jobs: &|_| false,
        resources: &by_key(resources),
        can_sync: &|_, _| true,
        has_namespaces: true,
        secrets,
        tenancy: &Tenancy::default(),
        new_token: None,
        max_level: None,
    };
    desired::plan(&inputs, current)
}

/// The configuration after a sync of HTTP checks with these names.
fn applied(names: &[&str]) -> Items {
    let diff = plan(names.iter().copied().map(http_check), &SecretValues::new(), &Items::default()).diff;
    Items { checks: diff.checks.iter().filter_map(Change::item).cloned().collect(), ..Items::default() }
}

fn secret(namespace: &str, name: &str, entries: &[(&str, &str)]) -> SecretValues {
    let data = entries.iter().map(|&(key, value)| (key.into(), value.into())).collect();
    [(SecretKey { namespace: namespace.into(), name: name.into() }, Ok(data))].into()
}

#[test]
fn only_items_made_from_resources_are_pruned() {
    let mut current = applied(&["kept", "deleted"]);
    current.checks.push(Arc::new(check("by-hand")));
    let diff = plan([http_check("kept")], &SecretValues::new(), &current).diff;
    assert_eq!(diff.checks, [Change::Remove { id: "uid-deleted".into() }]);
}

#[test]
fn a_namespace_that_has_not_been_listed_is_left_unchanged() {
    let inputs = Inputs {
        knows_cron_jobs: &|_| false,
        resources: &by_key([http_check("seen")]),
        can_sync: &|_, _| false,
        has_namespaces: true,
        secrets: &SecretValues::new(),
        tenancy: &Tenancy::default(),
        new_token: None,
        max_level: None,
    };
    assert!(desired::plan(&inputs, &applied(&["unseen"])).diff.is_empty());
}

#[test]
fn an_invalid_spec_keeps_its_last_good_version_and_blocks_no_other() {
    let bad_reference =
        json!({ "type": "http", "target": "http://shop.test/", "alertRefs": [{ "name": "bank/oncall" }] });
    let resources = [
        resource(Kind::Check, "a", json!({ "type": "http", "target": "shop.test" })),
        resource(Kind::Check, "b", json!({ "type": "gopher", "target": 7 })),
        resource(Kind::Check, "c", bad_reference),
        http_check("d"),
    ];
    let plan = plan(resources, &SecretValues::new(), &applied(&["a", "b", "c"]));
    assert!(matches!(&plan.diff.checks[..], [Change::Create(check)] if check.name == "shop/d"));
    assert_eq!(plan.errors.values().filter(|error| matches!(error, SyncError::Invalid(_))).count(), 3);
}

#[test]
fn a_resource_cannot_take_the_name_of_an_unmanaged_check() {
    let current = Items { checks: vec![Arc::new(check("shop/a"))], ..Items::default() };
    let plan = plan([http_check("a")], &SecretValues::new(), &current);
    assert!(plan.diff.is_empty());
    assert!(matches!(plan.errors[&http_check("a").key], SyncError::Waiting { reason: "NameTaken", .. }));
}

#[test]
fn a_secret_is_used_only_in_its_own_namespace_and_never_quoted() {
    let spec = json!({ "discord": { "webhookSecretRef": { "name": "hook", "key": "url" } } });
    let alert = resource(Kind::Alert, "chat", spec);
    let plan_with =
        |namespace, url| plan([alert.clone()], &secret(namespace, "hook", &[("url", url)]), &Items::default());

    let good = plan_with("shop", "http://chat.test/hunter2\n");
    assert_eq!(json!(good.diff.alerts[0].item())["discord_webhook"], "http://chat.test/hunter2");
    for bad in [plan_with("bank", "http://chat.test/hunter2"), plan_with("shop", "hunter2")] {
        assert!(bad.diff.is_empty());
        assert!(matches!(
            &bad.errors[&alert.key],
            SyncError::Waiting { reason: "SecretUnusable", message } if !message.contains("hunter2")
        ));
    }
}

/// The check, as `cluster.yaml` would hold it, that a resource with these `http` options produces.
fn convert_http_options(http: Value) -> Result<Value, SyncError> {
    let secrets = secret("shop", "login", &[("token", "hunter2\n"), ("broken", "hunter2\nx")]);
    let spec = json!({ "type": "http", "target": "http://shop.test/", "failureThreshold": 5, "http": http });
    let Plan { diff, errors, .. } = plan([resource(Kind::Check, "a", spec)], &secrets, &Items::default());
    match errors.into_values().next() {
        Some(error) => Err(error),
        None => Ok(json!(diff.checks[0].item())),
    }
}

fn login_key(key: &str) -> Value {
    json!({ "name": "login", "key": key })
}

#[test]
fn options_and_their_secrets_reach_the_check() {
    let http =
        json!({ "expectStatus": "2xx", "headers": { "A": "1" }, "headerSecretRefs": { "B": login_key("token") } });
    let check = convert_http_options(http).unwrap();
    assert_eq!(check["expect_status"], "200-299");
    assert_eq!(check["failure_threshold"], 5);
    assert_eq!(check["headers"], json!({ "A": "1", "B": "hunter2" }));
}

#[test]
fn an_error_names_the_path_in_the_spec() {
    assert!(matches!(
        convert_http_options(json!({ "bearerTokenSecretRef": login_key("broken") })),
        Err(SyncError::Waiting { reason: "SecretUnusable", message })
            if message.starts_with("http.bearerTokenSecretRef has a control")
    ));
    for (http, expected) in [
        (json!({ "bodyRegex": "(" }), "http.bodyRegex: it is not a supported regular expression"),
        (json!({ "bodyMatches": "x" }), "did you mean `http.bodyMatch`?"),
        (json!({ "password": "x" }), "did you mean `http.passwordSecretRef`?"),
        (json!({ "body": "x", "bodySecretRef": login_key("token") }), "set only one of"),
    ] {
        let result = convert_http_options(http);
        assert!(matches!(&result, Err(SyncError::Invalid(message)) if message.contains(expected)), "{result:?}");
    }
}
