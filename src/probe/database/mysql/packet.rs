//! The packets of the MySQL protocol, and the reasons of the server's errors.

use crate::{
    model::Reason,
    net::NetError,
    probe::database::{
        connection::{Connection, Fields, malformed, text},
        server_error,
    },
};

// The first bytes of packets.
pub const OK: u8 = 0x00;
/// The end of the columns or of the rows. During the login, it asks for another authentication method.
pub const END: u8 = 0xfe;
const ERROR: u8 = 0xff;

/// `COM_QUIT`, with its header.
const QUIT: &[u8] = &[1, 0, 0, 0, 1];

/// A connection that numbers its packets.
pub struct Packets<'a> {
    connection: Connection<'a>,
    /// The number of the next packet, whichever side sends it.
    sequence: u8,
}

impl<'a> Packets<'a> {
    pub fn new(connection: Connection<'a>, sequence: u8) -> Self {
        Self { connection, sequence }
    }

    /// The number with which another connection over the same socket goes on.
    pub fn into_sequence(self) -> u8 {
        self.sequence
    }

    pub fn set_logged_in(&mut self) {
        self.connection.set_logged_in(QUIT);
    }

    /// The limits of a check's options keep every payload far below the 16 MiB of one packet.
    pub async fn send(&mut self, payload: &[u8]) {
        let [length @ .., _] = (payload.len() as u32).to_le_bytes();
        self.connection.send(&[&length[..], &[self.sequence], payload].concat()).await;
        self.sequence = self.sequence.wrapping_add(1);
    }

    pub async fn send_command(&mut self, command: u8, argument: &[u8]) {
        self.sequence = 0;
        self.send(&[&[command], argument].concat()).await;
    }

    /// Reads the payload of the next packet. An error packet becomes an error.
    pub async fn receive(&mut self) -> Result<Vec<u8>, NetError> {
        let [low, middle, high, sequence] = Fields(&self.connection.read(4).await?).array()?;
        let is_greeting = self.sequence == 0 && !self.connection.is_logged_in();
        if is_greeting && sequence != 0 {
            return Err(not_mysql());
        }
        self.sequence = sequence.wrapping_add(1);
        let payload = self.connection.read(u32::from_le_bytes([low, middle, high, 0]) as usize).await?;
        match payload[..] {
            [ERROR, low, high, ref message @ ..] => Err(self.classify_error(u16::from_le_bytes([low, high]), message)),
            _ => Ok(payload),
        }
    }

    fn classify_error(&self, code: u16, message: &[u8]) -> NetError {
        let message = match message {
            // An SQLSTATE, which says less than the code.
            [b'#', _, _, _, _, _, message @ ..] => message,
            _ => message,
        };
        let reason = match code {
            // The limits of connections of the server and of the user, and a failure to create a thread.
            1040 | 1203 | 1226 | 1135 => Reason::Overloaded,
            // A Galera node that is not ready, a shutdown, a killed connection, and offline mode.
            1047 | 1053 | 1927 | 3032 => Reason::NotServing,
            // The time limits of a lock, of MariaDB's statements and of MySQL's.
            1205 | 1969 | 3024 => Reason::Timeout,
            // An expired password lets the user in, and then fails every statement.
            1820 => Reason::Login,
            _ if self.connection.is_logged_in() => Reason::Query,
            _ => Reason::Login,
        };
        server_error(reason, format_args!("{} (error {code})", text(message)))
    }
}

/// Reads a number whose first byte says how long it is.
pub fn read_number(fields: &mut Fields<'_>) -> Result<usize, NetError> {
    let length = match fields.array()? {
        [small @ ..=0xfa] => return Ok(small.into()),
        [0xfc] => 2,
        [0xfd] => 3,
        // The form with 8 bytes is for more than a connection may read.
        _ => return Err(malformed()),
    };
    Ok(fields.bytes(length)?.iter().rfold(0, |number, byte| number << 8 | usize::from(*byte)))
}

/// Reads bytes that follow their length.
pub fn read_bytes<'a>(fields: &mut Fields<'a>) -> Result<&'a [u8], NetError> {
    let length = read_number(fields)?;
    fields.bytes(length)
}

pub fn not_mysql() -> NetError {
    NetError::new(Reason::Protocol, "the server does not speak the MySQL protocol")
}
