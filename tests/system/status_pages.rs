//! The status pages as readers and programs get them from the public listener.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Target, exchange, get},
    run,
};

/// A node with a public listener, and that listener's address.
pub fn public_node(configure: impl FnOnce(&mut Node)) -> (Node, String) {
    let mut node = Node::new("a");
    let address = format!("{}:9903", node.ip);
    configure(node.set("PUBLIC_ADDR", &address));
    node.start().await_ready();
    (node, address)
}

/// The whole response, with its headers.
pub fn fetch(address: &str, host: &str, path: &str) -> String {
    exchange(address, &format!("GET {path} HTTP/1.0\r\nHost: {host}\r\n\r\n")).unwrap()
}

#[track_caller]
pub fn await_text(address: &str, path: &str, text: &str) -> String {
    let mut body = String::new();
    eventually(&format!("{path} shows {text:?}"), || {
        body = get(address, path).unwrap().1;
        body.contains(text)
    });
    body
}

/// Posts an announcement, and returns its id.
pub fn announce(node: &Node, arguments: &str) -> String {
    node.qu(&format!("announcement add {arguments}")).split_whitespace().last().unwrap().to_owned()
}

#[test]
fn each_page_has_its_own_rows_and_host_and_shows_nothing_private() {
    let (node, address) = public_node(|node| {
        node.set("PUBLIC_HOST", "status.test").set("PUBLIC_NAMESPACES", "shop").set("PUBLIC_TITLE", "Company");
        node.set("PAGE_HOSTS", "spare.test=shop");
    });
    let target = Target::new();
    let add = |rest: &str| node.qu(&format!("check add http {rest} {} --interval 200ms", target.url));
    add("shop/inner-web --public --display-name Website --label team=hush");
    add("shop/inner-db --label team=hush");
    add("bank/inner-vault --public --display-name Vault --label team=hush");
    let group = r#"{"title": "Back & office", "components": [{"name": "Orders", "checks": ["shop/inner-db"]}]}"#;
    node.qu(&format!("page add shop/status --title Shop --selector team=hush --host Shop.test --group '{group}'"));
    node.qu("page add shop --title Everything");
    target.fail();

    let own = await_text(&address, "/pages/shop/status/", "2 services are down");
    assert!(own.find("Back &#38; office") < own.find("Website") && own.contains("Orders") && !own.contains("Vault"));
    assert_contains(await_text(&address, "/pages/shop/", "Everything"), "Vault");
    let default = fetch(&address, "status.test", "/");
    assert!(default.contains("Company") && default.contains("Website") && !default.contains("Vault"), "{default}");
    assert_contains(fetch(&address, "SHOP.test.:8443", "/"), "<title>Shop</title>");
    assert_contains(fetch(&address, "shop.test", "/pages/shop/"), "404 Not Found");
    assert_contains(fetch(&address, "status.test", "/pages/shop/status"), "location: ./status/");
    assert_contains(fetch(&address, "shop.test", "/feed.atom"), "href=\"http://shop.test/incidents/");
    for path in [
        "",
        "history",
        "feed.atom",
        "history.atom",
        "subscribe",
        "api/v2/summary.json",
        "badges/Orders/status.svg",
        "qu.css",
    ] {
        let response = fetch(&address, "status.test", &format!("/pages/shop/status/{path}"));
        let leak = ["inner", "127.", "status 503", "hush"].into_iter().find(|private| response.contains(private));
        assert!(response.contains(" 200 OK") && leak.is_none(), "{path}: {response}");
    }

    assert_contains(node.qu_error("page add bank/copy --title Bank --host shop.test."), "same `host`");
    let token = node.qu("token create bank --role editor --namespace bank");
    let mut tenant = Node::new("laptop");
    tenant.set("SERVER", format!("http://{}", node.http_address())).set("TOKEN", token.trim());
    for (flags, error) in [
        ("--host status.test", "reserved for another page"),
        ("--host spare.test", "reserved for another page"),
        ("--default", "is the default page"),
        ("--namespaces shop", "other namespaces"),
        (&format!("--group '{group}'"), "no check of bank"),
    ] {
        assert_contains(tenant.qu_error(&format!("page add bank/status --title Bank {flags}")), error);
    }
    tenant.qu("page add bank/status --title Bank --selector team=hush");
    assert_eq!(tenant.json("page list")[0]["components"], json!(["Vault"]));
    assert_contains(tenant.qu_error("announcement add Hello"), "for all namespaces");
    assert_contains(tenant.qu_error("announcement add Hello --page shop/status"), "role editor for shop/status");
    announce(&tenant, "'Bank holiday' --page bank/status");
    await_text(&address, "/pages/bank/status/", "Bank holiday");
    for path in ["/", "/pages/bank/status/"] {
        assert!(!fetch(&address, "status.test", path).contains("holiday"));
    }

    node.qu("page edit shop --default");
    assert!(!await_text(&address, "/", "Everything").contains("Vault"));
}

#[test]
fn pages_and_their_announcements_survive_an_export_a_restore_and_a_failover() {
    let mut cluster = Cluster::unstarted(3);
    let addresses: Vec<String> = cluster.iter().map(|node| format!("{}:9903", node.ip)).collect();
    for (node, address) in cluster.iter_mut().zip(&addresses) {
        node.set("PUBLIC_ADDR", address);
    }
    cluster.start();
    let node = &cluster[0];
    let logo = node.home.path().join("Logo.PNG");
    std::fs::write(&logo, b"\x89PNG\r\n\x1a\n\xff").unwrap();
    node.qu("check add push 'Nightly job' --interval 24h");
    let group = r#"{"components": [{"name": "Reports", "checks": ["Nightly job"]}]}"#;
    node.qu(&format!("page add shop --title Shop --accent fd0 --logo-file {} --group '{group}'", logo.display()));
    let id = announce(node, "Late --page shop --component Reports");
    assert_eq!(node.json("page show shop")["logo"], "data:image/png;base64,iVBORw0KGgr/");
    node.await_in_file("pages:");

    let (manifests, backup) = (node.home.path().join("all.yaml"), node.home.path().join("backup"));
    std::fs::write(&manifests, node.qu("export")).unwrap();
    assert_contains(node.qu(&format!("apply -f {}", manifests.display())), "nothing to change");
    node.qu(&format!("backup {}", backup.display()));
    node.qu("check remove 'Nightly job'");
    std::fs::write(&manifests, node.qu("export")).unwrap();
    node.qu(&format!("lint -f {}", manifests.display()));
    node.qu("page remove shop");
    node.qu(&format!("announcement remove {id}"));
    node.qu(&format!("restore -y {}", backup.display()));

    let master = cluster.master();
    cluster[master].kill();
    let other = (master + 1) % 3;
    eventually("an update is posted", || {
        cluster[other].try_qu(&format!("announcement update {id} --text Soon")).is_ok()
    });
    await_text(&addresses[other], &format!("/pages/shop/incidents/{id}"), "Soon");
    assert_contains(
        get(&addresses[other], "/pages/shop/theme.css").unwrap().1,
        "--accent: #ffdd00; --on-accent: #000000",
    );
}

#[test]
fn an_incident_goes_from_the_headline_to_the_archive_and_the_feed() {
    let (node, address) = public_node(|_| {});
    assert!(!await_text(&address, "/feed.atom", "<updated>").contains("1970"));
    assert_contains(node.qu_error("announcement add Never --for 0s"), "more than 0s");
    let target = Target::new();
    node.qu(&format!("check add http pay {} --interval 200ms --public --display-name Payments", target.url));
    await_text(&address, "/", "All services are up");
    assert_contains(node.qu_error("announcement add Slow --component Payment"), "did you mean `Payments`?");

    let id = announce(&node, "'Cards décline' --impact major --component Payments --text 'See https://a.test/b?c=1.'");
    let page = await_text(&address, "/", "<bdi>Cards décline</bdi>");
    assert_contains(&page, "<a href=\"https://a.test/b?c=1\" rel=\"nofollow\">https://a.test/b?c=1</a>.");
    assert!(!page.contains("All services are up"));
    assert_contains(get(&address, "/badges/Payments/status.svg?label=Cards").unwrap().1, "Cards: partly down");
    node.qu(&format!("announcement update {id} --status identified --text 'A bad relaese'"));
    node.qu(&format!("announcement update {id} --status resolved"));
    node.qu(&format!("announcement edit {id} --update 2 --text 'A bad release'"));
    assert_contains(node.qu(&format!("announcement show {id}")), "identified     Payments    A bad release");

    await_text(&address, &format!("/incidents/{id}"), "A bad release");
    assert_contains(get(&address, "/").unwrap().1, "All services are up");
    assert_contains(get(&address, "/history").unwrap().1, &format!("href=\"incidents/{id}\""));
    let feed = fetch(&address, "status.test", "/feed.atom");
    for part in ["atom+xml; charset=utf-8", &format!("http://status.test/incidents/{id}"), "Resolved", "A bad release"]
    {
        assert_contains(&feed, part);
    }
}

#[test]
fn a_disabled_check_keeps_its_row_and_its_badges_and_a_shared_name_is_one_row() {
    let (node, address) = public_node(|_| {});
    let (good, bad) = (Target::new(), Target::new());
    bad.fail();
    let add = |name: &str, url: &str| {
        let line = format!("check add http {name} {url} --interval 200ms --public --display-name Shop");
        String::from_utf8(node.command(&line).output().unwrap().stderr).unwrap()
    };
    assert!(!add("eu", &good.url).contains("display name"));
    assert_contains(add("us", &bad.url), "us has the same display name as eu");
    await_text(&address, "/", "Shop is partly down");

    node.qu("check disable us");
    assert_contains(await_text(&address, "/", "Shop is not being monitored"), "Shop was partly down for");
    assert_contains(get(&address, "/badges/Shop/status.svg").unwrap().1, "Shop: unknown");
    assert_contains(get(&address, "/badges/Shop/uptime.svg?period=24h").unwrap().1, "% in the last 1d");
    assert_eq!(get(&address, "/badges/Shop/uptime.svg?period=9999d").unwrap().0, 400);
}

/// What the `statuspage.io` client gets from each of its routes.
fn read_with_statuspage_client(url: &str) -> Value {
    let script = "
        const client = new (require('statuspage.io').Statuspage)('unused');
        client.setApiUrl(process.argv[1]);
        const { api } = client;
        const calls = {
          summary: api.getSummary(), status: api.getStatus(), components: api.getComponents(),
          all: api.incidents.getAll(), unresolved: api.incidents.getUnresolved(),
          upcoming: api.scheduledMaintenances.getUpcoming(),
        };
        Promise.all(Object.entries(calls).map(async ([name, call]) => [name, await call]))
          .then((entries) => console.log(JSON.stringify(Object.fromEntries(entries))));";
    serde_json::from_str(&run(Command::new("node").env("no_proxy", "*").args(["-e", script, url]), "").unwrap())
        .unwrap()
}

#[test]
fn the_statuspage_client_reads_components_incidents_and_maintenance() {
    let (node, address) = public_node(|_| {});
    let (good, bad) = (Target::new(), Target::new());
    bad.fail();
    for (name, url) in [("Web", &good.url), ("Mail", &bad.url), ("Docs", &good.url)] {
        node.qu(&format!("check add http {name} {url} --interval 200ms --public --label team=shop"));
    }
    node.qu("page add shop --title Shop --group-by team");
    let id = announce(&node, "Slow --page shop --component Web --text Looking");
    node.qu("silence add secret --check Web --starts 2099-01-01T00:00:00Z --for 1h --comment hunter2");
    node.qu("silence add hunter2 --check Web --starts 2099-01-02T01:00:00+01:00 --for 1h --public --comment Upgrade");
    node.qu("silence add now --check Docs --for 1h --public");
    await_text(&address, "/pages/shop/", "Mail is down");
    assert_contains(await_text(&address, "/pages/shop/", "In progress"), "datetime=\"2099-01-02T00:00:00Z\"");

    let read = read_with_statuspage_client(&format!("http://{address}/pages/shop"));
    assert!(!read.to_string().contains("hunter2"));
    assert_eq!(read["status"]["status"], json!({ "indicator": "major", "description": "Partial System Outage" }));
    assert_eq!(read["summary"]["page"]["name"], "Shop");
    let column = |list: &Value, key: &str| Value::from_iter(list.as_array().unwrap().iter().map(|it| it[key].clone()));
    let components = &read["components"]["components"];
    assert_eq!(column(components, "name"), json!(["shop", "Docs", "Mail", "Web"]));
    assert_eq!(
        column(components, "status"),
        json!(["major_outage", "under_maintenance", "major_outage", "degraded_performance"])
    );
    assert_eq!(components[1]["group_id"], components[0]["id"]);

    let unresolved = read["unresolved"]["incidents"].as_array().unwrap();
    assert_eq!(unresolved.len(), 2, "{read}");
    assert_eq!(column(&read["all"]["incidents"], "id"), column(&read["summary"]["incidents"], "id"));
    let announced = unresolved.iter().find(|incident| incident["id"] == id).unwrap();
    assert_eq!([&announced["impact"], &announced["incident_updates"][0]["body"]], ["minor", "Looking"]);
    assert_eq!(announced["components"][0]["id"], components[3]["id"]);
    assert_eq!(column(&read["summary"]["scheduled_maintenances"], "status"), json!(["scheduled", "in_progress"]));
    let upcoming = &read["upcoming"]["scheduled_maintenances"];
    assert_eq!(column(upcoming, "scheduled_until"), json!(["2099-01-02T01:00:00Z"]));
    // The client's getAll and getActive ask for the upcoming ones too, so those routes are read directly.
    for (file, has_upcoming) in [("scheduled-maintenances.json", true), ("scheduled-maintenances/active.json", false)] {
        let response = fetch(&address, "a.test", &format!("/pages/shop/api/v2/{file}"));
        for part in ["access-control-allow-origin: *", "in_progress", "\"url\":\"http://a.test/pages/shop\""] {
            assert_contains(&response, part);
        }
        assert_eq!(response.contains("Upgrade"), has_upcoming);
    }
}
