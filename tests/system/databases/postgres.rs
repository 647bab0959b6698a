//! PostgreSQL.

use std::process::Command;

use super::{assert_reasons, log_of};
use crate::support::{
    Node, Server, eventually,
    kube::{Kubernetes, resource, secret},
    run,
};

/// Starts a server with a user for each kind of login. `before_start` is a shell command for its data directory.
fn start(settings: &str, before_start: &str) -> Server {
    let script = format!(
        r#"
        chmod 600 key.pem; as=
        if [ "$(id -u)" = 0 ]; then chown -R nobody .; as="setpriv --reuid nobody --regid nogroup --clear-groups"; fi
        $as initdb --no-sync -U postgres -E UTF8 --no-locale -D data
        $as postgres --single -F -D data postgres <config
        printf 'host all %s all %s\n' postgres trust old md5 plain password ann,full scram-sha-256 >data/pg_hba.conf
        [ -z "{settings}" ] || echo 'hostssl all bearer all trust clientcert=verify-ca' >>data/pg_hba.conf
        {before_start}
        exec $as postgres -F -D data -h @IP -k "$PWD" {settings}"#
    );
    let setup = "CREATE USER ann PASSWORD 'hunter2/é'\nCREATE USER plain PASSWORD 'hunter2'\nCREATE USER bearer\n\
        CREATE USER \"full\" PASSWORD 'hunter2' CONNECTION LIMIT 0\nSET password_encryption = md5\n\
        CREATE USER \"old\" PASSWORD 'hunter2'\nCREATE TABLE jobs AS SELECT 1 AS id\nGRANT ALL ON jobs TO ann\n";
    Server::start(&script, setup, 5432)
}

fn start_ready(settings: &str) -> Server {
    let server = start(settings, "");
    eventually("it is ready", || log_of(&server).contains("ready to accept"));
    server
}

fn psql(server: &Server, query: &str) -> String {
    run(Command::new("psql").args(["-XAt", "-U", "postgres", "-h", &server.ip.to_string(), "-c", query]), "").unwrap()
}

#[test]
fn logins_queries_and_their_failures() {
    let server =
        start_ready("-c ssl=on -c ssl_cert_file=../cert.pem -c ssl_key_file=../key.pem -c ssl_ca_file=../ca.pem");
    let ip = server.ip;
    let url = format!("postgres://ann:hunter2%2F%C3%A9@{ip}/postgres");
    let login = |user: &str| format!("{ip}:5432 --user {user} --password hunter2 --database postgres");
    let query = |query: &str, assertion: &str| format!("{url} --query '{query}' --expect-result '{assertion}'");
    let ca = format!("--ca-file {}", server.file("ca.pem"));
    let certificate = format!("--cert-file {} --key-file {}", server.file("cert.pem"), server.file("key.pem"));
    let lag = "SELECT extract(epoch FROM now() - pg_last_xact_replay_timestamp()) AS lag";
    let encrypted = "--query 'SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()' --expect-result";

    let quiet_from = log_of(&server).len();
    assert_reasons(
        "postgres",
        &[
            (format!("{url} {encrypted} ssl==true"), "ok", "cert_expires"),
            (format!("{url}?sslmode=disable {encrypted} ssl==f"), "ok", "first_byte_us"),
            (format!("{url}?sslmode=require"), "ok", "tls_us"),
            (format!("{url}?sslmode=verify-full {ca} --each-address"), "ok", "tls_us"),
            (login("old"), "ok", ""),
            (login("plain"), "ok", ""),
            (format!("postgres://bearer@{ip}/postgres {ca} {certificate}"), "ok", ""),
            (query("SELECT 0.000 AS lag;", "lag == 0"), "ok", ""),
            (query("SELECT * FROM pg_stat_replication", "rows == 0"), "ok", ""),
            (query("SHOW transaction_read_only", "value == on"), "ok", ""),
            (query(lag, "lag < 30"), "mismatch", "expected lag < 30, and found null"),
            (query("SELECT 1 WHERE false", "value < 30"), "mismatch", "found no rows"),
            (query("SELECT generate_series(1, 40)", "value < 30"), "mismatch", "found 30"),
            (format!("postgres://ann@{ip}/postgres"), "login", "the check has none"),
        ],
    );
    assert_eq!(&log_of(&server)[quiet_from..], "");

    assert_reasons(
        "postgres",
        &[
            (format!("{url} --tls"), "cert_untrusted", "issuer is unknown"),
            (format!("{url} {ca} --sni other.test"), "cert_name", "other.test"),
            (login("ann"), "login", "password authentication failed"),
            (login("nobody"), "login", "no pg_hba.conf entry"),
            (format!("{url}x"), "login", "does not exist (SQLSTATE 3D000)"),
            (login("full"), "overloaded", "too many connections for role"),
            (query("WITH d AS (DELETE FROM jobs RETURNING id) TABLE d", "rows"), "query", "read-only transaction"),
            (query("SELECT $$a$$; COMMIT; DELETE FROM jobs", "rows"), "query", "multiple commands"),
            (query("SELECT generate_series(1, 1000000)", "rows"), "query", "more than 1000 rows"),
            (query("SELECT repeat($$x$$, 300000)", "rows"), "query", "larger than 256 KiB"),
            (format!("{url} --query 'SELECT pg_sleep(600)' --timeout 3s"), "timeout", ""),
        ],
    );
    assert_eq!(psql(&server, "SELECT count(*) FROM jobs"), "1\n");
    eventually("no session is left", || {
        psql(&server, "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'quptime'") == "0\n"
    });
}

#[test]
fn a_standby_that_accepts_no_connections_is_not_serving() {
    let server = start("", "touch data/standby.signal; echo hot_standby=off >>data/postgresql.conf");
    let url = format!("postgres://postgres@{}", server.ip);
    assert_reasons(
        "postgres",
        &[
            (url.clone(), "not_serving", "SQLSTATE 57P03"),
            (format!("{url} --tls"), "tls_incompatible", "does not offer"),
        ],
    );
}

#[test]
fn a_resource_takes_its_password_from_a_secret_and_every_type_is_valid_on_kubernetes() {
    let server = start_ready("");
    let api = Kubernetes::with_crds();
    let node = Node::started("a");
    node.qu("check add mysql m mysql://127.0.0.1:1/a --user u --password hunter2 --tls --expect-result rows==1");
    node.qu("check add redis r 127.0.0.1:1 --database 2 --query INFO --expect-result role==master --tls=false");
    node.qu(
        "check add websocket w wss://127.0.0.1:1 --bearer-token hunter2 --subprotocols a,b --send hunter2 --expect x",
    );
    node.qu("check add udp u 127.0.0.1:1 --send-hex 1b00 --expect-hex 1c");
    node.qu("check add udp t 127.0.0.1:1 --send hunter2 --expect x");
    let exported = node.qu("export");
    assert_eq!(run(&mut node.command("apply -f - --prune"), &exported).unwrap(), "nothing to change\n");
    assert!(exported.contains("hunter2") && !node.qu("export --no-secrets").contains("hunter2"));
    api.apply(&exported);
    assert_eq!(api.field("uptimechecks", ".items[*].spec.type"), "mysql redis udp udp websocket");

    let _operator = api.operator_for(&node);
    let check = |name: &str, query: &str| {
        let database = format!(
            "username: ann, passwordSecretRef: {{name: hook, key: url}}, name: postgres, query: '{query}', \
             expectResult: [id == 1]"
        );
        let spec = format!("type: postgres, target: '{}', interval: 1s, database: {{{database}}}", server.ip);
        resource("UptimeCheck", "default", name, &spec)
    };
    api.apply(&[secret("default", "hunter2/é", true), check("jobs", "TABLE jobs"), check("bad", "DROP x")].concat());
    api.await_field("uptimecheck jobs", ".status.state", "Up");
    eventually("the field is named", || {
        api.field("uptimecheck bad", ".status.conditions[*].message").contains("database.query must only read")
    });
    psql(&server, "UPDATE jobs SET id = 2");
    api.await_field("uptimecheck jobs", ".status.state", "Down");
    assert!(node.read("cluster.yaml").contains("db_query: TABLE jobs"));
    assert!(![node.qu("check show default/jobs"), node.qu("status"), node.log()].concat().contains("hunter2"));
}
