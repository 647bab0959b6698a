//! The parsers of what users write, and of what other nodes and HTTP servers send.

use std::{fmt::Display, path::Path, str::FromStr};

use futures_util::FutureExt;
use jiff::Timestamp;

use super::fuzz;
use crate::{
    engine::{
        history::Span,
        state::{Backup, Command, Mutation, MutationRequest, Proposal, State, envelope::decode},
        verdict::Decision,
    },
    fixtures::{node, peer},
    model::{
        Address, Check, CheckKind, CronSchedule, EnrollmentToken, Health, IpRanges, Item, Period, ProbeCredential,
        Selector, Statuses, redact, sha256_digest,
        template::{Template, Value},
        yaml,
    },
    net::frame,
    probe::Probe,
    protocol::{control, handshake, peer},
    resources::{self, Manifest, kuma},
    server::{
        config_file::{ConfigDocument, ConfigEdit},
        go_migration::config::GoConfig,
        settings::{JoinTargets, Settings, SettingsLayer},
    },
};

const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);

fn read(path: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

/// What is accepted must be written in a way that means the same.
fn round_trip<T: FromStr + Display + PartialEq>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert!(value.to_string().parse::<T>().is_ok_and(|again| again == value), "{text:?} is written as {value}");
    }
}

/// Commits it if a daemon would, and takes its checks through an outage.
fn live_with(mutation: Mutation) {
    if mutation.validate().is_err() {
        return;
    }
    let mut state = State::bootstrap(peer("a", 1), "secret".into(), NOW);
    let apply = |state: &mut State, command| drop(state.apply(&Proposal { at: NOW, command }, &mut Vec::new()));
    apply(
        &mut state,
        Command::Mutate(Box::new(MutationRequest { id: 1, by: node("a"), manager: None, actor: None, mutation })),
    );
    for health in [Health::Down, Health::Up] {
        let decide = |(check, _)| Decision {
            check,
            revision: state.config.checks.get(check).unwrap().revision,
            health,
            votes: Vec::new(),
            failure: None,
        };
        let decisions = state.config.checks.iter().map(decide).collect();
        apply(&mut state, Command::Decide(decisions));
        apply(&mut state, Command::FireTimers);
    }
    state.config.silences.iter().for_each(|(_, silence)| _ = silence.is_active(NOW));
    state.config.checks.iter().for_each(|(_, check)| drop(Probe::new(check.clone())));
    let written = yaml::render_go_style(&ConfigDocument::of(&state.config));
    ConfigEdit::parse(written.as_bytes()).unwrap_or_else(|why| panic!("{why}, in our own file:\n{written}"));
}

#[test]
fn durations_and_times() {
    fuzz(&["1h30m", "1.5s", "1m 30s", "500ms", "7d", "1µs", "2027-01-31T22:00:00+01:00", "2027-02-28"], |text| {
        round_trip::<Period>(text);
        let _ = Span::parse(text, "now", NOW).map(|span| span.length());
        let _ = Span::parse("30d", text, NOW).map(|span| span.length());
    });
}

#[test]
fn cron_schedules() {
    let samples =
        ["30 2 * * 1-5", "CRON_TZ=Europe/Berlin */15 0-6/2 1,15,L jan-jun mon#2", "TZ=UTC @daily", "5/10 ? 15W * 5L"];
    fuzz(&samples, |text| {
        let Ok(schedule) = CronSchedule::parse(text, "") else { return };
        for time in [Timestamp::MIN, NOW, Timestamp::MAX] {
            assert!(schedule.due_after(time).is_none_or(|due| due.at > time), "{text:?} after {time}");
        }
    });
}

#[test]
fn targets_and_addresses() {
    let samples = [
        "https://user:pass@bücher.test:8443/a%20b?token=x&y=1#z",
        "[2001:db8::1]:443",
        "db.test:5432,192.0.2.1:9901,dns://qu.test:9901",
        "etcd+tls://a.test,b.test:2379/prod/qu",
        "_sip._tcp.a.test.",
        "jdbc:postgresql://ann:p%40ss@db.test:5432/shop?sslmode=verify-full&user=ann",
        "wss://a.test/feed?token=x",
        "10.0.0.0/8,fe80::/10",
    ];
    fuzz(&samples, |text| {
        for kind in CheckKind::VALUES {
            let check = Check::new(String::new(), String::new(), *kind, text.into());
            let _ = (check.validate_target(), check.registered_domain());
        }
        let _ = (redact(text), Address::parse_resolver(text), text.parse::<JoinTargets>(), text.parse::<IpRanges>());
        round_trip::<Address>(text);
    });
}

#[test]
fn queries_their_assertions_and_datagrams() {
    let samples = ["-- lag\n/* a */ SELECT 'é;', 1; --", "CONFIG GET 'max memory'", "\"in sync\" == t", "0x1b 00:ff"];
    fuzz(&samples, |text| {
        let check = |kind| Check::new("id".into(), "name".into(), kind, "a.test:1".into());
        for kind in [CheckKind::Postgres, CheckKind::Redis] {
            let check = check(kind).with("db_user", "ann");
            let _ = (check.clone().with("db_query", text).validate(), check.with("db_expect", vec![text]).validate());
        }
        let _ = check(CheckKind::Udp).with("udp_send_hex", text).validate();
    });
}

#[test]
fn statuses_and_selectors() {
    fuzz(&["200-299,301,4xx", "team=db,env!=dev,!canary,tier"], |text| {
        round_trip::<Statuses>(text);
        round_trip::<Selector>(text);
    });
}

#[test]
fn the_steps_of_a_flow() {
    let samples = [
        "/carts/$(v)?by=$(node)&cost=$$(v)",
        r#"{"a": "\"$(v)", "b": $(uuid)}"#,
        "$.list[?@.id == '$(v)'].n matches ^$(v)$",
        "header:Location regex:/$(v)/(.*)",
    ];
    fuzz(&samples, |text| {
        let steps = serde_json::json!([{ "url": text }, { "body": text }, { "expect_json": [text] }, { "capture": { "n": text } }]);
        let check = Check::example().with("steps", steps).with("variables", serde_json::json!({ "v": text }));
        let variables = crate::model::Variables::new(check.spec.http(), "a", "b");
        for step in check.steps() {
            let _ = step.prepare(check.spec.http(), &check.target_url().unwrap(), &variables);
        }
    });
}

#[test]
fn tokens_and_credentials() {
    use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
    let fingerprint = peer("a", 1).fingerprint;
    let token = format!(
        r#"{{"id":"1","secret":"s","endpoints":[{{"advertise":"a.test:9901","fingerprint":"{fingerprint}"}}],"expires_at":"{NOW}"}}"#
    );
    assert!(BASE64_URL_SAFE_NO_PAD.encode(&token).parse::<EnrollmentToken>().is_ok());
    fuzz(&[&token, &format!("0123abcd.{}", "x".repeat(43))], |text| {
        if let Ok(token) = BASE64_URL_SAFE_NO_PAD.encode(text).parse::<EnrollmentToken>() {
            assert_eq!(token.encode().parse(), Ok(token));
        }
        let _ = (text.parse::<EnrollmentToken>(), text.parse::<ProbeCredential>());
    });
}

#[test]
fn templates() {
    let samples = [
        r#"{{range $i, $x := .List}}{{if eq $i 0}}{{continue}}{{else if $x}}{{printf "%-5.2s|%+08.3f|%[1]q" . 1.5}}{{end}}{{end}}"#,
        r#"{{define "t"}}{{slice . 0 3 | html | urlquery}}{{end}}{{template "t" .Name}}{{index .List 1}}{{range 3}}{{.}}{{end}}"#,
        r#"{{- .At.Format "Mon Jan _2 15:04:05.000 -07:00 2006" -}} {{.Every.Seconds}} {{printf "%*d %c %x" 4 2 'é' "\u00e9"}}"#,
    ];
    let data = || {
        let name = Value::Text("東京 <a>".into());
        let list = Value::List([name.clone(), name.clone()].into());
        Value::Object(
            [("Name", name), ("List", list), ("At", Value::Time(NOW)), ("Every", Period::seconds(90).into())].into(),
        )
    };
    let render = |text: &str| Template::parse(text).and_then(|template| Ok(template.render(data())?));
    samples.iter().for_each(|sample| drop(render(sample).unwrap()));
    fuzz(&samples, |text| drop(render(text)));
}

#[test]
fn frames() {
    let samples = [
        r#"{"versions":{"start":1,"end":1},"purpose":{"beckon":{"advertise":"a.test:9901"}}}"#,
        r#"{"pledge":{"founder":7,"advertise":"[2001:db8::1]:9901"}}"#,
        r#"{"submit":{"command":{"unwatched":{"from":1,"to":20000}},"may_relay":true}}"#,
        r#"{"get_report":{"period":{"from":1,"to":20000},"selector":"team=db"}}"#,
    ];
    serde_json::from_str::<handshake::Hello>(samples[0]).unwrap();
    serde_json::from_str::<handshake::JoinRequest>(samples[1]).unwrap();
    serde_json::from_str::<peer::Request>(samples[2]).unwrap();
    serde_json::from_str::<control::Request>(samples[3]).unwrap();
    fuzz(&samples, |text| {
        for bytes in [[&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat(), text.into()] {
            let _ = frame::read::<handshake::Hello>(&mut &bytes[..], 1 << 14).now_or_never().unwrap();
            let _ = frame::read::<handshake::JoinRequest>(&mut &bytes[..], 1 << 14).now_or_never().unwrap();
            let _ = frame::read::<peer::Request>(&mut &bytes[..], 1 << 14).now_or_never().unwrap();
            let _ = frame::read::<control::Request>(&mut &bytes[..], 1 << 14).now_or_never().unwrap();
        }
    });
}

#[test]
fn http_responses() {
    use std::io::{Read, Write};
    let samples = [
        "HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 200 OK\r\nA: b\r\n c\r\nTransfer-Encoding: chunked\r\n\r\n2;x\r\n{}\r\n0\r\n\r\n",
        "HTTP/1.0 200 OK\nContent-Encoding: identity\nContent-Length: 21\n\n<meta charset=gbk>東",
        "HTTP/1.1 200 OK\r\nContent-Type: text/html; charset=utf-16\r\n\r\n\u{feff}{\"a\": [1]} 2",
    ];
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let check = serde_json::json!({
        "name": "a", "type": "http", "target": format!("http://{}/", listener.local_addr().unwrap()),
        "body_lacks": "error", "body_regex": r"\b|.", "expect_json": ["$"],
    });
    let probe = Probe::new(serde_json::from_value(check).unwrap()).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    fuzz(&samples, |text| {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let (mut socket, _) = listener.accept().unwrap();
                let _ = socket.read(&mut [0; 4096]).and_then(|_| socket.write_all(text.as_bytes()));
            });
            let result = runtime.block_on(async { probe.run(&Default::default(), &[]).await });
            assert_ne!(result.details.reason, crate::model::Reason::Timeout, "{text:?}");
        });
    });
}

#[test]
fn backups() {
    let backup = read("tests/promises/format-1/qu.backup");
    fuzz(&[backup.split_once('\n').unwrap().1], |json| {
        let sealed = format!("qu-backup 1 {}\n{json}", sha256_digest(json.as_bytes()));
        let _ = decode::<Backup>("backup", sealed.as_bytes()).map(Mutation::Restore).map(live_with);
        assert!(decode::<Backup>("backup", json.as_bytes()).is_err());
    });
}

#[test]
fn cluster_files() {
    let mut ids = 0..;
    let ids = std::cell::RefCell::new(|| format!("new-{:?}", ids.next()));
    fuzz(&[&read("tests/promises/format-1/data/cluster.yaml")], |text| {
        let edited =
            ConfigEdit::parse(text.as_bytes()).and_then(|edit| Ok(edit.into_backup(NOW, &mut *ids.borrow_mut())?.0));
        let inherited = GoConfig::parse(text.as_bytes()).map(|old| old.to_backup(NOW, &mut *ids.borrow_mut()).0);
        [edited, inherited].into_iter().flatten().map(Mutation::Restore).for_each(live_with);
    });
}

#[test]
fn node_files() {
    let sample = "node_id: a\nbind_port: 9901\nadvertise: a.test:9901\njoin: a.test:9901,srv://qu.test\nbootstrap_expect: 3\n\
        master_cooldown: 2m\nhttp_addr: :9902\ndns_servers: 192.0.2.53:53\nvip: 192.0.2.10/24\nhook_timeout: 30s\nrecover: a:12\n";
    yaml::parse::<SettingsLayer>(sample.as_bytes()).unwrap();
    fuzz(&[sample], |text| drop(yaml::parse::<SettingsLayer>(text.as_bytes()).and_then(Settings::from_layer)));
}

#[test]
fn imports() {
    let gatus = "maintenance: {start: '23:30', duration: 1h, every: [Monday]}\nendpoints:\n  - name: api\n    url: https://a.test\n    \
        interval: 2m\n    alerts: [{type: slack, failure-threshold: 5}]\n    conditions: ['[STATUS] < 300', 'len([BODY].a[0]) > 1', \
        '[BODY] == pat(*x*)', '[RESPONSE_TIME] < 500', '[CERTIFICATE_EXPIRATION] > 48h', '[STATUS] == any(200, 204)']\n";
    let blackbox = "modules: {web: {prober: http, timeout: 5s, http: {valid_status_codes: [200]}}}\n---\n\
        {kind: Probe, metadata: {name: p}, spec: {module: web, interval: 1m, targets: {staticConfig: {static: [a.test]}}}}";
    let suite = "alerting: {custom: {url: 'https://a.test', method: POST, body: '[ENDPOINT_NAME]'}}\nsuites:\n  - {name: s, \
        context: {k: v}, endpoints: [{name: a, url: 'https://a.test/[CONTEXT].k', store: {id: '[BODY].id'}, conditions: ['[STATUS] == 200']}]}";
    let job = "modules: {m: {prober: tcp, tcp: {query_response: [{expect: '^\\Q+\\E\\w{2}'}, {send: x}, {starttls: true}]}}}\n---\n\
        {job_name: j, metrics_path: /probe, params: {module: [m]}, static_configs: [{targets: ['a.test:25']}], \
        relabel_configs: [{source_labels: [__address__], regex: '(.*):(.*)', replacement: '${1}:$2', target_label: __param_target}]}";
    fuzz(&[gatus, suite, blackbox, job], |text| {
        let files = [resources::InputFile { path: "f.yaml".into(), bytes: text.into(), is_from_directory: false }];
        for conversion in [
            resources::from_blackbox(
                &files,
                &|_, _| Ok(Vec::new()),
                &|path| Err(crate::model::Invalid::new(path)),
                |_| None,
            ),
            resources::from_gatus(&files, &|path| Err(crate::model::Invalid::new(path)), |_| None),
        ] {
            let _ = conversion.map(|conversion| conversion.manifests());
        }
    });
}

#[test]
fn manifests() {
    let head = "apiVersion: quptime.io/v1alpha1\nmetadata: {name: a, namespace: shop}\nkind:";
    let page = format!(
        "{head} UptimeStatusPage\nspec: {{title: A, host: a.test, groups: [{{title: B, components: [{{name: C, selector: x=y}}]}}]}}"
    );
    let job = format!(
        "{head} UptimeCheck\nspec: {{type: push, objective: 99.9, push: {{schedule: '0 2 * * 1', timeZone: UTC}}}}"
    );
    fuzz(&[&read("tests/promises/format-1/export.yaml"), &page, &job], |text| {
        let Ok(manifests) = Manifest::parse_all("f.yaml", text.as_bytes(), &mut Default::default()) else { return };
        let _ = resources::lint(&manifests, &Default::default(), NOW);
        let _ = resources::read(&manifests, NOW).map(|items| resources::export(&items));
    });
}

#[test]
fn specs_of_the_api() {
    fn read_and_write<T: resources::ApiSpec>(spec: &serde_json::Value) {
        if let Ok(item) = resources::from_spec::<T>("id".into(), "shop/a", spec) {
            let _ = (item.validate(), resources::to_spec(&item), resources::to_manifest(&item));
        }
    }
    let samples = [
        r#"{"type":"http","target":"https://a.test","http":{"oauth2":{"tokenUrl":"https://a.test","clientId":"a","clientSecret":"b"},"steps":[{"url":"/","capture":{"a":"$.a"}}]}}"#,
        r#"{"webhook":{"url":"https://a.test"},"remindEvery":"1h","selector":"a=b"}"#,
        r#"{"all":true,"startsAt":"2027-01-01T00:00:00Z","duration":"1h"}"#,
    ];
    fuzz(&samples, |text| {
        let Ok(spec) = serde_json::from_str(text) else { return };
        read_and_write::<Check>(&spec);
        read_and_write::<crate::model::Alert>(&spec);
        read_and_write::<crate::model::Silence>(&spec);
    });
}

#[test]
fn rows_of_uptime_kuma() {
    let sample = r#"{"monitor":[{"id":1,"name":"a","type":"json-query","url":"https://a.test","active":1,"interval":60,"parent":2,
        "json_path":"$count(a.`b c`[0])","json_path_operator":">=","expected_value":"1","accepted_statuscodes_json":"[\"200-299\"]",
        "maxretries":1},{"id":2,"name":"b","type":"group"},{"id":3,"name":"c","type":"dns","hostname":"a.test","conditions":"[]"}],
        "maintenance":[{"id":1,"title":"m","active":1,"strategy":"cron","cron":"0 2 * * 1","duration":3600,"timezone":"UTC"}],
        "monitor_maintenance":[{"monitor_id":1,"maintenance_id":1}],
        "notification":[{"id":1,"name":"n","config":"{\"type\":\"ntfy\",\"ntfytopic\":\"t\"}"}]}"#;
    fuzz(&[sample], |text| {
        let Ok(tables) = serde_json::from_str::<serde_json::Value>(text) else { return };
        // A row of SQLite always has columns.
        let rows = |table| tables[table].as_array().into_iter().flatten().filter(|row| row.is_object()).cloned();
        let database = kuma::Database(kuma::TABLES.map(|table| (table, rows(table).collect())).into());
        let _ = kuma::from_kuma(&database, &|_| None, NOW).map(|conversion| conversion.manifests());
    });
}
