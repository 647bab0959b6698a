//! Reads the messages of a PostgreSQL server, and gives its errors their reasons.

use crate::{
    model::Reason,
    net::NetError,
    probe::database::{
        connection::{Connection, Fields, malformed, text},
        server_error,
    },
};

// The kinds of message.
pub const AUTHENTICATION: u8 = b'R';
pub const COMMAND_COMPLETE: u8 = b'C';
pub const DATA_ROW: u8 = b'D';
pub const READY_FOR_QUERY: u8 = b'Z';
pub const ROW_DESCRIPTION: u8 = b'T';
const ERROR: u8 = b'E';
const NOTICE: u8 = b'N';
const PARAMETER_STATUS: u8 = b'S';

/// One message of the server.
pub struct Message {
    pub kind: u8,
    pub body: Vec<u8>,
}

/// Reads the next message that is more than information. An error message becomes an error.
pub async fn receive(connection: &mut Connection<'_>) -> Result<Message, NetError> {
    loop {
        let header = connection.read(5).await?;
        let [kind, length @ ..] = Fields(&header).array::<5>()?;
        // Text of another protocol reads as a length of more than 16 MiB.
        if !connection.is_logged_in() && length[0] != 0 {
            return Err(not_postgres());
        }
        // The length counts itself.
        let length = u32::from_be_bytes(length).checked_sub(4).ok_or_else(malformed)?;
        let body = connection.read(length as usize).await?;
        match kind {
            NOTICE | PARAMETER_STATUS => {}
            ERROR => return Err(parse_error(Fields(&body), connection.is_logged_in())),
            _ => return Ok(Message { kind, body }),
        }
    }
}

fn parse_error(mut fields: Fields<'_>, is_logged_in: bool) -> NetError {
    let mut code = String::new();
    let mut message = String::new();
    while let [kind, value @ ..] = fields.until_nul() {
        match kind {
            b'C' => code = text(value),
            b'M' => message = text(value),
            _ => {}
        }
    }
    let reason = match code.as_str() {
        // too_many_connections
        "53300" => Reason::Overloaded,
        // query_canceled and lock_not_available
        "57014" | "55P03" => Reason::Timeout,
        // The classes for a lack of resources, for starting and stopping, and for system errors.
        _ if ["53", "57", "58"].iter().any(|class| code.starts_with(class)) => Reason::NotServing,
        _ if is_logged_in => Reason::Query,
        _ => Reason::Login,
    };
    server_error(reason, format_args!("{message} (SQLSTATE {code})"))
}

pub fn not_postgres() -> NetError {
    NetError::new(Reason::Protocol, "the server does not speak the PostgreSQL protocol")
}

/// The error for text that does not fit into a message. Validating a check rules that out.
pub fn unencodable(error: impl std::fmt::Display) -> NetError {
    NetError::new(Reason::Local, format_args!("the request cannot be encoded: {error}"))
}
