//! Flows: HTTP checks that make several requests, and pass values from one response to later requests.
//!
//! A [`Step`] is a template. [`Step::prepare`] fills in the [`Variables`] that are known by then. Validation does the
//! same with sample values, so whatever a probe cannot prepare is refused when the check is added.

mod capture;
mod escape;
mod prepare;
#[cfg(test)]
mod tests;
mod validation;
mod variables;

use std::collections::BTreeMap;

pub(super) use self::validation::validate;
pub use self::{
    prepare::PreparedStep,
    variables::{Variable, Variables},
};
use super::Statuses;
use crate::model::{
    Period, Secret,
    Shape::{self, Document, Map, Number, Phrases, Switch, Text},
    record,
};

pub const MAX_STEPS: usize = 10;
pub const MAX_STEP_NAME_LENGTH: usize = 40;

record! {
    /// One request of a flow. An option that an HTTP check has too has the same key, so that its errors fit both.
    pub struct Step {
        /// The name in results [default: its number]
        name: String => Text(MAX_STEP_NAME_LENGTH).at("", "name");
        /// The request method [default: GET]
        method: String => Text(32).at("", "method");
        /// The URL, which may be relative to the target [default: the target]
        url: String => Text(2048).at("", "url").url();
        /// Request headers, which add to and replace those of the check
        headers: BTreeMap<String, Secret> => Map(32).at("", "headers").sensitive();
        /// The request body
        body: Secret => Document(64 << 10).at("", "body").sensitive();
        /// How many redirects to follow [default: as many as the check]
        max_redirects: Option<u8> => Number(0, 30).at("", "maxRedirects");
        /// The status of the final response, or several, as in 200,301-302,4xx [default: 200]
        expect_status: Statuses => Shape::Statuses.at("", "expectStatus");
        /// Text that the body must contain
        body_match: String => Text(4096).at("", "bodyMatch");
        /// Text that the body must not contain
        body_lacks: String => Text(4096).at("", "bodyLacks");
        /// A regular expression that the body must match
        body_regex: String => Text(1024).at("", "bodyRegex");
        /// Assertions about the JSON body, such as `$.status == ok`
        expect_json: Vec<String> => Phrases(16).at("", "expectJson");
        /// Assertions about the response headers, such as `Content-Type contains json`
        expect_headers: Vec<String> => Phrases(16).at("", "expectHeaders");
        /// Assertions about the whole body, such as `size > 100`
        expect_body: Vec<String> => Phrases(16).at("", "expectBody");
        /// The step fails when the head of its final response takes longer than this
        max_latency: Period => Shape::millis(1, 300_000).at("", "maxLatency");
        /// Variables for later steps, each from a JSONPath, `header:NAME`, `cookie:NAME` or `regex:PATTERN`
        capture: BTreeMap<String, String> => Map(8).at("", "capture").destination();
        /// Run it also after an earlier step has failed or timed out, to clean up
        always: bool => Switch.at("", "always");
    }
}

impl Step {
    /// Its name or else its number, as the step at `index` of its flow.
    pub fn label(&self, index: usize) -> String {
        if self.name.is_empty() { (index + 1).to_string() } else { self.name.clone() }
    }

    /// The first variable that it uses and that has no value, with the key of the option that uses it.
    pub fn missing_variable(&self, variables: &Variables) -> Option<(&'static str, &str)> {
        let mut templates = vec![
            ("url", self.url.as_str()),
            ("body", self.body.expose()),
            ("body_match", &self.body_match),
            ("body_lacks", &self.body_lacks),
            ("body_regex", &self.body_regex),
        ];
        templates.extend(self.headers.values().map(|value| ("headers", value.expose())));
        templates.extend(self.expect_json.iter().map(|text| ("expect_json", text.as_str())));
        templates.extend(self.expect_headers.iter().map(|text| ("expect_headers", text.as_str())));
        templates.extend(self.expect_body.iter().map(|text| ("expect_body", text.as_str())));
        templates.extend(self.capture.values().map(|text| ("capture", text.as_str())));
        templates.into_iter().find_map(|(key, template)| Some((key, variables.first_missing(template)?)))
    }
}
