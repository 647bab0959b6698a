//! Tests of what a role in a namespace may change.

use super::*;
use crate::{
    engine::state::State,
    fixtures::{alert, check},
    model::{Alert, Check, Manager, NAMESPACE_LABEL, RoleBinding},
};

const UUID: &str = "0f0e0d0c-1111-4222-8333-444455556666";

fn config() -> Config {
    let mut config = State::empty().config;
    let managed = Check { managed_by: Some(Manager::Kubernetes), ..check("shop/managed") };
    let paging = Check { alert_ids: vec!["pager".into()], ..check("shop/paging") };
    for check in [check("shop/web"), check("bank/web"), check("shop/canary").with("canary", true), managed, paging] {
        config.checks.add_for_test(check);
    }
    for alert in [alert("pager"), alert("shop/wide"), Alert { namespace_only: true, ..alert("shop/chat") }] {
        config.alerts.add_for_test(alert);
    }
    config
}

/// Stores `item` under its name with the role `binding`, and returns it as stored, or the error in words.
fn put<T: Editable>(binding: &str, mut item: T) -> Result<T, String> {
    let (config, permissions) = (config(), binding.parse::<RoleBinding>().unwrap().into());
    let editor = Editor { config: &config, permissions: &permissions };
    item.set_id(UUID.into());
    let change = editor.named::<T>(item.name()).and_then(|stored| editor.put(item, stored.map(Arc::as_ref)));
    change.map(|change| T::clone(change.item().unwrap())).map_err(|error| format!("{error:?}"))
}

#[test]
fn a_role_in_a_namespace_reaches_nothing_outside_it() {
    let with = |name, key, value: &str| check(name).with(key, vec![value]);
    for (item, error) in [
        (check("web"), "names that start with shop/"),
        (check("bank/new"), "needs the role editor in bank"),
        (check("shop/managed"), "kubectl edit"),
        (check("shop/canary"), "is a canary"),
        (check("shop/new").with("canary", true), "is a canary"),
        (with("shop/new", "alert_ids", "pager"), "unknown alert"),
        (with("shop/new", "suppress_alert_ids", "pager"), "unknown alert"),
        (with("shop/new", "depends_on", "bank/web"), "unknown check"),
        (with("shop/new", "depends_on", &check("bank/web").id), "unknown check"),
        (with("shop/new", "locations", "bank/vault"), "another namespace"),
    ] {
        let found = put("editor:shop", item.clone()).unwrap_err();
        assert!(found.contains(error), "{}: {found}", item.name);
    }
    assert!(put("editor:shop", alert("shop/wide")).unwrap_err().contains("not limited to its namespace"));
    assert!(put("editor:shop", Alert { cluster_alerts: true, ..alert("shop/new") }).is_err());
    assert!(put("responder:shop", check("shop/new")).is_err());
}

#[test]
fn what_a_role_in_a_namespace_stores_is_limited_to_it_and_keeps_what_an_admin_attached() {
    assert!(put("editor:shop", Alert { default: true, ..alert("shop/new") }).unwrap().namespace_only);
    assert!(!put("editor", alert("shop/new")).unwrap().namespace_only);
    let silence = Silence { name: "shop/all".into(), all: true, ..Silence::default() };
    assert!(put("responder:shop", silence).unwrap().namespace_only);
    let paging = check("shop/paging").with("alert_ids", vec!["pager", "shop/chat"]);
    assert_eq!(put("editor:shop", paging).unwrap().labels[NAMESPACE_LABEL], "shop");
}

#[test]
fn a_diff_cannot_take_another_namespaces_item_by_its_id_or_exceed_the_quota() {
    let (config, permissions) = (config(), "editor:shop".parse::<RoleBinding>().unwrap().into());
    let authorize = |diff| Editor { config: &config, permissions: &permissions }.authorize(diff);
    let id = check("bank/web").id;
    let renamed = Change::Update { id: id.clone(), item: Check { id: id.clone(), ..check("shop/mine") }.into() };
    for change in [renamed, Change::Remove { id }] {
        assert!(matches!(authorize(Check::diff(vec![change])), Err(EditError::NotFound(_))));
    }
    let capturing = Check { id: "bank/next".into(), ..check("shop/new") };
    assert!(matches!(authorize(Check::diff(vec![Change::Create(capturing.into())])), Err(EditError::Invalid(_))));

    let new = |number| Change::Create(Alert { id: UUID.into(), ..alert(&format!("shop/{number}")) }.into());
    assert!(authorize(Alert::diff((2..Alert::QUOTA).map(new).collect())).is_ok());
    assert!(matches!(authorize(Alert::diff((1..Alert::QUOTA).map(new).collect())), Err(EditError::Forbidden(_))));
    let repeated = vec![Change::Remove { id: alert("shop/chat").id }; 10];
    let changes = (0..Alert::QUOTA).map(new).chain(repeated).collect();
    assert!(matches!(authorize(Alert::diff(changes)), Err(EditError::Forbidden(_))));
}
