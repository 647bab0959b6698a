//! Finding peers through a real etcd and a real Consul, each behind TLS and credentials.

use std::process::Command;

use crate::support::{Cluster, Node, Server, eventually, run};

const TOKEN: &str = "0f6bd7a2-only-for-tests";

/// Bootstraps a cluster through a registry, deletes the key, and joins a new node. `admin` runs the registry's own
/// client, and `get` and `delete` are its arguments for reading and deleting the key.
fn bootstrap_then_lose_the_key_and_join(
    join: &str,
    access: &[(&str, String)],
    admin: impl Fn(&str) -> Result<String, String>,
    [get, delete]: [&str; 2],
) {
    let configure = |node: &mut Node| {
        node.set("JOIN", join);
        access.iter().for_each(|(name, value)| _ = node.set(&format!("DISCOVERY_{name}"), value));
    };
    let mut cluster = Cluster::unstarted(3);
    cluster.iter_mut().for_each(configure);
    cluster.start();
    assert_eq!(cluster.iter().filter(|node| node.log().contains("created cluster")).count(), 1);
    let lists = |nodes: &[Node]| {
        admin(get).is_ok_and(|value| {
            value.matches(":9901").count() == nodes.len() && nodes.iter().all(|node| value.contains(&node.address()))
        })
    };
    eventually("all are listed", || lists(&cluster));

    let mut outsider = Node::new("x");
    configure(&mut outsider);
    outsider
        .set("CLUSTER_SECRET", "not-the-secret-of-that-cluster")
        .start()
        .await_warning("where no member with this secret answers");
    outsider
        .stop()
        .set(&format!("DISCOVERY_{}", access[0].0), "a-wrong-credential")
        .start()
        .await_warning("check the QUPTIME_DISCOVERY_ settings");
    assert!(!outsider.log().contains("a-wrong-credential"));

    cluster[1].qu("node remove a");
    cluster[0].wipe().set("NODE_ID", "d").id = "d".into();
    eventually("the key follows", || lists(&cluster[1..]));
    admin(delete).unwrap();
    cluster[0].start();
    cluster.await_converged();
    eventually("the key is back", || lists(&cluster));
}

#[test]
fn etcd() {
    let urls = "http://@IP:2379,https://@IP:2479";
    let script = format!(
        "exec etcd --listen-client-urls {urls} --advertise-client-urls {urls} --listen-peer-urls http://@IP:2380 --cert-file cert.pem --key-file key.pem --bcrypt-cost 4"
    );
    let etcd = Server::start(&script, "", 2479);
    let admin = |line: &str| {
        run(Command::new("etcdctl").arg(format!("--endpoints={}:2379", etcd.ip)).args(line.split(' ')), "")
    };
    eventually("etcd serves", || admin(&format!("user add root:{TOKEN}")).is_ok());
    admin("auth enable").unwrap();
    let access = [("PASSWORD", TOKEN.into()), ("USER", "root".into()), ("CA", etcd.file("ca.pem"))];
    let join = format!("etcd+tls://{0}:1,{0}:2479/qu/prod", etcd.ip);
    bootstrap_then_lose_the_key_and_join(
        &join,
        &access,
        |line| admin(&format!("--user=root:{TOKEN} {line}")),
        ["get qu/prod", "del qu/prod"],
    );
}

#[test]
fn etcd_refuses_a_client_certificate_with_a_common_name() {
    let urls = "http://@IP:2379,https://@IP:2479";
    let script = format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=qu -keyout cn.key -out cn.pem
        cat ca.pem cn.pem > clients.pem
        exec etcd --listen-client-urls {urls} --advertise-client-urls {urls} --listen-peer-urls http://@IP:2380 \
            --cert-file cert.pem --key-file key.pem --client-cert-auth --trusted-ca-file clients.pem --bcrypt-cost 4"
    );
    let etcd = Server::start(&script, "", 2479);
    let admin = |line: &str| {
        run(Command::new("etcdctl").arg(format!("--endpoints={}:2379", etcd.ip)).args(line.split(' ')), "")
    };
    eventually("etcd serves", || admin(&format!("user add root:{TOKEN}")).is_ok());
    admin("auth enable").unwrap();

    let mut cluster = Cluster::unstarted(1);
    for (name, file) in [("CA", "ca.pem"), ("CERT", "cn.pem"), ("KEY", "cn.key")] {
        cluster[0].set(&format!("DISCOVERY_{name}"), etcd.file(file));
    }
    cluster[0].set("JOIN", format!("etcd+tls://{}:2479/qu", etcd.ip)).set("EXPECT", 3).start();
    cluster[0].await_warning("a client certificate that has a common name");
}

#[test]
fn consul() {
    // This is the syntax of Consul 1.7, the version on conda-forge.
    let config = format!(
        "disable_update_check = true\nports {{ https = 8501, dns = -1, grpc = -1 }}\n\
         acl {{ enabled = true, default_policy = \"deny\", tokens {{ master = \"{TOKEN}\" }} }}\n\
         ca_file = \"ca.pem\"\ncert_file = \"cert.pem\"\nkey_file = \"key.pem\"\nverify_incoming_https = true"
    );
    let consul = Server::start(
        "exec consul agent -dev -bind @IP -client @IP -config-file config -config-format hcl",
        &config,
        8501,
    );
    let admin = |line: &str| {
        run(
            Command::new("consul")
                .args(line.split(' '))
                .env("CONSUL_HTTP_ADDR", format!("{}:8500", consul.ip))
                .env("CONSUL_HTTP_TOKEN", TOKEN),
            "",
        )
    };
    eventually("Consul serves", || admin("kv put other value").is_ok());
    let access = [
        ("TOKEN", TOKEN.into()),
        ("CA", consul.file("ca.pem")),
        ("CERT", consul.file("cert.pem")),
        ("KEY", consul.file("key.pem")),
    ];
    bootstrap_then_lose_the_key_and_join(
        &format!("consul+tls://{}:8501/qu/prod", consul.ip),
        &access,
        admin,
        ["kv get qu/prod", "kv delete qu/prod"],
    );
}
