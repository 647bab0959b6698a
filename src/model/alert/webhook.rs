//! The options of a generic webhook alert.

use std::{collections::BTreeMap, ops::RangeInclusive};

use base64::{Engine, prelude::BASE64_STANDARD};
use http::HeaderMap;
use serde::de::IgnoredAny;
use url::Url;

use super::destination::{Destination, Policy, url_option};
use crate::model::{
    Invalid, Secret,
    Shape::{Map, Text},
    invalid, invalid_field, parse_headers, record,
};

/// As the Standard Webhooks specification requires.
const SIGNING_KEY_BYTES: RangeInclusive<usize> = 24..=64;

record! {
    /// Any URL that takes a POST.
    pub struct WebhookSpec {
        /// The URL to post to
        url as "webhook_url": Secret => Text(4096).at("url", "webhook.url").destination().sensitive().required();
        /// The key to sign requests with, as whsec_ and base64; to rotate it, give two with a space between them
        signing_key as "webhook_signing_key": Secret => Text(256).at("signing-key", "webhook.signingKey").secret();
        /// Headers to add to the request
        headers as "webhook_headers": BTreeMap<String, Secret> => Map(32).at("header", "webhook.headers").sensitive();
    }
}

impl WebhookSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("webhook_url", self.url.expose())
    }

    pub fn parsed_headers(&self) -> Result<HeaderMap, Invalid> {
        parse_headers("webhook_headers", &self.headers)
    }

    /// The decoded keys: none, one, or several during a rotation.
    pub fn signing_keys(&self) -> Result<Vec<Vec<u8>>, Invalid> {
        let keys: Option<_> = self.signing_key.expose().split_whitespace().map(decode_signing_key).collect();
        keys.ok_or_else(|| {
            invalid_field!(
                "{webhook_signing_key} must be whsec_ and 24 to 64 bytes in base64; \
                 try `echo whsec_$(openssl rand -base64 32)`",
                webhook_signing_key
            )
        })
    }

    /// Whether the body is JSON, which it is unless a `Content-Type` header says otherwise.
    pub fn sends_json(&self) -> bool {
        let mut content_types = self.headers.iter().filter(|(name, _)| name.eq_ignore_ascii_case("content-type"));
        content_types.all(|(_, value)| value.expose().contains("json"))
    }
}

fn decode_signing_key(text: &str) -> Option<Vec<u8>> {
    let key = BASE64_STANDARD.decode(text.strip_prefix("whsec_")?).ok()?;
    if SIGNING_KEY_BYTES.contains(&key.len()) { Some(key) } else { None }
}

impl Destination for WebhookSpec {
    fn policy(&self) -> Policy {
        Policy { max_concurrent_sends: 8, ..Policy::FOR_PROGRAMS }
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    fn receivers(&self) -> Vec<String> {
        vec![self.url.expose().into()]
    }

    fn validate(&self) -> Result<(), Invalid> {
        self.parsed_headers()?;
        self.signing_keys()?;
        Ok(())
    }

    fn validate_body(&self, body: &str) -> Result<(), Invalid> {
        if self.sends_json()
            && let Err(error) = serde_json::from_str::<IgnoredAny>(body)
        {
            return Err(invalid!("its output is not JSON ({error}); to send other text, set a Content-Type header"));
        }
        Ok(())
    }
}
