//! A name with four addresses behind a real resolver, as a headless Service has, and the bodies of error responses.

use std::{
    net::{Ipv4Addr, TcpListener},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
};

use crate::support::{
    Cluster, Node, Server, assert_contains, eventually, fresh_ip,
    http::{Webhook, get, serve},
    loopback_listener,
};

/// Four servers under the name `pods.test`. The two with the highest addresses can be made to answer 500.
struct Pods {
    addresses: Vec<Ipv4Addr>,
    is_broken: Arc<AtomicBool>,
    requests: Arc<AtomicUsize>,
    dns: Server,
}

impl Pods {
    fn start() -> Self {
        let mut addresses: Vec<Ipv4Addr> = std::iter::repeat_with(fresh_ip).take(4).collect();
        addresses.sort();
        let is_broken = Arc::new(AtomicBool::new(false));
        let requests = Arc::new(AtomicUsize::new(0));
        for (index, ip) in addresses.iter().enumerate() {
            let is_broken = is_broken.clone();
            let requests = requests.clone();
            serve(TcpListener::bind((*ip, 8080)).unwrap(), move |_| {
                requests.fetch_add(1, Ordering::Relaxed);
                let fails = index >= 2 && is_broken.load(Ordering::Relaxed);
                if fails { (500, "the pool is exhausted".into()) } else { (200, String::new()) }
            });
        }
        let records: String = addresses.iter().map(|ip| format!("host-record=pods.test,{ip}\n")).collect();
        // Without `no-round-robin`, a broken address would sometimes come first.
        let config = format!(
            "listen-address=@IP\nport=5353\nbind-interfaces\nno-resolv\nno-hosts\npid-file=\nlocal=/#/\n\
             no-round-robin\n{records}"
        );
        let dns = Server::start("exec dnsmasq --keep-in-foreground --conf-file=config", &config, 5353);
        Self { addresses, is_broken, requests, dns }
    }

    fn target(&self) -> String {
        format!("http://pods.test:8080/ --resolvers {}:5353", self.dns.ip)
    }

    fn await_more_requests(&self, more: usize) {
        let wanted = self.requests.load(Ordering::Relaxed) + more;
        eventually("the pods are probed", || self.requests.load(Ordering::Relaxed) >= wanted);
    }
}

#[test]
fn two_broken_pods_of_four_give_one_degraded_and_one_recovered() {
    let cluster = Cluster::started(3);
    let pods = Pods::start();
    let webhook = Webhook::new();
    cluster[0].qu(&format!("alert add discord chat --webhook {}", webhook.url));
    cluster[0].qu(&format!("check add http each {} --interval 300ms --each-address --alerts chat", pods.target()));
    cluster[0].qu(&format!("check add http plain {} --interval 1h", pods.target()));
    cluster[1].await_state("each", "up");
    cluster[1].await_state("plain", "up");
    assert_contains(cluster[1].read("cluster.yaml"), "each_address: true");

    pods.is_broken.store(true, Ordering::Relaxed);
    eventually("the outage is notified", || !webhook.messages().is_empty());
    let detail = format!("2 of 4 addresses fail: {} and {}: status 500", pods.addresses[2], pods.addresses[3]);
    assert_contains(&webhook.messages()[0], "DEGRADED");
    assert_contains(&webhook.messages()[0], &detail);
    assert_contains(cluster[1].qu(&format!("probe http {} --each-address", pods.target())), &detail);
    for check in ["each", "plain"] {
        let explanation = cluster[1].qu(&format!("check explain {check}"));
        let state_of = |ip: &Ipv4Addr| {
            let row = explanation.lines().rfind(|line| line.starts_with(&format!("{ip} ")));
            row.and_then(|row| row.split_whitespace().nth(1))
        };
        let states: Vec<&str> = pods.addresses.iter().filter_map(state_of).collect();
        assert_eq!(states, ["up", "up", "down", "down"], "{explanation}");
        assert_contains(&explanation, "the pool is exhausted");
        assert_eq!(explanation.contains("--each-address"), check == "plain");
    }
    assert_eq!(cluster[2].command("check probe each").output().unwrap().status.code(), Some(3));
    pods.await_more_requests(4 * 3 * 10);

    pods.is_broken.store(false, Ordering::Relaxed);
    eventually("the recovery is notified", || webhook.messages().len() > 1);
    pods.await_more_requests(4 * 3 * 10);
    assert_eq!(webhook.verbs()[1..], ["RECOVERED"]);
    assert_eq!(cluster[0].check("plain")["state"], "up");
}

#[test]
fn an_error_body_is_shown_to_operators_only_and_can_be_turned_off() {
    let mut node = Node::new("a");
    let public = format!("{}:9903", node.ip);
    node.set("PUBLIC_ADDR", &public).start().await_ready();
    let address = serve(loopback_listener(), |request| (503, format!("no shard for\n{}", request.header("x-tenant"))));
    let target = format!("http://{address}/ --header X-Tenant=a-private-tenant");
    node.qu(&format!("check add http shop {target} --interval 300ms --public"));
    node.await_state("shop", "down");

    let probe = |node: &Node| String::from_utf8(node.command(&format!("probe http {target}")).output().unwrap().stdout);
    assert_contains(probe(&node).unwrap(), "body         no shard for ***\n");
    assert_contains(node.qu("check explain shop"), "\n  no shard for ***\n");
    assert_eq!(node.json("check explain shop")["results"][0]["diagnostics"]["error_body"], "no shard for ***");
    let (_, public_page) = get(&public, "/").unwrap();
    assert_contains(&public_page, "shop");
    for shown in [public_page, node.log(), node.page("/metrics"), node.qu("status -o json")] {
        assert!(!shown.contains("no shard"), "{shown}");
    }

    node.stop().set("ERROR_BODIES", false).start().await_ready();
    eventually("the check is probed again", || node.json("check explain shop")["results"][0]["state"] == "down");
    assert!(!(probe(&node).unwrap() + &node.qu("check explain shop")).contains("no shard"));
}
