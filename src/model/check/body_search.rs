//! Tests the text of a body against a check's expectations, piece by piece.

use memchr::memmem;
use serde::de::IgnoredAny;
use serde_json::{Deserializer, Value};

use super::{
    body_assertion::{BodyAssertion, BodyPattern},
    expectations::{Expectations, describe_failure},
    stream_regex::RegexSearch,
};
use crate::model::text::shorten;

/// How much of a body is searched, after decompression.
pub const MAX_SEARCHED_BYTES: usize = 16 << 20;
/// A JSON document must be held whole, and takes many times its size once it is parsed.
const MAX_JSON_BYTES: usize = 1 << 20;

/// What the head of a response says about the end of its body.
#[derive(Clone, Copy, PartialEq)]
pub enum BodyLength {
    Known,
    /// It may be endless, so assertions about JSON may test its first document.
    Unknown,
    /// It is a stream that is not meant to end. Only then can its start alone pass an assertion about the whole text.
    Endless,
}

/// The progress of the tests of one body. It keeps no text, except for assertions about JSON.
pub struct BodySearch<'a> {
    expectations: &'a Expectations,
    length: BodyLength,
    required: Option<TextSearch<'a>>,
    forbidden: Option<TextSearch<'a>>,
    regex: Option<RegexSearch<'a>>,
    /// The start of the text, if there are assertions about JSON.
    json: Option<String>,
    is_json_cut: bool,
    /// The search for each pattern among the assertions about the body.
    patterns: Vec<(&'a BodyPattern, RegexSearch<'a>)>,
    /// The bytes of text so far.
    size: usize,
    /// The text so far, while an assertion needs its length and it may still be a JSON list within the limit.
    list: Option<String>,
}

impl<'a> BodySearch<'a> {
    pub fn new(expectations: &'a Expectations, length: BodyLength) -> Self {
        let patterns = expectations.body.iter().filter_map(|assertion| match assertion {
            BodyAssertion::Pattern(pattern) => Some((pattern, RegexSearch::new(&pattern.regex))),
            BodyAssertion::Size(_) | BodyAssertion::Length(_) => None,
        });
        Self {
            patterns: patterns.collect(),
            size: 0,
            list: expectations.body.iter().any(|it| matches!(it, BodyAssertion::Length(_))).then(String::new),
            expectations,
            length,
            required: TextSearch::new(&expectations.contains),
            forbidden: TextSearch::new(&expectations.lacks),
            regex: expectations.regex.as_ref().map(RegexSearch::new),
            json: (!expectations.json.is_empty()).then(String::new),
            is_json_cut: false,
        }
    }

    /// Searches the next piece of the text.
    pub fn feed(&mut self, text: &str) {
        for search in self.required.iter_mut().chain(&mut self.forbidden) {
            search.feed(text);
        }
        for regex in self.regex.iter_mut().chain(self.patterns.iter_mut().map(|(_, search)| search)) {
            regex.feed(text);
        }
        self.size += text.len();
        self.list = self.list.take().map(|list| list + text);
        self.list.take_if(|list| list.len() > MAX_JSON_BYTES || list.starts_with(|first| first != '['));
        if let Some(json) = &mut self.json
            && !self.is_json_cut
        {
            let kept = text.floor_char_boundary(MAX_JSON_BYTES - json.len());
            json.push_str(&text[..kept]);
            self.is_json_cut = kept < text.len();
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.json.iter().chain(&self.list).map(String::len).sum()
    }

    /// Whether more text cannot change the result. This is cheap enough to ask after every piece.
    pub fn is_decided(&self) -> bool {
        let has_failed = self.has_forbidden_text() || (self.is_json_cut && self.length == BodyLength::Known);
        let needs_more = self.forbidden.is_some()
            || self.expectations.reads_whole_body
            || !self.has_required_text()
            || self.regex.as_ref().is_some_and(|regex| !regex.has_matched())
            || (self.json.is_some() && !self.is_json_cut);
        has_failed || !needs_more
    }

    /// Whether the text so far is enough to judge a body that has not ended, such as a stream of JSON documents.
    ///
    /// Forbidden text may always follow, so a check that has some must wait until `is_time_up`.
    pub fn suffices(&self, is_time_up: bool) -> bool {
        let has_document = |json: &str| self.length != BodyLength::Known && first_document(json).is_some();
        !self.expectations.reads_whole_body
            && (self.forbidden.is_none() || is_time_up)
            && self.has_required_text()
            && self.regex.as_ref().is_none_or(RegexSearch::matches_whatever_follows)
            && self.json.as_deref().is_none_or(has_document)
    }

    /// Describes the first test that fails. `redact` removes secrets from a value before it is shortened.
    ///
    /// Unless the text `is_whole`, either it [is decided](Self::is_decided), it [suffices](Self::suffices), or it has
    /// reached [`MAX_SEARCHED_BYTES`].
    pub fn finish(self, is_whole: bool, redact: impl Fn(String) -> String) -> Result<(), String> {
        let limit = MAX_SEARCHED_BYTES >> 20;
        let scope = if is_whole { String::new() } else { format!(" in the first {limit} MiB") };
        let is_all_there_is = is_whole || self.length == BodyLength::Endless;
        if self.has_forbidden_text() {
            return Err(format!("the body contains {:?}", shorten(&self.expectations.lacks, 80)));
        }
        if self.is_json_cut && (is_whole || self.length == BodyLength::Known) {
            return Err(too_large_for_json());
        }
        if !self.has_required_text() {
            return Err(format!("body match miss{scope}"));
        }
        if let Some(regex) = &self.regex {
            let matches = if is_all_there_is { regex.matches_at_end() } else { regex.matches_whatever_follows() };
            if !matches {
                return Err(format!("body regex miss{scope}"));
            }
        }
        let needs_all = |assertion: &BodyAssertion| match assertion {
            BodyAssertion::Pattern(pattern) => pattern.is_forbidden,
            // The size of the whole is unknown, so the result must be the same for any larger one.
            BodyAssertion::Size(size) | BodyAssertion::Length(size) => size.evaluate(&[&u32::MAX.into()]).is_err(),
        };
        if (self.forbidden.is_some() || self.expectations.body.iter().any(needs_all)) && !is_all_there_is {
            return Err(format!("the body is larger than {limit} MiB, so not all of it can be searched"));
        }
        self.verify_assertions()?;
        let Some(json) = &self.json else { return Ok(()) };
        let json = if is_whole { json } else { first_document(json).ok_or_else(too_large_for_json)? };
        let document: Value = serde_json::from_str(json).map_err(|error| format!("the body is not JSON: {error}"))?;
        self.expectations.verify_json(&document, redact)
    }

    fn verify_assertions(&self) -> Result<(), String> {
        for (pattern, search) in &self.patterns {
            if search.matches_at_end() == pattern.is_forbidden {
                return Err(format!("expected {}", shorten(&pattern.text, 120)));
            }
        }
        for assertion in &self.expectations.body {
            let (assertion, number) = match assertion {
                BodyAssertion::Pattern(_) => continue,
                BodyAssertion::Size(assertion) => (assertion, self.size),
                BodyAssertion::Length(assertion) => (assertion, self.items_in_list().unwrap_or(self.size)),
            };
            assertion.evaluate(&[&number.into()]).map_err(|found| describe_failure(assertion, &found))?;
        }
        Ok(())
    }

    fn items_in_list(&self) -> Option<usize> {
        let list = self.list.as_ref().filter(|list| list.ends_with(']'))?;
        Some(serde_json::from_str::<Vec<IgnoredAny>>(list).ok()?.len())
    }

    fn has_required_text(&self) -> bool {
        self.required.as_ref().is_none_or(|search| search.is_found)
    }

    fn has_forbidden_text(&self) -> bool {
        self.forbidden.as_ref().is_some_and(|search| search.is_found)
    }
}

fn too_large_for_json() -> String {
    format!("the body is larger than {} MiB, so it cannot be parsed as JSON", MAX_JSON_BYTES >> 20)
}

/// The JSON document that `text` starts with, if it is complete.
fn first_document(text: &str) -> Option<&str> {
    let mut documents = Deserializer::from_str(text).into_iter::<IgnoredAny>();
    documents.next()?.ok()?;
    let (document, rest) = text.split_at_checked(documents.byte_offset())?;
    let may_have_more_digits = rest.is_empty() && document.ends_with(|last: char| last.is_ascii_digit());
    (!may_have_more_digits).then_some(document)
}

/// The search for one piece of text, which may straddle the pieces of the body.
struct TextSearch<'a> {
    needle: &'a str,
    /// The end of the text so far, in which a match may have begun.
    tail: Vec<u8>,
    is_found: bool,
}

impl<'a> TextSearch<'a> {
    fn new(needle: &'a str) -> Option<Self> {
        (!needle.is_empty()).then_some(Self { needle, tail: Vec::new(), is_found: false })
    }

    fn feed(&mut self, text: &str) {
        if self.is_found {
            return;
        }
        self.tail.extend_from_slice(text.as_bytes());
        self.is_found = memmem::find(&self.tail, self.needle.as_bytes()).is_some();
        self.tail.drain(..self.tail.len().saturating_sub(self.needle.len()));
    }
}
