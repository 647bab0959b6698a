//! The paths in the rules of an Ingress or an HTTPRoute, and which requests they match.

use regex::RegexBuilder;
use serde_json::Value;

use super::json::text;

const REGEX_CHARS: [char; 11] = ['*', '(', ')', '[', '$', '+', '?', '{', '|', '^', '\\'];
const MAX_REGEX_BYTES: usize = 1 << 16;

/// The path of one rule.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum PathRule<'a> {
    Exact(&'a str),
    /// Matches whole segments.
    Prefix(&'a str),
    /// A regular expression that must match the start of the path, as ingress-nginx has them.
    RegexPrefix(&'a str),
    /// A regular expression that must match the whole path.
    Regex(&'a str),
}

impl<'a> PathRule<'a> {
    /// The rule of an entry of an Ingress's `http.paths`.
    pub fn of_ingress(entry: &'a Value) -> Self {
        let path = entry["path"].as_str().filter(|path| !path.is_empty()).unwrap_or("/");
        match path.strip_suffix("/*") {
            // The controllers of AWS and Google write a prefix like this.
            Some(prefix) if !prefix.contains(REGEX_CHARS) => Self::Prefix(&path[..=prefix.len()]),
            _ if path.contains(REGEX_CHARS) => Self::RegexPrefix(path),
            _ if entry["pathType"] == "Exact" => Self::Exact(path),
            _ => Self::Prefix(path),
        }
    }

    /// The rule of an entry of an HTTPRoute's `matches`.
    pub fn of_route(matcher: &'a Value) -> Self {
        let path = matcher["path"]["value"].as_str().unwrap_or("/");
        match text(&matcher["path"]["type"]) {
            "Exact" => Self::Exact(path),
            "RegularExpression" => Self::Regex(path),
            _ => Self::Prefix(path),
        }
    }

    pub fn matches(self, path: &str) -> bool {
        let is_match = |pattern: String| {
            RegexBuilder::new(&pattern).size_limit(MAX_REGEX_BYTES).build().is_ok_and(|regex| regex.is_match(path))
        };
        match self {
            Self::Exact(exact) => path == exact,
            Self::Prefix(prefix) => path
                .strip_prefix(prefix.trim_end_matches('/'))
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/')),
            Self::RegexPrefix(pattern) => is_match(format!("^(?:{pattern})")),
            Self::Regex(pattern) => is_match(format!("^(?:{pattern})$")),
        }
    }

    /// A path that the rule matches. For a regular expression, that is its literal start, if that is enough.
    pub fn example(self) -> Option<&'a str> {
        let path = match self {
            Self::Exact(path) | Self::Prefix(path) => path,
            Self::RegexPrefix(pattern) | Self::Regex(pattern) => pattern
                .trim_start_matches('^')
                .split(|character| REGEX_CHARS.contains(&character) || character == '.')
                .next()?,
        };
        if path.starts_with('/') && self.matches(path) { Some(path) } else { None }
    }

    /// Orders the rules that match one path. The greatest wins.
    pub fn precedence(self) -> (bool, usize) {
        let (Self::Exact(text) | Self::Prefix(text) | Self::RegexPrefix(text) | Self::Regex(text)) = self;
        (matches!(self, Self::Exact(_)), text.len())
    }
}
