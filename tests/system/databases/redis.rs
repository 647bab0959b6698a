//! Redis.

use std::{net::TcpStream, process::Command};

use super::{assert_reasons, log_of};
use crate::support::{Server, eventually, run};

#[test]
fn logins_commands_and_their_failures() {
    let config = "bind @IP\nsave ''\nrequirepass hunter2\ntls-port 6380\ntls-cert-file cert.pem\ntls-key-file key.pem\n\
        tls-auth-clients no\nreplica-serve-stale-data no\nuser ann on >hunter2/a +ping\n";
    let server = Server::start("exec redis-server ./config", config, 6380);
    eventually("it is ready", || log_of(&server).contains("Ready to accept"));
    let ip = server.ip;
    let cli = |commands: &str| {
        run(Command::new("redis-cli").args(["-h", &ip.to_string()]).env("REDISCLI_AUTH", "hunter2"), commands).unwrap()
    };
    cli("SELECT 2\nRPUSH jobs 3 40\nHSET 'a b' state ok\nXGROUP CREATE events mail 0 MKSTREAM\n");
    let url = format!("redis://:hunter2@{ip}/2");
    let query = |query: &str, assertion: &str| format!("{url} --query '{query}' --expect-result '{assertion}'");
    let ca = format!("--ca-file {}", server.file("ca.pem"));

    let quiet_from = log_of(&server).len();
    assert_reasons(
        "redis",
        &[
            (format!("{ip} --password hunter2 --expect-result value==PONG"), "ok", "first_byte_us"),
            (format!("rediss://ann:hunter2%2Fa@{ip}:6380/0 {ca}"), "ok", "cert_expires"),
            (query("info", "role == master"), "ok", ""),
            (query("INFO everything", "db2.keys == 3"), "ok", ""),
            (query("INFO replication", "master_link_down_since_seconds absent"), "ok", ""),
            (query("INFO replication", "connected_slaves >= 1"), "mismatch", "found \\\"0\\\""),
            (query("ROLE", "value == master"), "ok", ""),
            (query("LLEN jobs", "value < 3"), "ok", ""),
            (query("LRANGE jobs 0 -1", "value < 30"), "mismatch", "40"),
            (query("HGETALL \"a b\"", "state == ok"), "ok", ""),
            (query("XINFO GROUPS events", "pending == 0"), "ok", ""),
            (query("XINFO STREAM events FULL", "length == 0"), "ok", ""),
            (query("GET gone", "value"), "mismatch", "found no rows"),
            (query("CONFIG GET requirepass", "requirepass == x"), "mismatch", "***"),
            (query("GET jobs", "value"), "query", "WRONGTYPE"),
            (ip.to_string(), "login", "NOAUTH"),
            (format!("{ip} --password wrong"), "login", "WRONGPASS"),
            (format!("{ip} --user ann --password hunter2/a --query DBSIZE"), "query", "NOPERM"),
        ],
    );
    assert_eq!(&log_of(&server)[quiet_from..], "");
    assert_reasons("redis", &[(format!("rediss://:hunter2@{ip}:6380"), "cert_untrusted", "issuer is unknown")]);

    cli(&format!("REPLICAOF {ip} 1\n"));
    assert_reasons("redis", &[(query("GET gone", "value absent"), "not_serving", "MASTERDOWN")]);
    cli("REPLICAOF NO ONE\nCONFIG SET maxclients 1\n");
    // If the server has not yet seen the last client leave, it turns the first of these away.
    let _clients = [(); 3].map(|()| TcpStream::connect((ip, 6379)).unwrap());
    assert_reasons("redis", &[(url, "overloaded", "max number of clients")]);
}
