//! History across a removal, and in backups.

use super::*;
use crate::{
    engine::history::{Category, Span},
    model::{
        Announcement,
        Health::{Degraded, Unknown},
    },
};

const DAY: i64 = 86_400;

/// The seconds so far in which a check was up, down, in maintenance and unwatched, and the number of its incidents.
fn totals(cluster: &Cluster, name: &str) -> ([i64; 4], i64) {
    let key = cluster.state.config.checks.key_by_name(name).unwrap();
    let totals =
        cluster.state.history.of_check(key, cluster.now).totals(Span::between(Timestamp::UNIX_EPOCH, cluster.now));
    let categories = [Category::Up, Category::Down, Category::Maintenance, Category::Unmonitored];
    (categories.map(|category| totals[category] / 1000), totals.incidents)
}

fn spend(cluster: &mut Cluster, steps: &[(Health, i64)]) {
    for &(health, seconds) in steps {
        cluster.set_health("shop", health);
        cluster.wait(seconds);
    }
}

/// A cluster whose shop was up for 60 s, down for 10 s and in maintenance for 30 s.
fn with_history(level: FeatureLevel) -> Cluster {
    let mut cluster = Cluster::at_level(level, &["other", "shop"], &[]);
    cluster.set_health("other", Up);
    spend(&mut cluster, &[(Up, 40), (Down, 10), (Up, 10)]);
    cluster.silence(&["shop"], 30);
    spend(&mut cluster, &[(Down, 30), (Up, 10)]);
    assert_eq!(totals(&cluster, "shop"), ([60, 10, 30, 0], 2));
    cluster
}

fn remove(cluster: &mut Cluster, name: &str) {
    cluster.mutate(Mutation::RemoveCheck(name.into())).unwrap();
}

fn add_again(cluster: &mut Cluster) {
    cluster.put_check(Check { id: format!("id-{}", cluster.last_request_id), ..check("shop") });
}

/// Takes a backup, and reads it back as from a file.
fn back_up(cluster: &Cluster) -> Backup {
    let backup = cluster.state.backup_with_records(cluster.now, Some(cluster.now));
    envelope::decode("backup", &envelope::encode("backup", FeatureLevel::V1, &backup)).unwrap()
}

/// Restores a backup as `qu restore` does, and returns in how many parts.
fn restore(cluster: &mut Cluster, backup: &Backup) -> usize {
    cluster.mutate(Mutation::Restore(Backup { records: None, ..backup.clone() })).unwrap();
    let parts = backup.records.clone().unwrap().into_parts();
    for part in &parts {
        let mutation = Mutation::RestoreRecords(Box::new(part.clone()));
        mutation.validate().unwrap();
        cluster.mutate(mutation).unwrap();
    }
    parts.len()
}

/// Another cluster, which starts `second`s after the epoch.
fn new_install(checks: &[&str], second: i64) -> Cluster {
    let mut cluster = Cluster::with(checks, &[]);
    cluster.wait(second);
    cluster
}

#[test]
fn a_check_that_is_added_again_keeps_its_history_from_level_2() {
    for (level, expected) in [(FeatureLevel::V1, ([10, 0, 0, 140], 0)), (FeatureLevel::V2, ([70, 10, 30, 40], 2))] {
        let mut cluster = with_history(level);
        for _ in 0..2 {
            remove(&mut cluster, "shop");
            cluster.wait(20);
            add_again(&mut cluster);
        }
        spend(&mut cluster, &[(Up, 10)]);
        assert_eq!(totals(&cluster, "shop"), expected);
    }
}

#[test]
fn one_change_can_remove_a_check_and_create_it_again() {
    let mut cluster = with_history(FeatureLevel::V2);
    let successor = Check { id: "new".into(), ..check("shop") };
    let checks = vec![Change::Create(successor.into()), Change::Remove { id: "id-shop".into() }];
    cluster.mutate(Mutation::ReplaceConfig { base_version: 99, diff: Diff { checks, ..Diff::default() } }).unwrap();
    assert_eq!(totals(&cluster, "shop"), ([60, 10, 30, 0], 2));
}

#[test]
fn a_removed_check_keeps_its_maintenance_and_its_successor_gets_only_its_own() {
    let mut cluster = Cluster::with(&["other", "shop"], &[]);
    cluster.set_health("other", Up);
    cluster.silence(&["id-other", "id-shop"], 100);
    spend(&mut cluster, &[(Up, 10)]);
    remove(&mut cluster, "shop");
    cluster.wait(10);
    add_again(&mut cluster);
    spend(&mut cluster, &[(Up, 10)]);
    cluster.silence(&["shop"], 100);
    cluster.wait(5);
    assert_eq!(totals(&cluster, "shop"), ([10, 0, 15, 10], 0));
}

#[test]
fn history_is_kept_for_30_days_that_are_not_a_jump_of_the_clock() {
    for (days, jump, incidents) in [(29, 0, 2), (31, 0, 0), (29, 700, 2)] {
        let mut cluster = with_history(FeatureLevel::V2);
        remove(&mut cluster, "shop");
        cluster.wait(days * DAY);
        let before = cluster.now;
        cluster.wait(jump * DAY);
        // This removal has the wrong time before the jump is recorded.
        remove(&mut cluster, "other");
        cluster.apply(Command::MonitoringGap(Span::between(before, cluster.now))).unwrap();
        add_again(&mut cluster);
        assert_eq!(totals(&cluster, "shop").1, incidents, "{days} days and a jump of {jump}");
    }
}

#[test]
fn expired_history_leaves_the_state() {
    let mut cluster = with_history(FeatureLevel::V2);
    cluster.put_check(check("third"));
    remove(&mut cluster, "shop");
    cluster.wait(31 * DAY);
    remove(&mut cluster, "other");
    remove(&mut cluster, "third");
    assert_eq!(Vec::from_iter(back_up(&cluster).records.unwrap().history.names()), ["other"]);
}

#[test]
fn an_incident_goes_on_through_unknown_but_ends_when_its_check_is_disabled_or_removed() {
    let mut cluster = Cluster::with(&["shop"], &[]);
    spend(&mut cluster, &[(Degraded, 10), (Down, 10), (Unknown, 10), (Down, 10)]);
    assert_eq!(totals(&cluster, "shop").1, 1);
    cluster.put_check(Check { disabled: true, ..check("shop") });
    cluster.put_check(check("shop"));
    spend(&mut cluster, &[(Down, 10)]);
    remove(&mut cluster, "shop");
    add_again(&mut cluster);
    spend(&mut cluster, &[(Down, 10)]);
    assert_eq!(totals(&cluster, "shop").1, 3);
}

#[test]
fn a_backup_fills_in_the_time_before_the_new_clusters_own_history() {
    for level in [FeatureLevel::V1, FeatureLevel::V2] {
        let mut old = with_history(level);
        old.apply(Command::MonitoringGap(Span { from: 0, to: 5000 })).unwrap();
        let backup = back_up(&old);

        let mut empty = new_install(&[], 150);
        restore(&mut empty, &backup);
        spend(&mut empty, &[(Down, 5), (Up, 5)]);
        let mut recreated = new_install(&["shop"], 150);
        spend(&mut recreated, &[(Down, 5), (Up, 5)]);
        restore(&mut recreated, &backup);

        for mut new in [empty, recreated] {
            assert_eq!(totals(&new, "shop"), ([60, 15, 30, 55], 3));
            assert_eq!(totals(&new, "other"), ([95, 0, 0, 65], 0));
            let history = new.state.history.clone();
            restore(&mut new, &backup);
            assert_eq!(new.state.history, history);
        }
    }
}

#[test]
fn where_two_clusters_ran_at_once_the_restoring_ones_record_counts() {
    let mut new = new_install(&["shop"], 45);
    spend(&mut new, &[(Up, 55)]);
    restore(&mut new, &back_up(&with_history(FeatureLevel::V2)));
    assert_eq!(totals(&new, "shop"), ([65, 5, 30, 0], 1));
}

#[test]
fn restoring_a_clusters_own_backup_loses_no_history() {
    let mut cluster = with_history(FeatureLevel::V2);
    let backup = back_up(&cluster);
    spend(&mut cluster, &[(Down, 10), (Up, 10)]);
    remove(&mut cluster, "shop");
    restore(&mut cluster, &backup);
    assert_eq!(totals(&cluster, "shop"), ([70, 20, 30, 0], 3));
}

#[test]
fn a_later_backup_adds_what_an_earlier_one_lacked() {
    let mut old = with_history(FeatureLevel::V2);
    let earlier = back_up(&old);
    spend(&mut old, &[(Down, 20)]);
    let mut new = new_install(&[], 150);
    restore(&mut new, &earlier);
    spend(&mut new, &[(Down, 10)]);
    for backup in [&back_up(&old), &earlier] {
        restore(&mut new, backup);
        assert_eq!(totals(&new, "shop"), ([60, 40, 30, 30], 3));
    }
}

#[test]
fn compacted_history_survives_a_merge() {
    let flapping = [(Down, 100), (Up, 900)].repeat(300);
    let mut old = Cluster::with(&["shop"], &[]);
    spend(&mut old, &flapping);
    let mut new = new_install(&["shop"], 400_000);
    spend(&mut new, &flapping);
    restore(&mut new, &back_up(&old));
    assert_eq!(totals(&new, "shop"), ([540_000, 60_000, 0, 100_000], 600));
}

#[test]
fn a_backup_holds_the_history_of_removed_checks() {
    let mut old = with_history(FeatureLevel::V2);
    remove(&mut old, "shop");
    let mut new = new_install(&[], 150);
    restore(&mut new, &back_up(&old));
    add_again(&mut new);
    assert_eq!(totals(&new, "shop"), ([60, 10, 30, 50], 2));
}

#[test]
fn a_large_history_is_restored_in_parts() {
    let mut old = Cluster::with(&[], &[]);
    old.replace(old.state.config.version, shared((0..4500).map(|number| check(&number.to_string())))).unwrap();
    for key in (1..=4500).map(ItemKey) {
        old.state.history.record_change(key, Up, "", old.now);
    }
    old.silence(&["7", "2500", "4499"], 10);
    old.wait(10);
    old.wait(20);
    let mut new = new_install(&[], 30);
    assert_eq!(restore(&mut new, &back_up(&old)), 3);
    for (name, maintenance) in [("7", 10), ("8", 0), ("2500", 10), ("4499", 10)] {
        assert_eq!(totals(&new, name), ([30 - maintenance, 0, maintenance, 0], 0));
    }
}

#[test]
fn announcements_are_merged_by_time() {
    let announce = |cluster: &mut Cluster, id: &str| {
        let announcement = Announcement { id: id.into(), title: id.into(), at: cluster.now, ..Announcement::default() };
        cluster.mutate(Mutation::AddAnnouncement(announcement)).unwrap();
    };
    let mut old = new_install(&[], 10);
    announce(&mut old, "old");
    let mut new = new_install(&[], 20);
    announce(&mut new, "new");
    for _ in 0..2 {
        restore(&mut new, &back_up(&old));
        assert_eq!(Vec::from_iter(new.state.announcements.iter().map(|it| &it.id)), ["old", "new"]);
    }
}

#[test]
fn a_history_with_impossible_times_is_refused() {
    let records = serde_json::to_string(&back_up(&with_history(FeatureLevel::V2)).records).unwrap();
    for time in ["\"began\":0", "\"from\":40000", "\"from\":60000", "\"until\":100000"] {
        let (key, _) = time.split_once(':').unwrap();
        let damaged: Records = serde_json::from_str(&records.replace(time, &format!("{key}:{}", i64::MIN))).unwrap();
        assert!(damaged.validate().unwrap_err().to_string().contains("out of range"), "{time}");
    }
}

#[test]
fn each_page_keeps_its_own_announcements_through_a_rename() {
    let mut cluster = Cluster::with(&[], &[]);
    let change_pages = |cluster: &mut Cluster, change| {
        let diff = Diff { pages: vec![change], ..Diff::default() };
        cluster.mutate(Mutation::ReplaceConfig { base_version: cluster.state.config.version, diff }).unwrap();
    };
    let page = crate::fixtures::page("old");
    change_pages(&mut cluster, Change::Create(page.clone().into()));
    for (number, page) in std::iter::once("").chain(["old"; 150]).enumerate() {
        let announcement = Announcement { id: number.to_string(), page: page.into(), ..Announcement::default() };
        cluster.mutate(Mutation::AddAnnouncement(announcement)).unwrap();
    }
    change_pages(&mut cluster, Change::Update { id: page.id.clone(), item: page.with("name", "new").into() });
    let count = |page: &str| cluster.state.announcements.iter().filter(|it| it.page == page).count();
    assert_eq!(["", "old", "new"].map(count), [1, 0, 100]);
}
