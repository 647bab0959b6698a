//! Generates the reference pages of the manual, and fails if the committed ones are stale.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
};

use regex::Regex;
use serde_json::{Value, json};

use super::{assert_snapshot, read};
use crate::support::{
    Cluster, Node, Server, eventually,
    http::{self, Webhook},
    kube::operator,
    loopback_listener,
};

/// The file that declares the settings, each under a doc comment.
const SETTINGS_SOURCE: &str = "src/server/settings/layer.rs";

/// Asserts that `generated` is what the page has between its two marker comments. The text around them is not
/// generated.
#[track_caller]
fn assert_generated(name: &str, generated: &str) {
    let path = format!("docs/reference/{name}");
    let page = read(&path);
    let opening = Regex::new(r"<!-- Generated from .* -->\n").unwrap().find(&page).expect("an opening marker");
    let closing = page.find("<!-- End of the generated part. -->").expect("a closing marker");
    assert_snapshot(&path, &format!("{}\n{}\n\n{}", &page[..opening.end()], generated.trim(), &page[closing..]));
}

/// A Markdown table.
fn table<const N: usize>(header: [&str; N], rows: &[[String; N]]) -> String {
    let mut table = format!("| {} |\n{}|\n", header.join(" | "), "|---".repeat(N));
    for row in rows {
        let cells = row.each_ref().map(|cell| cell.replace('|', "\\|").replace('\n', " "));
        table += &format!("| {} |\n", cells.join(" | "));
    }
    table
}

/// Each word as code, with commas in between.
fn code_list(words: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    words.into_iter().map(|word| format!("`{}`", word.as_ref())).collect::<Vec<_>>().join(", ")
}

/// Appends the help of `qu COMMAND`, and of all its subcommands, to `page`.
fn append_help(node: &Node, command: &str, page: &mut String) {
    let help = node.qu(&format!("{command} --help"));
    let lines: Vec<&str> = help.lines().map(str::trim_end).collect();
    *page += &format!("\n## qu{command}\n\n```text\n{}\n```\n", lines.join("\n"));

    let listing = lines.iter().skip_while(|line| **line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    for name in listing.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help") {
        append_help(node, &format!("{command} {name}"), page);
    }
}

#[test]
fn the_commands_page_is_current() {
    let mut page = String::new();
    append_help(&Node::new("a"), "", &mut page);
    assert_generated("commands.md", &page);
}

/// The flag of `qu serve` whose help names `variable`.
fn serve_flag<'a>(help: &'a str, variable: &str) -> Option<&'a str> {
    let (before, _) = help.split_once(&format!("[env: {variable}]"))?;
    let flags = Regex::new(r"(?m)^ +(--[a-z-]+)").unwrap();
    Some(flags.captures_iter(before).last()?.get(1)?.as_str())
}

#[test]
fn the_settings_page_is_current() {
    let source = read(SETTINGS_SOURCE);
    let help = Node::new("a").qu("serve --help");
    let declarations = Regex::new(r#"((?: +/// .*\n)*).* = "(QUPTIME_\w+)","#).unwrap();
    let mut rows = Vec::new();
    for declaration in declarations.captures_iter(&source) {
        let variable = &declaration[2];
        let lines: Vec<&str> = declaration[1].lines().map(|line| line.trim_start_matches([' ', '/'])).collect();
        let comment = lines.join(" ");
        assert!(!comment.is_empty(), "{variable} needs a doc comment in {SETTINGS_SOURCE}");
        let (meaning, default) = comment.split_once(" [default: ").unwrap_or((&comment, ""));
        let flag = code_list(serve_flag(&help, variable));
        rows.push([code_list([variable]), flag, default.trim_end_matches(']').into(), meaning.into()]);
    }
    assert!(rows.len() > 20);
    assert_generated("settings.md", &table(["Variable", "Flag of `serve`", "Default", "Meaning"], &rows));
}

/// The type of a field in words, from its schema.
fn type_name(schema: &Value) -> String {
    if let Some(values) = schema["enum"].as_array() {
        return code_list(values.iter().filter_map(Value::as_str));
    }
    if let Some(items) = schema.get("items") {
        return format!("list of {}", type_name(items));
    }
    if let Some(values) = schema.get("additionalProperties") {
        return format!("map of {}", type_name(values));
    }
    if let Some(fields) = schema["properties"].as_object() {
        return format!("`{{{}}}`", fields.keys().cloned().collect::<Vec<_>>().join(", "));
    }
    if schema["pattern"].as_str().is_some_and(|pattern| pattern.contains('%')) {
        return "percentage".into();
    }
    if let (Some(minimum), Some(maximum)) = (schema["minimum"].as_f64(), schema["maximum"].as_f64()) {
        return format!("{minimum} to {maximum}");
    }
    if schema["pattern"].as_str().is_some_and(|pattern| pattern.contains("ms|s|m|h")) {
        return "duration".into();
    }
    if schema["format"] == "date-time" {
        return "time".into();
    }
    if schema["x-kubernetes-int-or-string"] == true {
        return "integer or string".into();
    }
    schema["type"].as_str().unwrap().into()
}

fn has_documented_fields(schema: &Value) -> bool {
    schema["properties"].as_object().into_iter().flatten().any(|(_, field)| field.get("description").is_some())
}

/// Appends a row for each field of `object`. A group of documented fields, such as `http`, is flattened.
fn append_fields(object: &Value, path: &str, rows: &mut Vec<[String; 3]>) {
    for (name, field) in object["properties"].as_object().unwrap() {
        let path = format!("{path}.{name}");
        if !name.ends_with("SecretRef") && has_documented_fields(field) {
            append_fields(field, &path, rows);
            continue;
        }
        let mut type_name = type_name(field);
        if object["required"].as_array().is_some_and(|required| required.contains(&json!(name))) {
            type_name += " (required)";
        }
        rows.push([code_list([&path]), type_name, field["description"].as_str().unwrap_or_default().into()]);
        if has_documented_fields(&field["items"]) {
            append_fields(&field["items"], &format!("{path}[]"), rows);
        }
    }
}

#[test]
fn the_resources_page_is_current() {
    let mut page = String::new();
    for plural in ["uptimechecks", "uptimealerts", "uptimesilences", "uptimestatuspages"] {
        let crd: Value = serde_saphyr::from_str(&read(&format!("crds/{plural}.yaml"))).unwrap();
        let kind = crd["spec"]["names"]["kind"].as_str().unwrap();
        let schema = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        let mut rows = Vec::new();
        for part in ["spec", "status"] {
            append_fields(&schema["properties"][part], part, &mut rows);
        }
        let fields = table(["Field", "Type", "Description"], &rows);
        page += &format!("\n## {kind}\n\n{}\n\n{fields}", schema["description"].as_str().unwrap());
    }
    assert_generated("resources.md", &page);
}

/// What a scrape shows of one metric.
#[derive(Default)]
struct Metric {
    help: String,
    kind: String,
    /// `None` if the metric has no sample.
    labels: Option<BTreeSet<String>>,
}

fn scrape(node: &Node) -> BTreeMap<String, Metric> {
    let label = Regex::new(r#"(\w+)=""#).unwrap();
    let mut metrics = BTreeMap::<String, Metric>::new();
    for line in node.page("/metrics").lines() {
        match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
            ["#", "HELP", name, help] => metrics.entry(name.into()).or_default().help = help.into(),
            ["#", "TYPE", name, kind] => metrics.entry(name.into()).or_default().kind = kind.into(),
            _ => {
                let name = line.split(['{', ' ']).next().unwrap();
                let labels = label.captures_iter(line).map(|found| found[1].to_owned());
                metrics.entry(name.into()).or_default().labels = Some(labels.collect());
            }
        }
    }
    metrics
}

/// A metric shows its labels only if it has a sample, so the node gets a peer, an alert, a TLS check and an operator.
#[test]
fn the_metrics_page_is_current() {
    let cluster = Cluster::started(2);
    let master = &cluster[cluster.master()];
    let webhook = Webhook::new();
    let tls = Server::start("exec openssl s_server -accept @IP:4443 -cert cert.pem -key key.pem -quiet", "", 4443);
    master.qu(&format!("alert add discord chat --webhook {}", webhook.url));
    master.qu(&format!("check add tls secure {}:4443 --interval 1s --objective 99.9", tls.ip));
    let domain =
        json!({ "ldhName": "shop.test", "events": [{ "eventAction": "expiration", "eventDate": "2999-01-01" }] });
    let registry = http::serve(loopback_listener(), move |_| (200, domain.to_string()));
    master.qu(&format!("check add domain name shop.test --rdap-server http://{registry} --interval 1s"));
    master.qu("check add push job --token the-token-of-the-job --interval 1h");
    master.page("/push/the-token-of-the-job?duration=1s");

    // The operator reports to the daemon even though no API server listens there.
    let kubeconfig = master.home.path().join("kubeconfig");
    let config = json!({
        "current-context": "test",
        "contexts": [{"name": "test", "context": {"cluster": "test"}}],
        "clusters": [{"name": "test", "cluster": {"server": format!("http://{}:6443", master.ip)}}],
    });
    fs::write(&kubeconfig, config.to_string()).unwrap();
    let _operator = operator(master, &kubeconfig, "");

    let mut metrics = BTreeMap::new();
    eventually("every metric has a sample", || {
        metrics = scrape(master);
        metrics.contains_key("qu_operator_failing") && metrics.values().all(|metric| metric.labels.is_some())
    });
    let rows: Vec<[String; 4]> = metrics
        .into_iter()
        .map(|(name, metric)| [code_list([name]), metric.kind, code_list(metric.labels.unwrap()), metric.help])
        .collect();
    assert_generated("metrics.md", &table(["Metric", "Type", "Labels", "Meaning"], &rows));
}
