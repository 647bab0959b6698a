//! The database probes. Each logs in, runs one query that only reads, verifies its result and ends the session.
//!
//! They speak the protocols themselves. A driver would dial by itself, or buffer whatever size a server announces.

mod connection;
pub mod mysql;
pub mod postgres;
pub mod redis;

use std::time::Duration;

use serde_json::{Number, Value};

use super::{Probe, attempt::Attempt, tls_client::Handshake};
use crate::{
    model::{DatabaseSpec, DatabaseTarget, Host, QueryResult, Reason},
    net::NetError,
};

/// The most rows that a result may have.
const MAX_ROWS: usize = 1000;

/// The name that the server's certificate must have.
fn server_name(spec: &DatabaseSpec, target: &DatabaseTarget) -> Host {
    spec.tls.server_name.parse().unwrap_or_else(|_| target.address.host.clone())
}

fn handshake(name: &Host) -> Handshake<'_> {
    Handshake { name, protocols: &[], sends_client_certificate: true }
}

/// How long the server may run the query. It then stops it by itself, in time for the probe to end the session.
fn query_time_limit(attempt: &Attempt, probe: &Probe) -> Duration {
    // The servers count in milliseconds, and take zero for no limit.
    Duration::from_millis(attempt.time_left(probe.check.timeout).as_millis().max(1) as u64)
}

fn verify(probe: &Probe, spec: &DatabaseSpec, result: &QueryResult) -> Result<(), NetError> {
    let verified = spec.assertions()?.verify(result, |text| probe.redact(text));
    verified.map_err(|detail| NetError::new(Reason::Mismatch, detail))
}

fn add_row(result: &mut QueryResult, row: Vec<Value>) -> Result<(), NetError> {
    if result.rows.len() == MAX_ROWS {
        return Err(NetError::new(Reason::Query, format_args!("the result has more than {MAX_ROWS} rows")));
    }
    result.rows.push(row);
    Ok(())
}

/// The value of a numeric column, so that `0.000` equals `0`. One that is no number, such as `NaN`, stays text.
fn number(text: String) -> Value {
    text.parse::<Number>().map_or(Value::String(text), Value::Number)
}

/// An error that the server has sent, with what it means for the probe.
fn server_error(reason: Reason, message: impl std::fmt::Display) -> NetError {
    let meaning = match reason {
        Reason::Login => "the login is refused",
        Reason::Overloaded => "the server has too many connections",
        Reason::NotServing => "the server is not serving",
        Reason::Timeout => "the query was stopped",
        _ => "the query failed",
    };
    NetError::new(reason, format_args!("{meaning}: {message}"))
}

fn tls_not_offered() -> NetError {
    NetError::new(Reason::TlsIncompatible, "tls: the server does not offer TLS, which the check requires")
}

fn cleartext_refused() -> NetError {
    NetError::new(
        Reason::Login,
        "the server asks for the password in the clear and offers no TLS; to send it anyway, turn the check's TLS off",
    )
}
