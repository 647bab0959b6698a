//! Replaced credentials are erased from the data directory.

use std::fs;

use crate::support::{Cluster, Node, eventually};

fn files_containing(node: &Node, text: &str) -> Vec<String> {
    let files = fs::read_dir(node.path("")).unwrap().flatten();
    let holds = |bytes: Vec<u8>| memchr::memmem::find(&bytes, text.as_bytes()).is_some();
    files
        .filter(|file| fs::read(file.path()).is_ok_and(holds))
        .map(|file| file.file_name().into_string().unwrap())
        .collect()
}

#[test]
fn a_replaced_password_is_erased_on_every_member_and_an_older_edit_still_merges() {
    let mut cluster = Cluster::started(3);
    cluster[0].qu("alert add webhook hook --url http://127.0.0.1:1/ --header 'X-Key: old-hunter2'");
    cluster[0].qu("check add http shop http://127.0.0.1:1/?jwt=old-hunter2 --interval 1h");
    cluster.await_converged();
    assert!(files_containing(&cluster[2], "old-hunter2").iter().any(|name| name.starts_with("state.db")));
    let older = cluster[1].read("cluster.yaml");

    cluster[2].stop();
    cluster[0].qu("alert add webhook hook --url http://127.0.0.1:1/ --header 'X-Key: new-hunter2'");
    cluster[0].qu("check edit shop --target http://127.0.0.1:1/");
    cluster[2].start();
    for node in cluster.iter() {
        eventually(&format!("{} holds no old password", node.id), || files_containing(node, "old-hunter2").is_empty());
    }

    let edit = older.replace("checks:\n", "checks:\n    - {name: blog, type: tcp, target: '127.0.0.1:1'}\n");
    fs::write(cluster[1].path("cluster.yaml"), edit).unwrap();
    eventually("the edit is taken", || cluster[0].checks() == ["shop", "blog"]);
    assert!(cluster[0].qu("export").contains("new-hunter2") && !cluster[0].qu("export").contains("old-hunter2"));
    cluster[0].kill().start();
    cluster.await_converged();
}
