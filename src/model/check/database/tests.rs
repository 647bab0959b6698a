//! Tests of the targets, queries and assertions of database checks.

use serde_json::{Value, json};

use super::*;
use crate::model::{FieldPath, Item, ProbeSpec, Record};

fn check(kind: &str, target: &str, mut options: Value) -> Check {
    for (key, value) in [("id", "id"), ("name", "name"), ("type", kind), ("target", target)] {
        options[key] = value.into();
    }
    serde_json::from_value(options).unwrap()
}

/// The target as `user:password@address/name mode`.
fn describe(check: &Check) -> String {
    let (ProbeSpec::Postgres(spec) | ProbeSpec::Mysql(spec) | ProbeSpec::Redis(spec)) = &*check.spec else { panic!() };
    let DatabaseTarget { address, user, password, name, tls } = spec.target(check).unwrap();
    format!("{user}:{}@{address}/{name} {tls:?}", password.expose())
}

#[test]
fn a_target_is_written_as_drivers_write_it_and_never_shows_its_password() {
    for (kind, target, meaning) in [
        ("postgres", "db.test", ":@db.test:5432/ Preferred"),
        ("mysql", "[::1]:3307", ":@[::1]:3307/ Preferred"),
        ("postgres", "postgresql://ann:hunter2%2F%40+@DB.test/a%20b", "ann:hunter2/@+@db.test:5432/a b Preferred"),
        ("postgres", "postgres://ann:a@hunter2@[::1]:6432?sslmode=disable", "ann:a@hunter2@[::1]:6432/ Off"),
        ("postgres", "postgresql+psycopg://db.test/a?sslmode=require&connect_timeout=3", ":@db.test:5432/a Required"),
        ("postgres", "jdbc:postgresql://db.test/a?user=ann&password=hunter2", "ann:hunter2@db.test:5432/a Preferred"),
        ("mysql", "mysql://ann:hunter2@db.test/a?ssl-mode=VERIFY_IDENTITY", "ann:hunter2@db.test:3306/a Verified"),
        ("mysql", "mariadb://münchen.test?tls=skip-verify&parseTime=true", ":@xn--mnchen-3ya.test:3306/ Required"),
        ("redis", "redis://:hunter2@cache.test/2", ":hunter2@cache.test:6379/2 Off"),
        ("redis", "rediss://ann:hunter2@cache.test:6380", "ann:hunter2@cache.test:6380/ Verified"),
    ] {
        let check = check(kind, target, json!({}));
        assert_eq!(describe(&check), meaning);
        for shown in [check.display_target(), check.for_notification().target] {
            assert!(!shown.contains("hunter2"), "{shown}");
        }
        assert_eq!(check.for_probing().level(), FeatureLevel::V2);
    }
}

#[test]
fn any_tls_option_requires_tls() {
    for (kind, options, mode) in [
        ("postgres", json!({ "db_tls": true }), "Verified"),
        ("postgres", json!({ "db_tls": false }), "Off"),
        ("mysql", json!({ "tls_warn_days": 7 }), "Verified"),
        ("redis", json!({ "tls_verify": false }), "Verified"),
    ] {
        assert!(describe(&check(kind, "db.test", options)).ends_with(mode));
    }
}

#[test]
fn bad_input_is_refused_with_its_field_and_without_the_password() {
    let url = "postgres://ann:hunter2@db.test/a?sslmode=require";
    let query = |text: &str| json!({ "db_user": "ann", "db_query": text });
    for (kind, target, options, key, advice) in [
        ("postgres", "host=db.test password=hunter2", json!({}), "target", "must be one host"),
        ("mysql", "ann:hunter2@tcp(db.test:3306)/a", json!({}), "target", "must be one host"),
        ("postgres", "mysql://ann:hunter2@db.test", json!({}), "target", "such as postgres://"),
        ("postgres", "postgres://ann:12/hunter2@db.test", json!({}), "target", "percent-encode"),
        ("postgres", "postgres://db.test?password=a@hunter2", json!({}), "target", "percent-encode"),
        ("postgres", "postgres://db.test?password=a&hunter2", json!({}), "target", "percent-encode"),
        ("postgres", "postgres://ann:hunter2@a.test,b.test/a", json!({}), "target", "one host"),
        ("postgres", "postgres://ann:hunter2%ff@db.test", json!({}), "target", "%25"),
        ("postgres", "postgres://ann@db.test?sslrootcert=ca.pem", json!({}), "target", "\"sslrootcert\""),
        ("postgres", "postgres://ann@db.test?sslmode=maybe", json!({}), "target", "unknown sslmode"),
        ("postgres", "postgres://ann%00x@db.test", json!({}), "db_user", "NUL"),
        ("postgres", "db.test", json!({}), "db_user", "use a tcp check"),
        ("postgres", url, json!({ "db_password": "hunter2" }), "db_password", "also in the URL"),
        ("postgres", url, json!({ "db_tls": false }), "db_tls", "contradicts"),
        ("redis", "cache.test", json!({ "db_tls": false, "tls_warn_days": 3 }), "db_tls", "no effect"),
        ("redis", "redis://cache.test/shop", json!({}), "db_name", "a number"),
        ("redis", "cache.test", query("FLUSHALL"), "db_query", "only reads: PING,"),
        ("redis", "cache.test", query("config set save ''"), "db_query", "only reads"),
        ("redis", "cache.test", query("'CONFIG GET' x"), "db_query", "only reads"),
        ("redis", "cache.test", query("PING\nFLUSHALL"), "db_query", "single command"),
        ("redis", "cache.test", query("GET 'a"), "db_query", "not closed"),
        ("mysql", "db.test", query("DELETE FROM t"), "db_query", "must only read"),
        ("mysql", "db.test", query("/*! KILL */ (SELECT 1)"), "db_query", "must only read"),
        ("mysql", "db.test", query("-- \rSELECT\nSHUTDOWN"), "db_query", "must only read"),
        ("postgres", "db.test", query("/* /* */ SELECT */ CHECKPOINT"), "db_query", "must only read"),
        ("postgres", "db.test", query("SELECT 'a''b'; COMMIT"), "db_query", "single statement"),
        ("postgres", url, json!({ "db_expect": ["< 30"] }), "db_expect", "must start with value"),
        ("postgres", url, json!({ "db_expect": ["1"] }), "db_expect", "must start with value"),
        ("postgres", url, json!({ "db_expect": ["$.lag < 30"] }), "db_expect", "must start with value"),
        ("postgres", url, json!({ "db_expect": ["len(lag) == 1"] }), "db_expect", "rows == 3"),
        ("postgres", url, json!({ "db_expect": ["lag < 30s"] }), "db_expect", "needs a number"),
    ] {
        let error = check(kind, target, options).validate().unwrap_err();
        let message = error.to_string();
        assert!(message.contains(advice) && !message.contains("hunter2"), "{target}: {message}");
        assert_eq!(error.fields(), [FieldPath::from(key)], "{message}");
    }
}

#[test]
fn a_statement_may_have_comments_and_semicolons_that_start_no_other() {
    for statement in [
        "select 1;",
        "-- the lag; in seconds\r\n/* ping */ (SELECT 1); -- done",
        "SELECT ';a', \"b;c\", $$;d$$",
        r"SELECT 'it\'s; fine'",
        "WITH a AS (SELECT 1) TABLE a",
        "SHOW REPLICA STATUS",
    ] {
        assert_eq!(sql::validate(statement), Ok(()), "{statement}");
    }
}

#[test]
fn an_assertion_holds_for_every_row_and_needs_one() {
    let verify = |text: &str, rows: &Value| {
        let result = QueryResult {
            columns: ["Lag", "in sync", "note"].map(String::from).into(),
            rows: serde_json::from_value(rows.clone()).unwrap(),
            has_optional_columns: false,
        };
        ResultAssertions::parse(&[text.into()]).unwrap().verify(&result, |text| text)
    };
    let two = json!([[0.0, true, null], [12, true, "x"]]);
    let none = json!([]);
    for (text, rows) in [
        ("value < 30", &two),
        ("lag>=0", &two),
        ("'in sync' == true", &two),
        ("\"in sync\" == t", &two),
        ("rows == 2", &two),
        ("rows == 0", &none),
        ("lag absent", &none),
    ] {
        assert_eq!(verify(text, rows), Ok(()), "{text}");
    }
    for (text, rows, found) in [
        ("lag == 0", &two, "12"),
        ("note < 30", &two, "null"),
        ("note != null", &two, "null"),
        ("'in sync' != t", &two, "\"t\""),
        ("lag < 30", &none, "no rows"),
        ("lag != 30", &none, "no rows"),
        ("lga absent", &none, "no such column, only Lag, in sync, note"),
    ] {
        assert_eq!(verify(text, rows), Err(format!("expected {text}, and found {found}")));
    }
}

#[test]
fn a_nil_among_the_values_of_redis_is_a_missing_key() {
    let passes = |text: &str, rows: Value| {
        let rows = serde_json::from_value(rows).unwrap();
        let result = QueryResult { columns: Vec::new(), rows, has_optional_columns: true };
        ResultAssertions::parse(&[text.into()]).unwrap().verify(&result, |text| text).is_ok()
    };
    assert!(!passes("value exists", json!([["a"], [null]])) && !passes("value != failed", json!([[null]])));
    assert!(passes("value absent", json!([[null], [null]])) && !passes("value absent", json!([["a"], [null]])));
}
