//! MySQL and MariaDB.

use super::{assert_reasons, log_of};
use crate::support::{Server, eventually};

/// Each server runs this when it starts.
const SETUP: &str = "CREATE DATABASE shop;\nCREATE TABLE shop.jobs AS SELECT 1 AS id;\n\
    CREATE USER ann IDENTIFIED BY 'hunter2 is longer than the nonce';\nGRANT ALL ON *.* TO ann;\n\
    CREATE USER busy IDENTIFIED BY 'hunter2' WITH MAX_CONNECTIONS_PER_HOUR 1;\n\
    CREATE USER bob IDENTIFIED BY 'hunter2';\nCREATE USER guest;\nCREATE USER bearer REQUIRE X509;\n";

const OPTIONS: &str = r#"--no-defaults --datadir="$PWD/data" --user="$(id -un)" --innodb-buffer-pool-size=16M"#;
/// `--skip-name-resolve` keeps the server from asking DNS about its clients.
const SERVING: &str = r#"--bind-address=@IP --socket="$PWD/socket" --skip-name-resolve --init-file="$PWD/config" \
    --ssl-cert="$PWD/cert.pem" --ssl-key="$PWD/key.pem" --ssl-ca="$PWD/ca.pem""#;

/// Starts a server, and waits until it has run [`SETUP`] and `more_setup`.
fn start(script: &str, more_setup: &str) -> Server {
    let server = Server::start(script, &format!("{SETUP}{more_setup}"), 3306);
    eventually("it is ready", || log_of(&server).contains("ready for connections"));
    server
}

/// What both servers must do alike.
fn assert_common_behaviour(server: &Server) {
    let ip = server.ip;
    let url = format!("mysql://ann:hunter2%20is%20longer%20than%20the%20nonce@{ip}/shop");
    let query = |query: &str, assertion: &str| format!("{url} --query '{query}' --expect-result '{assertion}'");
    let ca = format!("--ca-file {}", server.file("ca.pem"));
    let certificate = format!("--cert-file {} --key-file {}", server.file("cert.pem"), server.file("key.pem"));
    let encrypted = r#"--query 'SHOW STATUS LIKE "Ssl_version"' --expect-result"#;
    assert_reasons(
        "mysql",
        &[
            // The first login of a user sends MySQL the password, here encrypted with RSA. Later ones only prove it.
            (format!("{url}?ssl-mode=DISABLED {encrypted} 'value == \"\"'"), "ok", "first_byte_us"),
            (format!("{url} --tls=false"), "ok", ""),
            (format!("{ip} --user bob --password hunter2 {ca} {encrypted} 'value contains TLS'"), "ok", "cert_expires"),
            (format!("{url} {encrypted} 'value contains TLS'"), "ok", "tls_us"),
            (format!("{ip} --user guest --tls=false"), "ok", ""),
            (format!("{ip} --user bearer {ca} {certificate}"), "ok", ""),
            (query("SELECT 0.000 AS behind, NULL AS other;", "behind == 0"), "ok", ""),
            (query("SELECT NULL AS behind", "behind < 30"), "mismatch", "found null"),
            (query("SHOW REPLICA STATUS", "value != 1"), "mismatch", "found no rows"),
            (query("SELECT id FROM jobs FOR UPDATE", "rows"), "query", "READ ONLY transaction"),
            (query("SELECT 1 /* a */; COMMIT; DELETE FROM jobs", "rows"), "query", "(error 1064)"),
            (query("SELECT id FROM jobs", "id == 1"), "ok", ""),
            (format!("{url} --tls"), "cert_untrusted", "issuer is unknown"),
            (format!("{ip} --user bob --password wrong"), "login", "Access denied"),
            (format!("{ip} --user bob --password wrong --tls=false"), "login", "Access denied"),
            (format!("{url}x"), "login", "Unknown database"),
            (format!("{ip} --user busy --password hunter2"), "ok", ""),
            (format!("{ip} --user busy --password hunter2"), "overloaded", "(error 1226)"),
            (format!("{url} --query 'SELECT SLEEP(600)' --timeout 3s"), "timeout", "the query was stopped"),
            (
                query(r#"SELECT * FROM information_schema.processlist WHERE info LIKE "SELECT SLEEP%""#, "rows == 0"),
                "ok",
                "",
            ),
            (query(r#"SHOW GLOBAL STATUS LIKE "Aborted_clients""#, "value == 0"), "ok", ""),
            (query("SELECT REPEAT(1, 300000)", "rows"), "query", "larger than 256 KiB"),
        ],
    );
}

#[test]
fn mariadb() {
    let script = format!(
        "mariadb-install-db {OPTIONS} --skip-test-db --skip-name-resolve --innodb-log-file-size=4M
         exec mariadbd {OPTIONS} {SERVING} --innodb-log-file-size=4M --plugin-load-add=auth_ed25519"
    );
    let server = start(&script, "CREATE USER eddy IDENTIFIED VIA ed25519 USING PASSWORD('hunter2');\n");
    let quiet_from = log_of(&server).len();
    let ip = server.ip;
    assert_reasons(
        "mysql",
        &[
            (format!("{ip} --user eddy --password hunter2"), "login", "client_ed25519, which qu does not support"),
            (format!("{ip} --user bob --password hunter2 --tls"), "cert_untrusted", ""),
            (format!("{ip} --user bob --password hunter2"), "ok", ""),
        ],
    );
    // Only the connection that waited for the port may have ended before its login.
    let log = log_of(&server);
    assert!(log.contains("Access denied for user ''") && log.matches("Aborted connection").count() <= 1, "{log}");
    assert!(!log[quiet_from..].contains("'bob'"), "{log}");
    assert_common_behaviour(&server);
}

#[test]
fn oracle_mysql() {
    let mysqld = r#""$QUPTIME_TEST_MYSQL/bin/mysqld""#;
    let small = "--innodb-redo-log-capacity=8M --performance-schema=off --skip-log-bin";
    let script = format!(
        "{mysqld} {OPTIONS} {small} --initialize-insecure\nexec {mysqld} {OPTIONS} {small} {SERVING} --mysqlx=off"
    );
    let server = start(&script, "CREATE USER older IDENTIFIED WITH sha256_password BY 'hunter2';\n");
    assert_common_behaviour(&server);
    let login = format!("{} --user older --password hunter2", server.ip);
    assert_reasons("mysql", &[(format!("{login} --tls=false"), "ok", ""), (login, "ok", "tls_us")]);
}
