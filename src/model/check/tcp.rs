//! The options of a TCP check.

use super::{Check, CheckType, TargetForm};
use crate::model::{
    Invalid, Secret,
    Shape::{Document, Text},
    record,
};

record! {
    /// A TCP check: a connection, and optionally one exchange of text.
    pub struct TcpSpec {
        ..exchange: SendExpect;
    }
}

record! {
    /// Text to send and text to wait for, which TCP and TLS checks share.
    pub struct SendExpect {
        /// Text to send once connected
        send as "tcp_send": Secret => Document(4096).at("send", "tcp.send").sensitive();
        /// Text that the first 64 KiB of the response must contain
        expect as "tcp_expect": String => Text(4096).at("expect", "tcp.expect");
    }
}

impl CheckType for TcpSpec {
    fn target_form(&self) -> Option<TargetForm> {
        Some(TargetForm::HostAndPort)
    }

    fn validate(&self, _: &Check) -> Result<(), Invalid> {
        Ok(())
    }
}
