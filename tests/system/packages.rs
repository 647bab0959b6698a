//! The install script and the Debian package, on a temporary overlay of this host's file system.

use crate::support::{Node, assert_contains, eventually, kube::ROOT, netns::Namespace};

const QU: &str = env!("CARGO_BIN_EXE_qu");

/// A namespace in which writes to the system directories go to a temporary overlay.
fn scratch_host(node: &Node) -> Namespace {
    let host = Namespace::new();
    let layers = node.home.path().display();
    host.sh(&format!(
        "mount -t tmpfs none /run; mkdir {layers}/layers; mount -t tmpfs none {layers}/layers; cd {layers}/layers
         for dir in etc usr var; do
           mkdir $dir $dir.work; mount -t overlay none -o lowerdir=/$dir,upperdir=$dir,workdir=$dir.work /$dir
         done"
    ));
    host
}

#[test]
fn the_install_script_is_repeatable_repairs_ownership_and_sets_up_a_working_service() {
    let node = Node::new("a");
    let host = scratch_host(&node);
    let install = format!("{ROOT}/packaging/install {QU}");
    assert_contains(host.sh(&install), "next: edit /etc/default/quptime");
    host.sh("/usr/local/bin/qu init; echo QUPTIME_PRIORITY=7 >/etc/default/quptime; chmod 644 /etc/quptime/node.yaml");
    host.sh("install -m 644 /dev/null /etc/quptime/state.db-wal");
    assert_contains(host.try_sh("/usr/local/bin/qu doctor >&2").unwrap_err(), "state.db-wal");
    host.sh("rm /etc/quptime/state.db-wal");
    assert_contains(host.try_sh("/usr/local/bin/qu doctor >&2").unwrap_err(), "every user has access to node.yaml");
    host.sh(&install);
    assert_eq!(
        host.sh("find /etc/quptime ! -user quptime -o -perm /077; cat /etc/default/quptime"),
        "QUPTIME_PRIORITY=7\n"
    );
    host.sh("systemd-analyze verify --man=no /etc/systemd/system/quptime.service");
    host.sh("systemd-analyze security --offline=true --threshold=25 /etc/systemd/system/quptime.service");
    assert_contains(host.sh("bash -c '. /usr/local/share/bash-completion/completions/qu; complete -p qu'"), "_qu");
    assert_contains(host.sh("cat /usr/local/share/man/man1/qu-check-add.1"), "qu check add tcp postgres");

    // Start the daemon as systemd would.
    let socket = node.home.path().join("notify");
    let notified = std::os::unix::net::UnixDatagram::bind(&socket).unwrap();
    host.sh(&format!(
        "install -d -o quptime -m 700 /run/quptime; chmod 755 {0}; chmod 777 {0}/notify",
        node.home.path().display()
    ));
    let settings =
        format!("QUPTIME_DIR=/etc/quptime RUNTIME_DIRECTORY=/run/quptime NOTIFY_SOCKET={}", socket.display());
    let service = host.spawn(&format!(
        "{settings} exec setpriv --reuid quptime --regid quptime --clear-groups /usr/local/bin/qu serve"
    ));
    let mut message = [0; 7];
    notified.set_nonblocking(true).unwrap();
    eventually("it says that it is ready", || notified.recv(&mut message).is_ok());
    assert_eq!(&message, b"READY=1");
    assert_contains(host.sh("/usr/local/bin/qu status"), "PEERS");
    drop(service);
    assert_contains(host.try_sh("/usr/local/bin/qu cluster recover -y").unwrap_err(), "run this as that user");
}

#[test]
fn the_package_installs_and_leaves_the_data_when_it_is_purged() {
    let node = Node::new("a");
    let host = scratch_host(&node);
    host.sh(&format!("DPKG_DEB_COMPRESSOR_TYPE=none {ROOT}/packaging/build-deb {QU} /var/tmp; dpkg --no-triggers -i /var/tmp/quptime_*.deb"));
    assert_eq!(
        host.sh("runuser -u quptime -- env QUPTIME_DIR=/etc/quptime /usr/bin/qu init >&2; stat -c %U:%a /etc/quptime"),
        "quptime:700\n"
    );
    host.sh("systemd-analyze verify --man=no /lib/systemd/system/quptime.service");
    host.sh("dpkg --no-triggers --purge quptime; test ! -e /usr/bin/qu; test -s /etc/quptime/keys/private.pem");
}
