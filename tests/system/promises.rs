//! Compatibility: what a release has offered or stored must keep working. `QU_BLESS=1` rewrites the snapshots.

mod reference;

use std::{collections::BTreeSet, fs, process::Command};

use serde_json::Value;

use crate::support::{
    Cluster, Node, assert_contains, eventually,
    http::{Target, Webhook, send},
    kube::ROOT,
    resolve_schema, run,
};

const FORMAT_1: &str = "tests/promises/format-1";
const FORMAT_2: &str = "tests/promises/format-2";

fn read(path: &str) -> String {
    fs::read_to_string(format!("{ROOT}/{path}")).unwrap()
}

/// Asserts that the file has the content `now`. With `QU_BLESS=1`, it writes that content first.
#[track_caller]
fn assert_snapshot(path: &str, now: &str) {
    if std::env::var_os("QU_BLESS").is_some() {
        fs::write(format!("{ROOT}/{path}"), now).unwrap();
    }
    let then = read(path);
    let missing = |from: &str, here: &str| {
        Vec::from_iter(from.lines().filter(|it| !here.lines().any(|line| line == *it)).map(String::from))
    };
    let gone = missing(&then, now);
    let new = missing(now, &then);
    assert!(
        then == now,
        "{path} has changed; if that breaks nobody, run this with QU_BLESS=1\ngone: {gone:#?}\nnew: {new:#?}"
    );
}

/// A node with the data directory of a format. It gets a new key, because the fixture does not include one.
fn stored_node(format: &str) -> Node {
    let node = Node::new("a");
    node.qu("init");
    let unpack = format!("cp -r {ROOT}/{format}/data/. . && gunzip *.gz");
    run(Command::new("sh").args(["-ec", &unpack]).current_dir(node.path("")), "").unwrap();
    node
}

#[test]
fn a_data_directory_of_format_1_opens_with_all_its_content() {
    let mut node = stored_node(FORMAT_1);
    node.start().await_ready();
    assert_eq!(node.qu("export"), read(&format!("{FORMAT_1}/export.yaml")));
    assert_eq!(node.check("database")["state"], "down");
    assert_contains(node.qu("announcement list"), "Planned work");
    assert_contains(node.qu("enroll list"), "paris");
    assert_eq!(node.qu("cluster secret show"), "the-secret-of-a-stored-test-cluster\n");
    node.qu("check add push another");
}

#[test]
fn a_backup_of_format_1_restores_all_its_content() {
    let node = Node::started("b");
    node.qu(&format!("restore -y {ROOT}/{FORMAT_1}/qu.backup"));
    assert_eq!(node.qu("export"), read(&format!("{FORMAT_1}/export.yaml")));
}

/// Asserts what both the data directory and the backup of format 2 hold.
fn assert_has_content_of_format_2(node: &Node) {
    assert_eq!(node.qu("export"), read(&format!("{FORMAT_2}/export.yaml")));
    assert_eq!(node.qu("cluster probers show"), "2\n");
    assert_contains(node.qu("announcement list -o json"), "A disk is full.");
    assert_contains(node.qu("enroll list"), "probe:cluster");
}

#[test]
fn a_data_directory_of_format_2_opens_with_all_its_content() {
    let mut node = stored_node(FORMAT_2);
    node.start().await_ready();
    assert_has_content_of_format_2(&node);
    assert_contains(node.qu("incident show shop/database"), "The disk is full");
    assert_contains(node.qu("token list"), "ci");
    assert_contains(node.qu("audit"), "shop/status");
    node.qu("check add push another");
}

#[test]
fn a_backup_of_format_2_restores_all_its_content() {
    let node = Node::started("b");
    node.qu(&format!("restore -y {ROOT}/{FORMAT_2}/qu.backup"));
    assert_has_content_of_format_2(&node);
}

#[test]
fn data_of_a_later_format_is_refused_and_left_untouched() {
    let mut node = Node::started("a");
    node.stop();
    let store = rusqlite::Connection::open(node.path("state.db")).unwrap();
    store.pragma_update(None, "user_version", 3).unwrap();
    drop(store);
    let files = || ["state.db", "cluster.yaml", "node.yaml"].map(|name| fs::read(node.path(name)).unwrap());
    let before = files();
    assert_contains(node.qu_error("serve"), "has format 3, and this qu reads format 2; upgrade qu");
    assert!(files() == before);
}

/// Collects the path and type of every field of a JSON schema.
fn schema_fields(schema: &Value, root: &Value, path: &str, names: &mut BTreeSet<String>) {
    let schema = &resolve_schema(schema, root);
    let facts = ["type", "enum", "default"].into_iter().filter_map(|key| Some(format!(" {}", schema.get(key)?)));
    names.insert(format!("{path}{}", facts.collect::<String>().replace('"', "")));
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        schema_fields(field, root, &format!("{path}.{name}"), names);
    }
    if let Some(item) = schema.get("items") {
        schema_fields(item, root, &format!("{path}[]"), names);
    }
}

/// Whether the lines describe the same enum field, and `new` has every value of `old`. The recorded line then stays, so
/// that the file keeps the values of each release.
fn offers_all_values(new: &str, old: &str) -> bool {
    fn parts(line: &str) -> Option<(&str, BTreeSet<&str>, &str)> {
        let (path, rest) = line.split_once(" string [")?;
        let (values, default) = rest.split_once(']')?;
        Some((path, values.split(',').collect(), default))
    }
    parts(old).is_some_and(|(path, values, default)| {
        new.starts_with(path)
            && parts(new).is_some_and(|new| new.0 == path && new.1.is_superset(&values) && new.2 == default)
    })
}

#[test]
fn an_enum_may_gain_values_but_not_lose_one() {
    assert!(offers_all_values("a.type string [x,y,z]", "a.type string [x,y]"));
    for broken in ["a.type string [x,z]", "a.types string [x,y]", "a.type string [x,y] x", "a.type string"] {
        assert!(!offers_all_values(broken, "a.type string [x,y]"), "{broken}");
    }
}

#[test]
fn the_resources_values_routes_and_metrics_keep_their_names() {
    let mut node = Node::new("a");
    let mut names = BTreeSet::new();
    let public = format!("{}:9903", node.ip);
    node.set("PUBLIC_ADDR", &public).start().await_ready();
    for plural in ["uptimechecks", "uptimealerts", "uptimesilences", "uptimestatuspages"] {
        let definition: Value = serde_saphyr::from_str(&node.qu(&format!("crds {plural}"))).unwrap();
        for version in definition["spec"]["versions"].as_array().unwrap() {
            let path = format!("resource {} {plural}", version["name"].as_str().unwrap());
            schema_fields(&version["schema"]["openAPIV3Schema"], &Value::Null, &path, &mut names);
        }
    }
    let values = serde_json::from_str(&read("charts/quptime/values.schema.json")).unwrap();
    schema_fields(&values, &values, "chart values", &mut names);

    let api: Value = serde_json::from_str(&node.page("/api/v1/openapi.json")).unwrap();
    for (path, route) in api["paths"].as_object().unwrap().iter().filter(|(_, route)| route["get"].is_object()) {
        let answer = route.pointer("/get/responses/200/content/application~1json/schema").unwrap();
        schema_fields(answer, &api, &format!("route /api/v1{path} "), &mut names);
    }
    node.qu("check add push job --public --token 0123456789abcdef0123");
    node.qu("page add shop --title Shop");
    let pushes = "/push/0123456789abcdef0123 /push/0123456789abcdef0123/fail /push/0123456789abcdef0123/0 \
        /push/0123456789abcdef0123/start /push/0123456789abcdef0123/log /ping/0123456789abcdef0123 \
        /ping/0123456789abcdef0123/job /api/push/0123456789abcdef0123";
    for (listener, address, paths) in [
        ("view", node.http_address(), "/ /?check=job /cluster /status /metrics /healthz /readyz"),
        (
            "public",
            public.clone(),
            "/history /subscribe /pages/shop/ /pages/shop/api/v2/summary.json /api/v2/status.json",
        ),
        ("public", public, "/ /feed.atom /badges/job/status.svg /badges/job/uptime.svg"),
    ] {
        for path in paths.split(' ').chain(pushes.split(' ')) {
            eventually(path, || send(&address, "GET", path, "").unwrap().0 == 200);
            names.insert(format!("route {path} on the {listener} listener"));
        }
    }
    names.extend(
        node.page("/metrics").lines().filter_map(|line| Some(format!("metric {}", line.strip_prefix("# TYPE ")?))),
    );
    let recorded = read("tests/promises/names.txt");
    let extended = recorded.lines().filter(|old| names.iter().any(|new| offers_all_values(new, old)));
    names.extend(extended.map(String::from).collect::<Vec<_>>());
    assert_snapshot("tests/promises/names.txt", &names.into_iter().map(|name| name + "\n").collect::<String>());
}

/// Collects the path of every scalar in `value`.
fn json_paths(value: &Value, path: &str, names: &mut BTreeSet<String>) {
    match value {
        Value::Object(members) => members.iter().for_each(|(key, it)| json_paths(it, &format!("{path}.{key}"), names)),
        Value::Array(items) => items.iter().for_each(|item| json_paths(item, &format!("{path}[]"), names)),
        _ => drop(names.insert(path.to_owned())),
    }
}

#[test]
fn the_json_of_every_command_keeps_its_keys() {
    let mut cluster = Cluster::unstarted(2);
    // Otherwise the doctor would query this machine's resolver.
    cluster[0].set("DNS_SERVERS", "127.0.0.1:5353");
    cluster.start();
    let target = Target::new();
    let webhook = Webhook::new();
    let node = &cluster[0];
    target.fail();
    node.qu(&format!("alert add discord chat --default --webhook {}", webhook.url));
    node.qu(&format!("check add http shop {} --interval 300ms --label team=web", target.url));
    webhook.await_verbs(&["DOWN"]);
    node.await_empty_outbox();
    target.recover();
    node.await_state("shop", "up");
    node.qu("silence add deploy --check shop --for 1h --comment why");
    node.qu("check add push job --token 0123456789abcdef0123");
    send(&node.http_address(), "POST", "/push/0123456789abcdef0123/fail", "").unwrap();
    eventually("the job's incident is acknowledged", || node.try_qu("ack job").is_ok());
    node.await_empty_outbox();
    node.qu("announcement add Work --text Soon --for 1h");
    node.qu("page add shop --title Shop --host shop.test");
    let incident = crate::status_pages::announce(node, "Slow --page shop --impact major");
    node.qu("enroll create --name c");
    node.qu("cluster resolvers set 127.0.0.1:5353");

    let help = read("docs/reference/commands.md");
    let probe = format!("http {}", target.url);
    let readers = help.split("\n## qu ").filter(|page| page.contains("-o, --output"));
    let readers: Vec<&str> = readers.filter_map(|page| page.lines().next()).collect();
    let snapshot = || {
        let mut names = BTreeSet::new();
        for command in &readers {
            let argument = match *command {
                "check explain" | "check history" | "check probe" | "check show" | "page show" => "shop",
                "announcement show" => &incident,
                "incident show" | "ack" | "unack" => "job",
                "alert show" => "chat",
                "probe" => &probe,
                _ => "",
            };
            // The doctor fails, since nothing answers at that resolver.
            let printed = node.command(&format!("{command} {argument} -o json")).output().unwrap().stdout;
            json_paths(&serde_json::from_slice(&printed).expect(command), &format!("{command}: "), &mut names);
        }
        names.into_iter().map(|name| name + "\n").collect::<String>()
    };
    // A passing result has no `reason`, and the other node's result may not have arrived yet, so retry.
    let path = "tests/promises/json.txt";
    let settled = std::iter::repeat_with(&snapshot).take(10).find(|now| *now == read(path));
    assert_snapshot(path, &settled.unwrap_or_else(snapshot));
}
