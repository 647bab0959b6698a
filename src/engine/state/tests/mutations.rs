//! Mutations: retries, merged edits, ownership, references, restores and enrollment.

use super::*;
use crate::fixtures::discord_alert;
use crate::model::Enrollment;

fn check_with_target(name: &str, target: &str) -> Check {
    Check { target: target.into(), ..check(name) }
}

#[test]
fn a_retried_mutation_is_applied_once_and_gets_the_same_result() {
    let mut cluster = Cluster::with(&["shop"], &[]);
    assert_eq!(cluster.mutate(Mutation::RemoveCheck("shop".into())), Ok(3));
    cluster.put_check(check("shop"));
    cluster.last_request_id -= 2;
    assert_eq!(cluster.mutate(Mutation::RemoveCheck("shop".into())), Ok(3));
    assert_eq!(cluster.check_names(), ["shop"]);
}

#[test]
fn only_a_change_of_configuration_raises_the_version() {
    let mut cluster = Cluster::with(&["shop"], &["chat"]);
    cluster.decide("shop", Down);
    cluster.deliver();
    cluster.put_check(check("shop"));
    cluster.mutate(Mutation::RemoveCheck("nothing".into())).unwrap_err();
    assert_eq!(cluster.state.config.version, 3);
}

#[test]
fn edits_of_different_checks_merge_and_edits_of_one_conflict() {
    let mut cluster = Cluster::at_level(FeatureLevel::V1, &["a", "b"], &[]);
    cluster.put_check(check_with_target("a", "http://theirs.test"));
    cluster.put_check(check("c"));
    let before = cluster.state.config.checks.items();
    let refusal = cluster.replace(3, shared([check("d"), check_with_target("a", "http://ours.test")])).unwrap_err();
    assert_eq!((refusal.kind, cluster.state.config.checks.items()), (RefusalKind::Conflict, before));

    cluster.replace(3, shared([check("a"), check("d")])).unwrap();
    assert_eq!(cluster.check_names(), ["a", "c", "d"]);
    assert_eq!(cluster.state.config.checks.find("a").unwrap().1.target, "http://theirs.test");
}

#[test]
fn replacing_a_check_under_its_name_keeps_its_incident() {
    let mut cluster = Cluster::with(&["shop"], &["chat"]);
    cluster.decide("shop", Down);
    assert_eq!(cluster.deliver(), ["chat: shop down"]);
    cluster.put_check(Check { id: "new".into(), ..check("shop") });
    cluster.decide("shop", Down);
    cluster.decide("shop", Up);
    assert_eq!(cluster.deliver(), ["chat: shop up"]);
}

#[test]
fn an_alert_attached_during_an_outage_is_notified_and_a_detached_one_has_its_incident_closed() {
    let mut cluster = Cluster::with(&["shop"], &["chat"]);
    cluster.decide("shop", Down);
    cluster.put_alert(alert("mail"));
    cluster.put_alert(Alert { default: false, ..alert("chat") });
    cluster.decide("shop", Up);
    assert_eq!(cluster.deliver(), ["chat: shop down", "chat: shop rerouted", "mail: shop down", "mail: shop up"]);
}

#[test]
fn disabled_suppressed_and_foreign_alerts_stay_silent() {
    let managed_by = Some(Manager::Kubernetes);
    let mut cluster = Cluster::with(&[], &["chat", "muted"]);
    cluster.put_alert(Alert { disabled: true, ..alert("off") });
    cluster.put_alert(Alert { managed_by, ..alert("shop/own") });
    cluster.put_alert(Alert { managed_by, ..alert("bank/foreign") });
    cluster.put_check(Check { managed_by, suppress_alert_ids: vec!["muted".into()], ..check("shop/web") });
    cluster.decide("shop/web", Down);
    assert_eq!(cluster.deliver(), ["chat: shop/web down", "shop/own: shop/web down"]);
}

#[test]
fn a_check_follows_its_alert_through_a_rename_and_cannot_name_an_unknown_one() {
    let mut cluster = Cluster::with(&[], &["chat"]);
    cluster.put_check(Check { alert_ids: vec!["chat".into()], ..check("shop") });
    let alerts =
        vec![Change::Update { id: "id-chat".into(), item: Arc::new(Alert { name: "ops".into(), ..alert("chat") }) }];
    cluster.mutate(Mutation::ReplaceConfig { base_version: 3, diff: Diff { alerts, ..Diff::default() } }).unwrap();
    assert_eq!(cluster.state.config.checks.find("shop").unwrap().1.alert_ids, ["ops"]);

    let typo = Mutation::AddCheck(Arc::new(Check { alert_ids: vec!["opps".into()], ..check("blog") }));
    assert!(cluster.mutate(typo).unwrap_err().message.starts_with("no alert \"opps\""));
    assert_eq!(cluster.check_names(), ["shop"]);
}

#[test]
fn users_and_the_operator_cannot_change_each_others_items() {
    let mut cluster = Cluster::with(&["mine"], &[]);
    cluster.put_check(Check { managed_by: Some(Manager::Kubernetes), ..check("shop/web") });
    let refusal = cluster.mutate(Mutation::RemoveCheck("shop/web".into())).unwrap_err();
    assert!(refusal.message.contains("kubectl edit uptimecheck web -n shop"));
    cluster.mutate_as(Some(Manager::Kubernetes), Mutation::RemoveCheck("mine".into())).unwrap_err();
    assert_eq!(cluster.check_names(), ["mine", "shop/web"]);
}

#[test]
fn a_restored_outage_is_not_notified_again_but_its_recovery_is() {
    let mut old = Cluster::with(&["shop"], &["chat"]);
    old.decide("shop", Down);
    old.deliver();
    let mut new = Cluster::with(&["other"], &[]);
    new.mutate(Mutation::Restore(old.state.backup(old.now))).unwrap();
    new.decide("shop", Down);
    new.decide("shop", Up);
    assert_eq!((new.check_names(), new.deliver()), (vec!["shop".into()], vec!["chat: shop up".into()]));
}

#[test]
fn a_token_admits_one_node_until_it_expires() {
    let mut cluster = Cluster::with(&[], &[]);
    for id in ["first", "second"] {
        let enrollment = Enrollment {
            id: id.into(),
            name: String::new(),
            secret_hash: "right".into(),
            auto_approve: true,
            created_by: node("a"),
            created_at: cluster.now,
            expires_at: cluster.now + SignedDuration::from_hours(1),
            pending_join: None,
        };
        cluster.mutate(Mutation::CreateEnrollment(enrollment)).unwrap();
    }
    let join =
        |id: &str, hash: &str, joiner| Mutation::UseEnrollment { id: id.into(), secret_hash: hash.into(), joiner };
    assert!(cluster.mutate(join("first", "wrong", peer("b", 2))).unwrap_err().message.contains("unknown"));
    assert!(cluster.mutate(join("first", "right", peer("a", 9))).unwrap_err().message.contains("same id"));
    cluster.mutate(join("first", "right", peer("b", 2))).unwrap();
    assert!(cluster.mutate(join("first", "right", peer("c", 3))).unwrap_err().message.contains("used"));
    cluster.now += SignedDuration::from_hours(1);
    assert!(cluster.mutate(join("second", "right", peer("c", 3))).unwrap_err().message.contains("expired"));
    assert_eq!(cluster.state.config.members.peers.len(), 2);
}

#[test]
fn the_undo_log_holds_no_replaced_credential_at_level_2() {
    for level in [FeatureLevel::V1, FeatureLevel::V2] {
        let mut cluster = Cluster::at_level(level, &[], &[]);
        cluster.put_alert(discord_alert("chat", "http://chat.test/hunter2"));
        cluster.put_check(check_with_target("shop", "http://shop.test/?jwt=hunter2"));
        cluster.put_alert(alert("chat"));
        cluster.mutate(Mutation::RemoveCheck("shop".into())).unwrap();
        cluster.apply(Command::RaiseLevel(FeatureLevel::V2)).unwrap();
        assert!(!serde_json::to_string(&cluster.state).unwrap().contains("hunter2"));
        let past = cluster.state.config.at_version(3).unwrap();
        assert!(
            past.checks
                .get(ItemKey(1))
                .unwrap()
                .is_digest_of(&check_with_target("shop", "http://shop.test/?jwt=hunter2"))
        );
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_sequence_of_replacements_applies_and_every_version_can_be_read_back(
        versions in prop::collection::vec(prop::collection::btree_map(0..6u8, 0..6u8, 0..6), 1..8),
    ) {
        let mut cluster = Cluster::at_level(FeatureLevel::V1, &[], &[]);
        let mut applied = Vec::new();
        let sorted = |mut checks: Vec<Arc<Check>>| {
            checks.sort_by(|a, b| a.name.cmp(&b.name));
            checks
        };
        for ids_to_names in versions {
            let to_check = |(id, name): (&u8, &u8)| Check { id: format!("id{id}"), ..check(&name.to_string()) };
            let wanted = sorted(shared(ids_to_names.iter().map(to_check)));
            let has_duplicate_name = wanted.windows(2).any(|pair| pair[0].name == pair[1].name);
            let result = cluster.replace(cluster.state.config.version, wanted.clone());
            prop_assert_eq!(result.is_err(), has_duplicate_name);
            applied.extend(result.map(|version| (version, wanted)));
        }
        let snapshot = envelope::encode("snapshot", cluster.state.level, &cluster.state);
        let reopened: State = envelope::decode("snapshot", &snapshot).unwrap();
        prop_assert_eq!(&reopened, &cluster.state);
        for (version, wanted) in applied {
            prop_assert_eq!(sorted(reopened.config.at_version(version).unwrap().checks.items()), wanted);
        }
    }
}
