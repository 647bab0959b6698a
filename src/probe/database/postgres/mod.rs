//! The PostgreSQL probe.

mod login;
mod message;

use std::time::Duration;

use bytes::BytesMut;
use postgres_protocol::{IsNull, Oid, message::frontend};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use self::message::{COMMAND_COMPLETE, DATA_ROW, READY_FOR_QUERY, ROW_DESCRIPTION, receive, unencodable};
use super::{
    MAX_ROWS, add_row,
    connection::{Connection, Fields, malformed, text},
    handshake, number, query_time_limit, server_name, tls_not_offered, verify,
};
use crate::{
    model::{DatabaseSpec, DatabaseTarget, QueryResult, Reason, TlsMode},
    net::NetError,
    probe::{
        Probe,
        attempt::{Attempt, Phase},
        line_protocol::broken_connection,
    },
};

const BOOLEAN_TYPE: Oid = 16;
/// `int8`, `int2`, `int4`, `oid`, `float4`, `float8` and `numeric`.
const NUMERIC_TYPES: [Oid; 7] = [20, 21, 23, 26, 700, 701, 1700];

pub async fn run(attempt: &Attempt, probe: &Probe, spec: &DatabaseSpec) -> Result<(), NetError> {
    let target = spec.target(&probe.check)?;
    let (mut connection, has_tls) = connect(attempt, probe, spec, &target).await?;
    attempt.enter(Phase::Login);
    login::log_in(&mut connection, &target, has_tls).await?;
    attempt.enter(Phase::Response);
    let result = query(&mut connection, spec.statement(), query_time_limit(attempt, probe)).await?;
    verify(probe, spec, &result)
}

/// Connects, and returns the connection and whether it has TLS.
async fn connect(
    attempt: &Attempt,
    probe: &Probe,
    spec: &DatabaseSpec,
    target: &DatabaseTarget,
) -> Result<(Connection<'static>, bool), NetError> {
    let mut socket = attempt.connect(&target.address).await?;
    if target.tls == TlsMode::Off {
        return Ok((Connection::new(socket), false));
    }
    attempt.enter(Phase::Login);
    let mut request = BytesMut::new();
    frontend::ssl_request(&mut request);
    socket.write_all(&request).await.map_err(|error| broken_connection(&error))?;
    match socket.read_u8().await.map_err(|error| broken_connection(&error))? {
        b'S' => {
            let stream = probe.tls.connect(attempt, socket, handshake(&server_name(spec, target))).await?;
            Ok((Connection::new(stream), true))
        }
        b'N' if target.tls.is_required() => Err(tls_not_offered()),
        b'N' => Ok((Connection::new(socket), false)),
        // The server answers with an error only if it cannot start a process for the session.
        b'E' => Err(NetError::new(Reason::NotServing, "the server cannot start a session")),
        _ => Err(message::not_postgres()),
    }
}

/// Runs `statement` in a read-only transaction.
///
/// The settings last only for that transaction, so they also work through a pooler such as PgBouncer.
async fn query(connection: &mut Connection<'_>, statement: &str, limit: Duration) -> Result<QueryResult, NetError> {
    run_simple(connection, &format!("BEGIN READ ONLY; SET LOCAL statement_timeout = {}", limit.as_millis())).await?;
    connection.send(&encode_query(statement)?).await;
    let result = read_result(connection).await?;
    // A pooler discards a server connection that a client has left inside a transaction.
    run_simple(connection, "ROLLBACK").await?;
    Ok(result)
}

/// Runs statements that return no rows.
async fn run_simple(connection: &mut Connection<'_>, statements: &str) -> Result<(), NetError> {
    let mut request = BytesMut::new();
    frontend::query(statements, &mut request).map_err(unencodable)?;
    connection.send(&request).await;
    loop {
        match receive(connection).await?.kind {
            READY_FOR_QUERY => return Ok(()),
            COMMAND_COMPLETE => {}
            _ => return Err(malformed()),
        }
    }
}

/// The messages of the extended protocol, in which the server refuses more than one statement.
fn encode_query(statement: &str) -> Result<BytesMut, NetError> {
    let mut request = BytesMut::new();
    frontend::parse("", statement, [], &mut request).map_err(unencodable)?;
    frontend::bind("", "", [], [(); 0], |(), _| Ok(IsNull::Yes), [], &mut request)
        .map_err(|_| unencodable("too many parameters"))?;
    frontend::describe(b'P', "", &mut request).map_err(unencodable)?;
    frontend::execute("", MAX_ROWS as i32 + 1, &mut request).map_err(unencodable)?;
    frontend::sync(&mut request);
    Ok(request)
}

async fn read_result(connection: &mut Connection<'_>) -> Result<QueryResult, NetError> {
    let mut result = QueryResult::default();
    let mut types = Vec::new();
    loop {
        let message = receive(connection).await?;
        match message.kind {
            ROW_DESCRIPTION => (result.columns, types) = parse_columns(Fields(&message.body))?,
            DATA_ROW => add_row(&mut result, parse_row(Fields(&message.body), &types)?)?,
            READY_FOR_QUERY => return Ok(result),
            // The others only confirm a step.
            _ => {}
        }
    }
}

/// The names and the types of the columns.
fn parse_columns(mut fields: Fields<'_>) -> Result<(Vec<String>, Vec<Oid>), NetError> {
    let count = u16::from_be_bytes(fields.array()?);
    let parse_column = |_| {
        let name = text(fields.until_nul());
        let _table_and_position = fields.bytes(6)?;
        let column_type = Oid::from_be_bytes(fields.array()?);
        let _size_modifier_and_format = fields.bytes(8)?;
        Ok((name, column_type))
    };
    (0..count).map(parse_column).collect()
}

fn parse_row(mut fields: Fields<'_>, types: &[Oid]) -> Result<Vec<Value>, NetError> {
    let _count = fields.bytes(2)?;
    let parse_value = |column_type: &Oid| {
        // The length of NULL is -1.
        let Ok(length) = usize::try_from(i32::from_be_bytes(fields.array()?)) else { return Ok(Value::Null) };
        let value = text(fields.bytes(length)?);
        Ok(match *column_type {
            BOOLEAN_TYPE => Value::Bool(value == "t"),
            _ if NUMERIC_TYPES.contains(column_type) => number(value),
            _ => Value::String(value),
        })
    };
    types.iter().map(parse_value).collect()
}
