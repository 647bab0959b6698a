//! The options of a TCP check.

use regex::Regex;

use super::{Check, CheckType, TargetForm, assertion::parse_regex};
use crate::model::{
    FeatureLevel, Invalid, Secret,
    Shape::{Document, Text},
    invalid_field, record,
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
        /// A regular expression that the first 64 KiB of the response must match
        regex as "tcp_regex": String => Text(1024).at("expect-regex", "tcp.expectRegex").since(FeatureLevel::V2);
    }
}

impl SendExpect {
    /// The regular expression, if there is one.
    pub fn parsed_regex(&self) -> Result<Option<Regex>, Invalid> {
        let parsed = (!self.regex.is_empty()).then(|| parse_regex(&self.regex)).transpose();
        parsed.map_err(|error| invalid_field!("{tcp_regex}: {error}", tcp_regex))
    }
}

impl CheckType for TcpSpec {
    fn target_form(&self) -> Option<TargetForm> {
        Some(TargetForm::HostAndPort)
    }

    fn validate(&self, _: &Check) -> Result<(), Invalid> {
        self.exchange.parsed_regex().map(drop)
    }
}
