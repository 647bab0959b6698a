//! The options of a UDP check.

use data_encoding::HEXLOWER_PERMISSIVE;

use super::{Check, CheckType, TargetForm};
use crate::model::{
    FeatureLevel, Invalid, LazyBox, Secret,
    Shape::{Document, Text},
    invalid_field, record,
};

record! {
    /// A UDP check: a datagram, and the reply to it.
    pub struct UdpSpec {
        ..options: LazyBox<UdpOptions>;
    }
}

record! {
    /// The datagram to send and the reply to expect, each as text or in hex.
    pub struct UdpOptions {
        /// The datagram to send, as text
        send as "udp_send": Secret => Document(4096).at("send", "udp.send").common().sensitive().since(FeatureLevel::V2);
        /// The datagram to send, in hex
        send_hex as "udp_send_hex": Secret
            => Document(12 << 10).at("send-hex", "udp.sendHex").sensitive().since(FeatureLevel::V2);
        /// Text that a reply must contain [default: any reply passes]
        expect as "udp_expect": String => Text(4096).at("expect", "udp.expect").common().since(FeatureLevel::V2);
        /// Bytes that a reply must contain, in hex
        expect_hex as "udp_expect_hex": String => Text(4096).at("expect-hex", "udp.expectHex").since(FeatureLevel::V2);
    }
}

impl UdpSpec {
    /// The datagram to send.
    pub fn request(&self) -> Result<Vec<u8>, Invalid> {
        text_or_hex(("udp_send", self.options.send.expose()), ("udp_send_hex", self.options.send_hex.expose()))
    }

    /// The bytes that a reply must contain. Empty if any reply passes.
    pub fn expected(&self) -> Result<Vec<u8>, Invalid> {
        text_or_hex(("udp_expect", &self.options.expect), ("udp_expect_hex", &self.options.expect_hex))
    }
}

/// The bytes of whichever option is set. Each is given with its key.
fn text_or_hex(
    (text_key, text): (&'static str, &str),
    (hex_key, hex): (&'static str, &str),
) -> Result<Vec<u8>, Invalid> {
    if hex.is_empty() {
        return Ok(text.into());
    }
    if !text.is_empty() {
        return Err(invalid_field!("set only one of {text} and {hex}", text = text_key, hex = hex_key));
    }
    let groups = hex.split(|character: char| character.is_whitespace() || character == ':');
    let digits: String = groups.map(|group| group.strip_prefix("0x").unwrap_or(group)).collect();
    match HEXLOWER_PERMISSIVE.decode(digits.as_bytes()) {
        Ok(bytes) if !bytes.is_empty() => Ok(bytes),
        _ => Err(invalid_field!("{field} must have two hex digits for each byte, as in 1b 00 ff", field = hex_key)),
    }
}

impl CheckType for UdpSpec {
    fn target_form(&self) -> Option<TargetForm> {
        Some(TargetForm::HostAndPort)
    }

    fn validate(&self, _: &Check) -> Result<(), Invalid> {
        if self.request()?.is_empty() {
            return Err(invalid_field!(
                "udp needs {udp_send} or {udp_send_hex}, because only a reply shows that the service is up",
                udp_send,
                udp_send_hex
            ));
        }
        self.expected().map(drop)
    }
}
