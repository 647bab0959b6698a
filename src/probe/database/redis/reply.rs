//! Reads a reply in version 2 of the Redis protocol, and gives the server's errors their reasons.

use futures_util::{FutureExt, future::BoxFuture};
use serde_json::Value;

use crate::{
    model::Reason,
    net::NetError,
    probe::database::{
        connection::{Connection, malformed, text},
        server_error,
    },
};

/// How deep lists may nest. The deepest reply to a command that a check may run, `XINFO STREAM … FULL`, needs 7.
const MAX_DEPTH: usize = 8;

/// Reads one reply. An error reply becomes an error.
pub async fn receive(connection: &mut Connection<'_>) -> Result<Value, NetError> {
    receive_nested(connection, 0).await
}

fn receive_nested<'a>(connection: &'a mut Connection<'_>, depth: usize) -> BoxFuture<'a, Result<Value, NetError>> {
    let receive = async move {
        let line = text(&connection.read_line().await?);
        match line.split_at_checked(1) {
            Some(("+", status)) => Ok(status.into()),
            Some(("-", message)) => Err(classify_error(message, connection.is_logged_in())),
            Some((":", number)) => number.parse::<i64>().map(Value::from).map_err(|_| malformed()),
            Some(("$" | "*", "-1")) => Ok(Value::Null),
            Some(("$", length)) => {
                let bytes = connection.read(parse_length(length)?).await?;
                connection.read_line().await?;
                Ok(text(&bytes).into())
            }
            Some(("*", _)) if depth == MAX_DEPTH => {
                Err(NetError::new(Reason::Protocol, format_args!("the reply nests more than {MAX_DEPTH} lists")))
            }
            Some(("*", length)) => {
                // It grows as elements arrive, because the announced length may be a lie.
                let mut elements = Vec::new();
                for _ in 0..parse_length(length)? {
                    elements.push(receive_nested(connection, depth + 1).await?);
                }
                Ok(elements.into())
            }
            _ => Err(NetError::new(Reason::Protocol, "the server does not speak the Redis protocol")),
        }
    };
    receive.boxed()
}

fn parse_length(text: &str) -> Result<usize, NetError> {
    text.parse().map_err(|_| malformed())
}

fn classify_error(message: &str, is_logged_in: bool) -> NetError {
    let reason = match message.split(' ').next().unwrap_or_default() {
        "NOAUTH" | "WRONGPASS" | "DENIED" => Reason::Login,
        "LOADING" | "BUSY" | "MASTERDOWN" | "CLUSTERDOWN" | "TRYAGAIN" | "MISCONF" | "NOQUORUM" => Reason::NotServing,
        // This error has no code of its own.
        _ if message.starts_with("ERR max number of clients") => Reason::Overloaded,
        _ if is_logged_in => Reason::Query,
        _ => Reason::Login,
    };
    server_error(reason, message)
}
