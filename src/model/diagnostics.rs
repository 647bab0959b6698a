//! What only few probe results have: the body of an error response, and the results of single addresses or steps.

use std::net::IpAddr;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Health, Reason, TimestampSchema,
    check::{MAX_STEP_NAME_LENGTH, MAX_STEPS},
    choice, is_default, text,
};

pub const MAX_ERROR_BODY_BYTES: usize = 2 << 10;
/// How many addresses of one name a probe tests.
pub const MAX_PROBED_ADDRESSES: usize = 32;
const MAX_DETAIL_LENGTH: usize = 150;
const MAX_CERTIFICATE_LENGTH: usize = 150;
const MAX_NOTE_LENGTH: usize = 300;
/// The JSON of an [`AddressResult`], a [`StepResult`] or the rest of [`Diagnostics`] without its text is shorter.
const FIXED_JSON_BYTES: usize = 200;

/// The part of a probe's details that helps to find a fault. No vote depends on it, so it may be dropped under load.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(inline)]
pub struct Diagnostics {
    /// The start of the body of an HTTP error response, as one line without credentials.
    ///
    /// It may describe the inside of the target, so it must reach neither the public page, a log nor a resource's status.
    #[serde(skip_serializing_if = "is_default")]
    pub error_body: String,
    /// With `each_address`, every address. Otherwise, those that the probe gave up on before another one connected.
    #[serde(skip_serializing_if = "is_default")]
    pub addresses: Vec<AddressResult>,
    /// How many addresses were not probed, because the name has more than [`MAX_PROBED_ADDRESSES`].
    #[serde(skip_serializing_if = "is_default")]
    pub addresses_left_out: u32,
    /// The name and the serial number of the certificate that the probe failed on.
    #[serde(skip_serializing_if = "is_default")]
    pub certificate: String,
    /// What the result rests on, if not the usual: an unfinished handshake, or a registry's earlier answer.
    #[serde(skip_serializing_if = "is_default")]
    pub note: String,
    /// When the registration of a domain check's domain expires.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(with = "TimestampSchema")]
    pub domain_expires: Option<Timestamp>,
    /// Each step of a flow, in order.
    #[serde(skip_serializing_if = "is_default")]
    pub steps: Vec<StepResult>,
}

choice! {
    /// How one step of a flow ended.
    pub enum StepState as "step state" { Skipped = "skipped", Passed = "passed", Failed = "failed" }
}

/// What one step of a flow found.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(inline)]
pub struct StepResult {
    pub name: String,
    pub state: StepState,
    /// The HTTP status of its final response, if it got one.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(with = "u16")]
    pub status: Option<u16>,
    #[serde(skip_serializing_if = "is_default")]
    pub detail: String,
    #[serde(skip_serializing_if = "is_default")]
    pub total_us: u32,
}

/// What a probe found at one address of a name.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct AddressResult {
    pub address: IpAddr,
    /// `Unknown` if this node could not test the address.
    pub state: Health,
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(with = "String")]
    pub reason: Reason,
    #[serde(default, skip_serializing_if = "is_default")]
    pub detail: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub total_us: u32,
}

impl AddressResult {
    /// The HTTP status, if the probe failed because of it. The detail then starts like `status 500`.
    pub fn http_status(&self) -> Option<u16> {
        if self.reason == Reason::Status { self.detail.split(' ').nth(1)?.parse().ok() } else { None }
    }
}

impl Diagnostics {
    /// Enforces the limits, and removes control characters. Use it also on what an untrusted node has sent.
    pub fn sanitize(&mut self) {
        self.error_body = text::shorten_bytes(text::printable(&self.error_body), MAX_ERROR_BODY_BYTES);
        self.certificate = text::shorten(&text::printable(&self.certificate), MAX_CERTIFICATE_LENGTH);
        self.note = text::shorten(&text::printable(&self.note), MAX_NOTE_LENGTH);
        self.addresses.truncate(MAX_PROBED_ADDRESSES);
        self.addresses.shrink_to_fit();
        for result in &mut self.addresses {
            result.detail = text::shorten(&text::printable(&result.detail), MAX_DETAIL_LENGTH);
        }
        self.steps.truncate(MAX_STEPS);
        self.steps.shrink_to_fit();
        for step in &mut self.steps {
            step.name = text::shorten(&text::printable(&step.name), MAX_STEP_NAME_LENGTH);
            step.detail = text::shorten(&text::printable(&step.detail), MAX_DETAIL_LENGTH);
        }
    }

    /// An upper bound of its size as JSON, once it is sanitized.
    pub fn max_encoded_size(&self) -> usize {
        let escaped = |text: &str| text.len() + memchr::memchr2_iter(b'"', b'\\', text.as_bytes()).count();
        let addresses: usize = self.addresses.iter().map(|result| FIXED_JSON_BYTES + escaped(&result.detail)).sum();
        let step_size = |step: &StepResult| FIXED_JSON_BYTES + escaped(&step.name) + escaped(&step.detail);
        let steps: usize = self.steps.iter().map(step_size).sum();
        let texts = escaped(&self.error_body) + escaped(&self.certificate) + escaped(&self.note);
        FIXED_JSON_BYTES + texts + addresses + steps
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sanitized_diagnostics_are_printable_and_within_their_bounds() {
        let address = AddressResult {
            address: "1111:2222:3333:4444:5555:6666:7777:8888".parse().unwrap(),
            state: Health::Degraded,
            reason: Reason::TlsIncompatible,
            detail: "\"\u{1b}東".repeat(1000),
            total_us: u32::MAX,
        };
        let step = StepResult {
            name: address.detail.clone(),
            state: StepState::Skipped,
            status: Some(999),
            detail: address.detail.clone(),
            total_us: u32::MAX,
        };
        let mut diagnostics = Diagnostics {
            steps: vec![step; 100],
            error_body: "\\\u{9b}東\n".repeat(10_000),
            addresses: vec![address; 100],
            addresses_left_out: u32::MAX,
            certificate: "\"\u{1b}東".repeat(1000),
            domain_expires: Some(Timestamp::MAX),
            note: "\"\u{1b}東".repeat(1000),
        };
        diagnostics.sanitize();
        assert!(diagnostics.error_body.len() <= MAX_ERROR_BODY_BYTES && diagnostics.error_body.ends_with('…'));
        assert!(diagnostics.error_body.starts_with("\\東 \\東 "));
        assert_eq!(diagnostics.steps.len(), MAX_STEPS);
        assert_eq!(diagnostics.addresses.len(), MAX_PROBED_ADDRESSES);
        assert_eq!(diagnostics.addresses[0].detail.chars().count(), MAX_DETAIL_LENGTH);
        assert!(serde_json::to_vec(&diagnostics).unwrap().len() <= diagnostics.max_encoded_size());
    }
}
