//! The probe of MySQL and MariaDB.

mod login;
mod packet;
mod password;

use std::time::Duration;

use serde_json::Value;

use self::{
    login::{Credentials, Greeting},
    packet::{END, OK, Packets, read_bytes, read_number},
};
use super::{
    MAX_ROWS, add_row,
    connection::{Connection, Fields, malformed, text},
    handshake, number, query_time_limit, server_error, server_name, tls_not_offered, verify,
};
use crate::{
    model::{DatabaseSpec, DatabaseTarget, QueryResult, Reason, TlsMode},
    net::NetError,
    os::clock,
    probe::{
        Probe,
        attempt::{Attempt, Phase},
    },
};

const COM_QUERY: u8 = 3;
/// Stands for NULL in a row.
const NULL: u8 = 0xfb;
/// The integers, `FLOAT`, `DOUBLE` and both forms of `DECIMAL`.
const NUMERIC_TYPES: [u8; 9] = [0, 1, 2, 3, 4, 5, 8, 9, 246];

pub async fn run(attempt: &Attempt, probe: &Probe, spec: &DatabaseSpec) -> Result<(), NetError> {
    let target = spec.target(&probe.check)?;
    let mut packets = open_session(attempt, probe, spec, &target).await?;
    attempt.enter(Phase::Response);
    let result = query(&mut packets, spec.statement(), query_time_limit(attempt, probe)).await?;
    verify(probe, spec, &result)
}

/// Connects and logs in.
async fn open_session(
    attempt: &Attempt,
    probe: &Probe,
    spec: &DatabaseSpec,
    target: &DatabaseTarget,
) -> Result<Packets<'static>, NetError> {
    let mut socket = attempt.connect(&target.address).await?;
    attempt.enter(Phase::Login);
    let mut plain = Packets::new(Connection::borrowing(&mut socket), 0);
    let greeting = Greeting::parse(&plain.receive().await?)?;
    let has_tls = greeting.offers_tls() && target.tls != TlsMode::Off;
    if has_tls {
        plain.send(&Credentials::of(target, has_tls).tls_request()).await;
    }
    let sequence = plain.into_sequence();

    let (connection, refusal) = if has_tls {
        let name = server_name(spec, target);
        let (stream, refusal) = probe.tls.connect_despite_refusal(attempt, socket, handshake(&name)).await?;
        attempt.enter(Phase::Login);
        (Connection::new(stream), refusal)
    } else {
        (Connection::new(socket), target.tls.is_required().then(tls_not_offered))
    };
    let mut packets = Packets::new(connection, sequence);
    if let Some(refusal) = refusal {
        // The server blocks a host after `max_connect_errors` unfinished logins, and keeps it blocked once the cause is
        // fixed. A login that it denies does not count, so the probe makes one without a user or a password.
        attempt.set_timeout_error(refusal.clone());
        let _ = login::log_in(&mut packets, &greeting, &Credentials::anonymous(has_tls)).await;
        return Err(refusal);
    }
    login::log_in(&mut packets, &greeting, &Credentials::of(target, has_tls)).await?;
    Ok(packets)
}

/// Runs `statement` in a read-only transaction. The login has not allowed several statements in one query.
async fn query(packets: &mut Packets<'_>, statement: &str, limit: Duration) -> Result<QueryResult, NetError> {
    // MySQL and MariaDB name the time limit differently, and each runs only the comment that is meant for it.
    let settings = format!(
        "SET sql_select_limit = {}, lock_wait_timeout = {} /*!50708 , max_execution_time = {} */ \
         /*M!100101 , max_statement_time = {:.3} */",
        MAX_ROWS + 1,
        limit.as_secs() + 1,
        limit.as_millis(),
        limit.as_secs_f64(),
    );
    execute(packets, &settings).await?;
    execute(packets, "START TRANSACTION READ ONLY").await?;
    let started = clock::now();
    let result = execute(packets, statement).await?;
    // A function that is interrupted, such as SLEEP, returns a value instead of an error.
    if clock::now() - started >= limit {
        return Err(server_error(Reason::Timeout, "it has reached its time limit"));
    }
    Ok(result)
}

async fn execute(packets: &mut Packets<'_>, statement: &str) -> Result<QueryResult, NetError> {
    packets.send_command(COM_QUERY, statement.as_bytes()).await;
    let mut result = QueryResult::default();
    let first = packets.receive().await?;
    if first.first() == Some(&OK) {
        return Ok(result);
    }
    // This also refuses a request for a local file, which starts like NULL.
    let count = read_number(&mut Fields(&first))?;
    let mut types = Vec::new();
    while let Some(column) = receive_until_end(packets).await? {
        let (name, column_type) = parse_column(Fields(&column))?;
        result.columns.push(name);
        types.push(column_type);
    }
    if types.len() != count {
        return Err(malformed());
    }
    while let Some(row) = receive_until_end(packets).await? {
        add_row(&mut result, parse_row(Fields(&row), &types)?)?;
    }
    Ok(result)
}

/// The next packet, or `None` for the one that ends the columns or the rows.
async fn receive_until_end(packets: &mut Packets<'_>) -> Result<Option<Vec<u8>>, NetError> {
    let packet = packets.receive().await?;
    Ok(if packet.first() == Some(&END) { None } else { Some(packet) })
}

/// The name and the type of a column.
fn parse_column(mut fields: Fields<'_>) -> Result<(String, u8), NetError> {
    for _catalog_schema_and_two_table_names in 0..4 {
        read_bytes(&mut fields)?;
    }
    let name = text(read_bytes(&mut fields)?);
    let _original_name = read_bytes(&mut fields)?;
    let _length_charset_and_width = fields.bytes(7)?;
    let [column_type] = fields.array()?;
    Ok((name, column_type))
}

fn parse_row(mut fields: Fields<'_>, types: &[u8]) -> Result<Vec<Value>, NetError> {
    let parse_value = |column_type: &u8| {
        if fields.0.first() == Some(&NULL) {
            return fields.bytes(1).map(|_| Value::Null);
        }
        let value = text(read_bytes(&mut fields)?);
        Ok(if NUMERIC_TYPES.contains(column_type) { number(value) } else { Value::String(value) })
    };
    types.iter().map(parse_value).collect()
}
