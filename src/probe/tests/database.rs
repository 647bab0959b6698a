//! Tests of the database probes against servers that misbehave. The system tests have the real ones.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
};

use super::*;

/// Probes a server that sends `script` and then ends its side. Returns the result and what the server has received.
async fn replay(kind: &str, script: &[u8], mut options: Value) -> (ProbeResult, Vec<u8>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let serve = async {
        let (mut socket, _) = listener.accept().await.unwrap();
        let _ = socket.write_all(script).await;
        let _ = socket.shutdown().await;
        let mut received = Vec::new();
        let _ = socket.read_to_end(&mut received).await;
        received
    };
    options["db_user"] = "ann".into();
    options["db_password"] = "hunter2".into();
    tokio::join!(probe_once(kind, listener.local_addr().unwrap(), options), serve)
}

async fn result_of(kind: &str, script: &[u8]) -> ProbeResult {
    replay(kind, script, json!({ "db_expect": ["value == 1"] })).await.0
}

fn has(bytes: &[u8], part: &[u8]) -> bool {
    memchr::memmem::find(bytes, part).is_some()
}

fn postgres(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[kind][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

/// Declines TLS, and accepts the login.
fn postgres_login() -> Vec<u8> {
    [b"N".into(), postgres(b'R', &[0; 4]), postgres(b'Z', b"I")].concat()
}

fn postgres_session() -> Vec<u8> {
    let columns = postgres(b'T', b"\0\x01n\0\0\0\0\0\0\0\0\0\0\x17\0\x04\xff\xff\xff\xff\0\0");
    let ready = postgres(b'Z', b"T");
    [postgres_login(), ready.clone(), columns, postgres(b'D', b"\0\x01\0\0\0\x011"), ready.clone(), ready].concat()
}

fn mysql(sequence: u8, payload: &[u8]) -> Vec<u8> {
    [&[payload.len() as u8, 0, 0, sequence][..], payload].concat()
}

/// It does not offer TLS.
fn mysql_greeting() -> Vec<u8> {
    mysql(0, &[&b"\x0a9\0\0\0\0\0noncenon\0\0\x82\x2d\0\0\x08\0\x15"[..], &[0; 10], b"cenoncenonce\0x\0"].concat())
}

fn mysql_login() -> Vec<u8> {
    [mysql_greeting(), mysql(2, &[0]), mysql(1, &[0]), mysql(1, &[0])].concat()
}

fn mysql_session() -> Vec<u8> {
    let column = mysql(2, b"\x03def\0\0\0\x01n\0\x0c\x3f\0\x01\0\0\0\x08\0\0\0\0\0");
    [mysql_login(), mysql(1, &[1]), column, mysql(3, &[0xfe]), mysql(4, b"\x011"), mysql(5, &[0xfe])].concat()
}

#[tokio::test]
async fn no_damage_to_a_session_panics_and_no_part_of_one_passes() {
    let redis_session = b"+OK\r\n*2\r\n$1\r\n1\r\n:1\r\n".to_vec();
    for (kind, session) in [("postgres", postgres_session()), ("mysql", mysql_session()), ("redis", redis_session)] {
        result_of(kind, &session).await.passes();
        for position in 0..session.len() {
            let truncated = result_of(kind, &session[..position]).await;
            assert!(matches!(truncated.outcome, Outcome::Fail(_)), "{kind} at {position}: {truncated:?}");
            for byte in [0, 0x7f, 0xfc, 0xff] {
                let mut damaged = session.clone();
                damaged[position] = byte;
                assert_ne!(result_of(kind, &damaged).await.details.reason, Reason::Local, "{kind} at {position}");
            }
        }
    }
}

#[tokio::test]
async fn a_huge_endless_or_deeply_nested_message_is_refused() {
    let notices = postgres(b'N', &[0; 1000]).repeat(300);
    for (kind, script, reason, detail) in [
        ("postgres", b"NR\0\xff\xff\xff".into(), Reason::Protocol, "more than 256 KiB during the login"),
        ("postgres", [postgres_login(), b"D\x7f\xff\xff\xff".into()].concat(), Reason::Query, "larger than 256 KiB"),
        ("postgres", [postgres_login(), notices].concat(), Reason::Query, "larger than 256 KiB"),
        ("mysql", b"\xff\xff\xff\0".into(), Reason::Protocol, "more than 256 KiB during the login"),
        ("mysql", [mysql_login(), b"\xff\xff\xff\x01".into()].concat(), Reason::Query, "larger than 256 KiB"),
        ("mysql", [mysql_login(), mysql(1, b"\xfbsome-file")].concat(), Reason::Protocol, "unexpected message"),
        ("redis", b"+OK\r\n$9999999999999\r\n".into(), Reason::Query, "larger than 256 KiB"),
        ("redis", b"+OK\r\n*9999999999999\r\n".into(), Reason::Closed, "closed the connection"),
        ("redis", b"+".repeat(300_000), Reason::Protocol, "more than 256 KiB"),
        ("redis", b"*1\r\n".repeat(10_000), Reason::Protocol, "nests more than 8"),
    ] {
        result_of(kind, &script).await.fails(reason, detail);
    }
}

#[tokio::test]
async fn a_password_goes_in_the_clear_only_if_tls_is_turned_off() {
    let postgres_request = postgres(b'R', &[0, 0, 0, 3]);
    let mysql_request = [mysql_greeting(), mysql(2, b"\xfemysql_clear_password\0")].concat();
    for (kind, without_tls, request) in [("postgres", &b"N"[..], postgres_request), ("mysql", b"", mysql_request)] {
        let script = [without_tls, &request].concat();
        let (result, received) = replay(kind, &script, json!({})).await;
        result.fails(Reason::Login, "asks for the password in the clear");
        assert!(!has(&received, b"hunter2"));

        let (result, received) = replay(kind, &script, json!({ "db_tls": true })).await;
        result.fails(Reason::TlsIncompatible, "does not offer TLS");
        assert!(!has(&received, b"hunter2") && !has(&received, b"ann"));

        assert!(has(&replay(kind, &request, json!({ "db_tls": false })).await.1, b"hunter2"));
    }
}

#[tokio::test]
async fn a_session_is_ended_after_an_error_too() {
    let error = postgres(b'E', b"C42601\0Mno hunter2\0\0");
    let (result, received) = replay("postgres", &[postgres_login(), error].concat(), json!({})).await;
    result.fails(Reason::Query, "the query failed: no *** (SQLSTATE 42601)");
    assert!(received.ends_with(&postgres(b'X', b"")));
}

#[tokio::test]
async fn a_server_of_another_kind_or_one_that_is_loading_is_named() {
    for (kind, name) in [("postgres", "PostgreSQL"), ("mysql", "MySQL"), ("redis", "Redis")] {
        result_of(kind, b"220 mail.test ESMTP\r\n").await.fails(Reason::Protocol, &format!("not speak the {name}"));
    }
    result_of("redis", b"+OK\r\n-LOADING wait\r\n").await.fails(Reason::NotServing, "not serving: LOADING wait");
}

#[tokio::test]
async fn denied_ranges_and_each_address_apply_to_every_type() {
    let dns = Dns::default().with_denied_ranges("127.0.0.79/32".parse().unwrap());
    for (kind, target, key) in [
        ("postgres", "postgres://127.0.0.79", "db_user"),
        ("mysql", "127.0.0.79", "db_user"),
        ("redis", "redis://127.0.0.79", "db_user"),
        ("websocket", "ws://127.0.0.79:1", "websocket_send"),
        ("udp", "127.0.0.79:1", "udp_send"),
    ] {
        for each_address in [false, true] {
            let check = Check::new("id".into(), "name".into(), kind.parse().unwrap(), target.into());
            let probe = Probe::new(check.with(key, "x").with("each_address", each_address).into()).unwrap();
            probe.run(&dns, &[]).await.fails(Reason::Denied, "127.0.0.79");
        }
    }
}

#[test]
fn fuzz_the_replies_of_databases() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let scram =
        [b"N".into(), postgres(b'R', b"\0\0\0\x0aSCRAM-SHA-256\0\0"), postgres(b'E', b"C28P01\0Mno\0\0")].concat();
    let switch =
        [mysql_greeting(), mysql(2, b"\xfecaching_sha2_password\0noncenoncenoncenonce\0"), mysql(4, &[1, 4])].concat();
    let redis = b"+OK\r\n*2\r\n$1\r\n1\r\n:1\r\n".to_vec();
    crate::fuzz::fuzz_bytes(&[postgres_session(), scram, mysql_session(), switch, redis], |script| {
        let kind = match script.first() {
            Some(b'N' | b'S' | b'E') => "postgres",
            Some(b'+' | b'-' | b'*') => "redis",
            _ => "mysql",
        };
        assert_ne!(runtime.block_on(result_of(kind, script)).details.reason, Reason::Timeout);
    });
}
