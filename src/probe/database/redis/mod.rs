//! The probe of Redis and Valkey.

mod reply;

use serde_json::Value;

use super::{add_row, connection::Connection, handshake, server_name, verify};
use crate::{
    model::{DatabaseSpec, DatabaseTarget, QueryResult, ReplyShape},
    net::NetError,
    probe::{
        Probe,
        attempt::{Attempt, Phase},
    },
};

/// A field of `INFO` with a longer name is not split, because each of its parts repeats the name.
const MAX_SPLIT_NAME_LENGTH: usize = 64;

pub async fn run(attempt: &Attempt, probe: &Probe, spec: &DatabaseSpec) -> Result<(), NetError> {
    let target = spec.target(&probe.check)?;
    let command = spec.redis_command()?;
    let socket = attempt.connect(&target.address).await?;
    let mut connection = if target.tls.is_required() {
        Connection::new(probe.tls.connect(attempt, socket, handshake(&server_name(spec, &target))).await?)
    } else {
        Connection::new(socket)
    };
    attempt.enter(Phase::Login);
    log_in(&mut connection, &target).await?;
    attempt.enter(Phase::Response);
    let reply = call(&mut connection, &Vec::from_iter(command.words.iter().map(String::as_str))).await?;
    verify(probe, spec, &to_result(reply, command.shape)?)
}

async fn log_in(connection: &mut Connection<'_>, target: &DatabaseTarget) -> Result<(), NetError> {
    match (target.user.as_str(), target.password.expose()) {
        ("", "") => {}
        // Before version 6 there are no users, and only this form.
        ("", password) => _ = call(connection, &["AUTH", password]).await?,
        (user, password) => _ = call(connection, &["AUTH", user, password]).await?,
    }
    // A user may lack the permission to select a database, and 0 is selected already.
    if !["", "0"].contains(&target.name.as_str()) {
        call(connection, &["SELECT", &target.name]).await?;
    }
    // Closing the connection is the proper end of a session.
    connection.set_logged_in(b"");
    Ok(())
}

async fn call(connection: &mut Connection<'_>, words: &[&str]) -> Result<Value, NetError> {
    let mut request = format!("*{}\r\n", words.len());
    for word in words {
        request += &format!("${}\r\n{word}\r\n", word.len());
    }
    connection.send(request.as_bytes()).await;
    reply::receive(connection).await
}

fn to_result(reply: Value, shape: ReplyShape) -> Result<QueryResult, NetError> {
    let mut result = QueryResult { has_optional_columns: true, ..QueryResult::default() };
    let records = match (shape, reply) {
        // A key that does not exist.
        (_, Value::Null) => Vec::new(),
        (_, Value::Array(elements)) if elements.is_empty() => Vec::new(),
        (ReplyShape::Info, Value::String(text)) => vec![info_fields(text)],
        (ReplyShape::Pairs, list) => vec![pairs(list)],
        (ReplyShape::ListOfPairs, Value::Array(lists)) => lists.into_iter().map(pairs).collect(),
        (ReplyShape::Values, Value::Array(elements)) => elements.into_iter().map(unnamed).collect(),
        (ReplyShape::First, Value::Array(elements)) => elements.into_iter().take(1).map(unnamed).collect(),
        (_, value) => vec![unnamed(value)],
    };
    for record in records {
        // The records of one reply have the same fields.
        let (columns, row) = record.into_iter().unzip();
        result.columns = columns;
        add_row(&mut result, row)?;
    }
    Ok(result)
}

/// The names and values of one row.
type Record = Vec<(String, Value)>;

fn unnamed(value: Value) -> Record {
    vec![(String::new(), value)]
}

/// The whole text, and then a field for each line. A line such as `db0:keys=5,expires=0` also gives `db0.keys`.
fn info_fields(text: String) -> Record {
    let mut fields = unnamed(text.as_str().into());
    for (name, value) in text.lines().filter_map(|line| line.split_once(':')) {
        fields.push((name.into(), value.into()));
        if name.len() <= MAX_SPLIT_NAME_LENGTH {
            let parts = value.split(',').filter_map(|part| part.split_once('='));
            fields.extend(parts.map(|(part, value)| (format!("{name}.{part}"), value.into())));
        }
    }
    fields
}

/// A field for each name in `list`, with the value that follows it.
fn pairs(list: Value) -> Record {
    let elements = list.as_array().map_or(&[][..], Vec::as_slice);
    let (pairs, _) = elements.as_chunks();
    pairs.iter().map(|[name, value]| (name.as_str().unwrap_or_default().into(), value.clone())).collect()
}
