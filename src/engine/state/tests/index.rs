//! The indexes of silences and alerts agree with a plain scan, whatever changes.

use proptest::{collection::vec, option, sample::select};

use super::*;
use crate::model::{Item, Labels, Selector};

const LABELS: &[&str] = &["env", "team", "tier"];
const VALUES: &[&str] = &["a", "b", ""];

fn selector() -> impl Strategy<Value = Selector> {
    let forms = ["N=V", "N!=V", "N", "!N", "N in (V,c)", "N notin (V,b)", "N,N,N,N,N,N,N,N"];
    let term = (select(forms.to_vec()), select(LABELS), select(VALUES))
        .prop_map(|(form, name, value)| form.replace('N', name).replace('V', value));
    vec(term, 0..4).prop_map(|terms| terms.join(",").parse().unwrap())
}

/// One of `count` names, with or without a namespace. Large counts make the bitmaps span several words.
fn name(count: u8) -> impl Strategy<Value = String> {
    (select(&["", "", "red/", "blue/"][..]), 0..count).prop_map(|(namespace, number)| format!("{namespace}n{number}"))
}

fn manager_of(name: &str) -> Option<Manager> {
    name.contains('/').then_some(Manager::Kubernetes)
}

fn any_check() -> impl Strategy<Value = Check> {
    let labels = vec((select(LABELS), select(VALUES)), 0..4)
        .prop_map(|pairs| pairs.into_iter().map(|(name, value)| (name.into(), value.into())).collect::<Labels>());
    (name(4), labels, vec(name(60), 0..3), vec(name(60), 0..3)).prop_map(
        |(name, labels, alert_ids, suppress_alert_ids)| Check {
            id: format!("id-{name}"),
            labels,
            alert_ids,
            suppress_alert_ids,
            managed_by: manager_of(&name),
            ..check(&name)
        },
    )
}

fn any_alert() -> impl Strategy<Value = Alert> {
    (name(60), selector(), 0..8u8, option::of(Just("blue".to_owned()))).prop_map(|(name, selector, variant, shared)| {
        Alert {
            selector,
            default: variant < 2,
            disabled: variant == 1,
            namespaces: Vec::from_iter(shared),
            managed_by: manager_of(&name),
            ..alert(&name)
        }
    })
}

fn any_silence() -> impl Strategy<Value = Silence> {
    let reference = prop_oneof![name(4), name(4).prop_map(|name| format!("id-{name}"))];
    (name(60), selector(), vec(reference, 0..2), 0..8u8).prop_map(|(name, selector, checks, variant)| Silence {
        id: name.clone(),
        managed_by: manager_of(&name),
        name,
        selector,
        checks,
        all: variant == 0,
        ends: Some(if variant == 1 { Timestamp::UNIX_EPOCH } else { Timestamp::MAX }),
        ..Silence::default()
    })
}

fn distinct<T: Item>(items: Vec<T>) -> Vec<Arc<T>> {
    let by_name: BTreeMap<String, T> = items.into_iter().map(|item| (item.name().to_owned(), item)).collect();
    by_name.into_values().map(Arc::new).collect()
}

fn any_change() -> impl Strategy<Value = Mutation> {
    prop_oneof![
        any_check().prop_map(|check| Mutation::AddCheck(check.into())),
        any_alert().prop_map(|alert| Mutation::AddAlert(alert.into())),
        any_silence().prop_map(|silence| Mutation::AddSilence(silence.into())),
        name(60).prop_map(Mutation::RemoveAlert),
        name(60).prop_map(Mutation::RemoveSilence),
    ]
}

fn scanned_alerts(config: &Config, check: &Check) -> Vec<ItemKey> {
    let named = check.alert_ids.iter().filter_map(|reference| config.alerts.find(reference));
    let implicit = config.alerts.iter().filter(|(_, alert)| alert.is_default_for(check));
    let mut keys = Vec::new();
    for (key, alert) in named.chain(implicit) {
        let is_suppressed = check.suppress_alert_ids.iter().any(|reference| alert.has_id_or_name(reference));
        if !alert.disabled && alert.serves(check) && !is_suppressed && !keys.contains(&key) {
            keys.push(key);
        }
    }
    keys
}

fn assert_agrees_with_a_scan(state: &State) {
    let config = &state.config;
    for (_, check) in config.checks.iter() {
        let active = config.silences.iter().filter(|(key, _)| state.active_silences.contains(key));
        let scanned: Vec<_> = active.map(|(_, silence)| silence).filter(|silence| silence.matches(check)).collect();
        assert_eq!(Vec::from_iter(state.active_silences_for(check)), scanned);
        assert_eq!(Vec::from_iter(config.alerts_of(check).map(|(key, _)| key)), scanned_alerts(config, check));
    }
    let has_checks = |silence: &Silence| config.checks.iter().any(|(_, check)| silence.matches(check));
    let scanned = config.silences.iter().filter(|(_, silence)| has_checks(silence)).map(|(key, _)| key);
    assert_eq!(config.silences_with_checks(), scanned.collect());
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, ..seeded() })]

    #[test]
    fn the_indexes_agree_with_a_scan(
        level in select(&[FeatureLevel::V1, FeatureLevel::V2][..]),
        checks in vec(any_check(), 1..20),
        alerts in vec(any_alert(), 0..200),
        silences in vec(any_silence(), 0..200),
        changes in vec(any_change(), 0..12),
    ) {
        let mut cluster = Cluster::at_level(level, &[], &[]);
        let backup = Backup {
            checks: distinct(checks),
            alerts: distinct(alerts),
            silences: distinct(silences),
            ..cluster.state.backup(cluster.now)
        };
        cluster.mutate(Mutation::Restore(backup)).unwrap();
        assert_agrees_with_a_scan(&cluster.state);

        for change in changes {
            // One of the two is usually refused and rolled back, which the indexes must follow too.
            for manager in [None, Some(Manager::Kubernetes)] {
                let _ = cluster.mutate_as(manager, change.clone());
                assert_agrees_with_a_scan(&cluster.state);
            }
        }

        let every_other = cluster.state.config.silences.iter().map(|(key, _)| key).step_by(2).collect();
        cluster.apply(Command::SetActiveSilences(every_other)).unwrap();
        assert_agrees_with_a_scan(&cluster.state);

        let loaded: State = serde_json::from_slice(&serde_json::to_vec(&cluster.state).unwrap()).unwrap();
        assert_agrees_with_a_scan(&loaded);
    }
}
