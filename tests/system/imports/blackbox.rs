//! The real exporter and the imported checks probe the same servers.

use std::fs;

use serde_json::{Value, json};

use super::{import, name_server, probe_imported, serve_parts};
use crate::support::{
    Node, Server,
    http::{get, redirect_to, serve},
    loopback_listener,
};

#[test]
fn each_check_agrees_with_the_exporter() {
    let web = serve(loopback_listener(), |request| match request.line() {
        "GET /" => (200, r#"{"status": "ok"} <b>v12</b>"#.into()),
        "POST /" if request.body == "hi" && request.header("authorization") == "Basic dTpw" => (201, String::new()),
        "GET /host" if request.header("host") == "shop.test" => (200, String::new()),
        _ => (404, "not found".into()),
    });
    let cut = serve_parts(&["HTTP/1.1 200 OK\r\nContent-Length: 100\r\nServer: old\r\n\r\nok"]);
    let headers = serve_parts(&["HTTP/1.1 200 OK\r\nContent-Length: 0\r\nServer: old\r\n\r\n"]);
    let greeter = serve_parts(&["hello\r\n+PONG\r\n"]);
    let tls = Server::start("exec openssl s_server -accept @IP:4443 -cert cert.pem -key key.pem -www", "", 4443);
    let dns = name_server();
    let (redirect, tls_address, dns_address) =
        (redirect_to(&format!("http://{web}/")), format!("{}:4443", tls.ip), format!("{}:5353", dns.ip));
    let insecure = json!({ "insecure_skip_verify": true });
    let header = |pattern: &str, name: &str, allow_missing: bool| json!([{ "header": name, "regexp": pattern, "allow_missing": allow_missing }]);
    let answers = |key: &str, pattern: &str| json!({ "query_name": "shop.test", "query_type": "A", "validate_answer_rrs": { key: [pattern] } });

    let cases: Vec<(&str, String, Value)> = vec![
        ("http", web.to_string(), json!({})),
        ("http", format!("{web}/missing"), json!({})),
        ("http", format!("{web}/missing"), json!({ "valid_status_codes": [404] })),
        ("http", format!("{web}/host"), json!({ "headers": { "Host": "shop.test" } })),
        (
            "http",
            web.to_string(),
            json!({ "method": "POST", "body": "hi", "basic_auth": { "username": "u", "password": "p" } }),
        ),
        ("http", web.to_string(), json!({ "fail_if_body_not_matches_regexp": [r#"{"status": "ok"}"#, r"\<b\>v\d+"] })),
        ("http", web.to_string(), json!({ "fail_if_body_not_matches_regexp": ["ok", "v13"] })),
        ("http", web.to_string(), json!({ "fail_if_body_matches_regexp": ["error", r"v\d{2}"] })),
        ("http", web.to_string(), json!({ "fail_if_body_matches_regexp": ["error", r"v\d{3}"] })),
        ("http", web.to_string(), json!({ "body_size_limit": "10B" })),
        ("http", web.to_string(), json!({ "fail_if_not_ssl": true })),
        ("http", web.to_string(), json!({ "valid_http_versions": ["HTTP/2.0"] })),
        ("http", web.to_string(), json!({ "preferred_ip_protocol": "ip6", "ip_protocol_fallback": false })),
        ("http", redirect.clone(), json!({})),
        ("http", redirect, json!({ "follow_redirects": false })),
        ("http", cut.to_string(), json!({})),
        ("http", headers.to_string(), json!({ "fail_if_header_matches": header("^old$", "server", false) })),
        ("http", headers.to_string(), json!({ "fail_if_header_matches": header("x", "Via", false) })),
        ("http", headers.to_string(), json!({ "fail_if_header_not_matches": header("x", "Via", true) })),
        ("http", format!("https://{tls_address}"), json!({})),
        ("http", format!("https://{tls_address}"), json!({ "tls_config": insecure, "fail_if_not_ssl": true })),
        ("http", format!("https://{tls_address}"), json!({ "tls_config": insecure, "fail_if_ssl": true })),
        ("tcp", web.to_string(), json!({})),
        ("tcp", format!("{}:1", web.ip()), json!({})),
        (
            "tcp",
            greeter.to_string(),
            json!({ "query_response": [{ "send": "PING" }, { "expect": r"^\+PONG$" }, { "send": "QUIT" }] }),
        ),
        ("tcp", greeter.to_string(), json!({ "query_response": [{ "send": "PING" }, { "expect": "^+OK" }] })),
        ("tcp", tls_address.clone(), json!({ "tls": true })),
        ("tcp", tls_address, json!({ "tls": true, "tls_config": insecure })),
        ("dns", dns_address.clone(), json!({ "query_name": "shop.test", "query_type": "AAAA" })),
        (
            "dns",
            dns_address.clone(),
            json!({ "query_name": "shop.test", "query_type": "MX", "transport_protocol": "tcp" }),
        ),
        ("dns", dns_address.clone(), json!({ "query_name": "none.test", "query_type": "A" })),
        (
            "dns",
            dns_address.clone(),
            json!({ "query_name": "none.test", "query_type": "A", "valid_rcodes": ["NOERROR", "NXDOMAIN"] }),
        ),
        ("dns", dns_address.clone(), answers("fail_if_not_matches_regexp", "shop.test.\t.*\tIN\tA\t192.0.2.145")),
        ("dns", dns_address.clone(), answers("fail_if_matches_regexp", "192.0.2")),
        ("dns", dns_address.clone(), answers("fail_if_none_matches_regexp", "127.0.0.1")),
        ("dns", dns_address.clone(), answers("fail_if_all_match_regexp", "127.0.0.1")),
        ("dns", dns_address, answers("fail_if_all_match_regexp", "192.0.2")),
    ];
    let modules = cases.iter().enumerate().map(|(index, (prober, _, options))| {
        (format!("m{index}"), json!({ "prober": prober, "timeout": "5s", *prober: options }))
    });
    let config = json!({ "modules": serde_json::Map::from_iter(modules) }).to_string();
    let exporter = Server::start(
        "exec prometheus-blackbox-exporter --config.file config --web.listen-address @IP:9115",
        &config,
        9115,
    );

    let node = Node::new("a");
    let relabel = json!([{ "source_labels": ["__address__"], "target_label": "__param_target" }]);
    let jobs = (0..cases.len()).map(|index| {
        let files = json!([{ "files": [format!("/etc/prometheus/targets/m{index}.*")] }]);
        json!({ "job_name": format!("m{index}"), "metrics_path": "/probe", "params": { "module": [format!("m{index}")] },
            "file_sd_configs": files, "relabel_configs": relabel })
    });
    fs::write(node.home.path().join("prometheus.yml"), json!({ "scrape_configs": Vec::from_iter(jobs) }).to_string())
        .unwrap();
    fs::create_dir_all(node.home.path().join("targets")).unwrap();
    for (index, (_, target, _)) in cases.iter().enumerate() {
        fs::write(
            node.home.path().join(format!("targets/m{index}.json")),
            json!([{ "targets": [target] }]).to_string(),
        )
        .unwrap();
    }
    import(
        &node,
        &format!("blackbox {} {}", exporter.file("config"), node.home.path().join("prometheus.yml").display()),
    );

    let results = probe_imported(&node);
    let mut up = 0;
    for (index, (_, target, options)) in cases.iter().enumerate() {
        let (_, metrics) =
            get(&format!("{}:9115", exporter.ip), &format!("/probe?module=m{index}&target={target}")).unwrap();
        let (_, result) = results.iter().find(|(name, _)| name.starts_with(&format!("m{index}/"))).unwrap();
        let is_up = metrics.contains("\nprobe_success 1");
        assert_eq!(result["state"] == "up", is_up, "{target} with {options}: {result}");
        up += usize::from(is_up);
    }
    assert_eq!((up, cases.len()), (17, 37));
}
