//! Crashes, damage, backups, and the loss of a majority.

use std::{fs, sync::Mutex};

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Target, Webhook},
};

#[test]
fn kill_9_at_any_point_loses_no_acknowledged_write() {
    let mut cluster = Cluster::unstarted(3);
    for node in cluster.iter_mut() {
        node.set("SNAPSHOT_EVERY", 8);
    }
    cluster.start();
    let acknowledged = Mutex::new(Vec::new());
    for (round, victims) in [&[0][..], &[1], &[0, 1, 2], &[2], &[0, 2], &[1], &[0, 1, 2]].into_iter().enumerate() {
        let mut processes: Vec<_> = victims.iter().map(|victim| cluster[*victim].process.take()).collect();
        let wanted = acknowledged.lock().unwrap().len() + 5 + round * 3;
        std::thread::scope(|scope| {
            for node in cluster.iter() {
                let acknowledged = &acknowledged;
                // The writers run on past the kill, so it lands in the middle of whatever they are doing.
                scope.spawn(move || {
                    for number in (0..).take_while(|_| acknowledged.lock().unwrap().len() < wanted + 12) {
                        let name = format!("{}-{round}-{number}", node.id);
                        let Ok(_) = node.try_qu(&format!("check add tcp {name} 127.0.0.1:1 --interval 1h")) else {
                            return;
                        };
                        acknowledged.lock().unwrap().push(name);
                    }
                });
            }
            eventually("writes are under way", || acknowledged.lock().unwrap().len() >= wanted);
            processes.clear();
        });
        for victim in victims.iter() {
            cluster[*victim].start();
        }
        cluster.await_converged();
    }
    let kept = cluster[0].checks();
    let lost: Vec<String> =
        acknowledged.into_inner().unwrap().into_iter().filter(|name| !kept.contains(name)).collect();
    assert_eq!(lost, [""; 0]);
    assert!(cluster.iter().all(|node| !node.log().contains("an edit")), "the daemon took its own file for an edit");
}

#[test]
fn a_damaged_store_is_left_untouched_and_moving_it_away_recovers_the_node() {
    let mut cluster = Cluster::started(3);
    let mut single = Node::started("single");
    for node in [&mut cluster[2], &mut single] {
        node.qu("check add tcp db 127.0.0.1:1");
        eventually("it is in the file", || node.read("cluster.yaml").contains("name: db"));
        let store = node.stop().path("state.db");
        let journal = node.path("state.db-wal");
        fs::remove_file(&journal).unwrap();
        let mut bytes = fs::read(&store).unwrap();
        bytes[4096..16384].fill(0xff);
        fs::write(&store, &bytes).unwrap();
        assert_contains(node.qu_error("serve"), "the store is damaged");
        assert!(fs::read(&store).unwrap() == bytes);

        fs::rename(&store, node.path("damaged.db")).unwrap();
        node.set("JOIN", "").start().await_ready();
        eventually("the check is back", || node.checks() == ["db"]);
    }
    cluster.await_converged();
}

#[test]
fn a_backup_restores_here_or_elsewhere_and_repeats_no_alert() {
    let mut cluster = Cluster::started(2);
    let elsewhere = Node::started("z");
    let target = Target::new();
    let webhook = Webhook::new();
    target.fail();
    cluster[0].qu(&format!("alert add discord chat --default --webhook {}", webhook.url));
    cluster[0].qu(&format!("check add http shop {} --interval 300ms", target.url));
    webhook.await_verbs(&["DOWN"]);
    cluster[1].await_state("shop", "down");
    cluster[1].await_empty_outbox();
    assert_contains(cluster[1].qu("backup saved"), "saved 1 checks and 1 alerts");
    cluster[1].qu("backup saved");
    assert_contains(cluster[1].qu_error("backup log"), "exists and is not a backup");
    let file = cluster[1].home.path().join("saved").display().to_string();

    cluster[0].qu("check add tcp later 127.0.0.1:1 --interval 1h");
    cluster[0].qu("check disable later");
    assert_contains(cluster[0].qu_error(&format!("restore {file}")), "not confirmed");
    fs::write(cluster[0].home.path().join("altered"), fs::read_to_string(&file).unwrap().replace("shop", "shoe"))
        .unwrap();
    assert_contains(cluster[0].qu_error("restore altered -y"), "its checksum does not match");
    cluster[0].qu(&format!("restore {file} -y"));
    cluster.await_converged();
    assert_eq!(cluster[1].checks(), ["shop"]);

    for node in cluster.iter_mut() {
        node.kill();
    }
    elsewhere.qu(&format!("restore {file} -y"));
    elsewhere.await_state("shop", "down");
    target.recover();
    webhook.await_verbs(&["DOWN", "RECOVERED"]);
    assert_eq!(elsewhere.voters(), ["z"]);
}

#[test]
fn a_survivor_recovers_the_cluster_and_the_old_members_go_idle() {
    let mut cluster = Cluster::started(3);
    cluster[0].qu("check add tcp db 127.0.0.1:1");
    cluster.await_converged();
    assert_contains(cluster[2].qu_error("cluster recover -y"), "stop the node before you recover it");
    assert_contains(cluster[2].stop().qu_error("cluster recover -y"), "the majority is not lost");

    cluster[0].kill();
    cluster[1].kill();
    assert_contains(cluster[2].qu_error("cluster recover"), "not confirmed");
    assert_contains(cluster[2].qu("cluster recover -y"), "members to drop: ");
    cluster[2].start().qu("check add tcp after 127.0.0.1:1");

    // Together the two would be a majority of the old cluster.
    for old in 0..2 {
        cluster[old].set("JOIN", "").start();
    }
    for old in 0..2 {
        cluster[old].await_warning("c has recovered the cluster without it");
        assert_contains(cluster[old].qu_error("check remove db"), "this node is idle");
    }
    cluster[2].qu(&format!("node add {} -y", cluster[0].address()));
    let survivor = cluster[2].address();
    cluster[1].stop().set("JOIN", survivor).start();
    cluster.await_converged();
    assert_eq!(cluster[0].checks(), ["db", "after"]);
}
