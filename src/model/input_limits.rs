//! Limits on the structure of YAML and JSON input.
//!
//! A file's size does not bound the memory that it needs: a map takes five bytes to write and 700 to hold, and an alias
//! can repeat any amount. So a first pass, which builds nothing, measures the input and rejects it as soon as it
//! exceeds a limit.

use std::collections::HashMap;

use serde_saphyr::granit_parser::{self, Event, Parser};

use super::{Invalid, invalid};

/// Enough for the CustomResourceDefinitions that may be among the manifests.
pub(super) const MAX_DEPTH: usize = 64;
/// The limit on the entries of one list or map, and on documents and anchors.
const MAX_ENTRIES: usize = 500_000;
/// Enough for 100,000 checks with twelve lists and maps each.
const MAX_COLLECTIONS: usize = 1_200_000;
const MAX_VALUES: usize = 10_000_000;
const MAX_TEXT_BYTES: usize = super::yaml::MAX_FILE_BYTES as usize;
/// The anchor id that the parser gives to a node without an anchor.
const NO_ANCHOR: usize = 0;

/// An amount of input, with its aliases expanded.
#[derive(Debug, Clone, Copy, Default)]
struct Size {
    collections: usize,
    /// Keys, scalars and collections.
    values: usize,
    text_bytes: usize,
}

impl Size {
    fn add(&mut self, other: Self) {
        self.collections += other.collections;
        self.values += other.values;
        self.text_bytes += other.text_bytes;
    }
}

/// A list or map whose end has not been reached yet.
struct OpenCollection {
    anchor: usize,
    size: Size,
    /// A key and its value count as two.
    children: usize,
    max_children: usize,
}

/// Counts the input that has been read so far. Files that are in memory at the same time share one budget.
#[derive(Debug, Default)]
pub struct InputBudget {
    used: Size,
    documents: usize,
}

impl InputBudget {
    /// Charges `text` to the budget, and returns how many values it has.
    ///
    /// Counting stops at a syntax error or at nesting that is too deep, and the real parser reports those. That parser
    /// must therefore be limited to about the returned number of values.
    pub(super) fn charge(&mut self, text: &str) -> Result<usize, Invalid> {
        let values_before = self.used.values;
        let mut open: Vec<OpenCollection> = Vec::new();
        let mut anchors: HashMap<usize, Size> = HashMap::new();
        let parser = Parser::new_from_str_with_options(text, granit_parser::options! { emit_comments: false });
        for (event, span) in parser.map_while(Result::ok) {
            let too_large = |excess: String| invalid!("line {}: the input has {excess}", span.start.line());
            // The anchor and the total size of the node that this event completes.
            let (anchor, size) = match event {
                Event::DocumentStart { .. } => {
                    self.documents += 1;
                    self.spend(Size::default()).map_err(too_large)?;
                    continue;
                }
                Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                    if open.len() > MAX_DEPTH {
                        break;
                    }
                    let size = Size { collections: 1, values: 1, text_bytes: 0 };
                    self.spend(size).map_err(too_large)?;
                    let per_entry = if matches!(event, Event::MappingStart { .. }) { 2 } else { 1 };
                    open.push(OpenCollection {
                        anchor: anchor_id,
                        size,
                        children: 0,
                        max_children: MAX_ENTRIES * per_entry,
                    });
                    continue;
                }
                Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                    let Some(closed) = open.pop() else { break };
                    (closed.anchor, closed.size)
                }
                Event::Scalar { value, anchor_id, .. } => {
                    let size = Size { collections: 0, values: 1, text_bytes: value.len() };
                    self.spend(size).map_err(too_large)?;
                    (anchor_id, size)
                }
                Event::Alias { anchor_id, .. } => {
                    // An alias inside its own anchor is an error, which the real parser reports.
                    let Some(size) = anchors.get(&anchor_id).copied() else { break };
                    self.spend(size).map_err(too_large)?;
                    (NO_ANCHOR, size)
                }
                _ => continue,
            };
            if anchor != NO_ANCHOR {
                anchors.insert(anchor, size);
                if anchors.len() > MAX_ENTRIES {
                    return Err(too_large(format!("more than {MAX_ENTRIES} anchors")));
                }
            }
            if let Some(parent) = open.last_mut() {
                parent.size.add(size);
                parent.children += 1;
                if parent.children > parent.max_children {
                    return Err(too_large(format!("a list or map of more than {MAX_ENTRIES} entries")));
                }
            }
        }
        Ok(self.used.values - values_before)
    }

    /// Adds `size` to the total. The error says which limit was exceeded.
    fn spend(&mut self, size: Size) -> Result<(), String> {
        self.used.add(size);
        for (used, limit, unit) in [
            (self.documents, MAX_ENTRIES, "documents"),
            (self.used.collections, MAX_COLLECTIONS, "lists and maps, counting what aliases repeat"),
            (self.used.values, MAX_VALUES, "keys and values, counting what aliases repeat"),
            (self.used.text_bytes, MAX_TEXT_BYTES, "bytes of text, counting what aliases repeat"),
        ] {
            if used > limit {
                return Err(format!("more than {limit} {unit}"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::model::yaml::{Binary, parse, parse_documents};

    /// A few lines of YAML that expand to `count` copies of `value`.
    fn repeated(value: &str, count: usize) -> String {
        format!("a: &a {value}\nb: &b [{}]\nc: [{}]\n", "*a,".repeat(100), "*b,".repeat(count / 100))
    }

    #[test]
    fn aliases_count_as_what_they_repeat() {
        for (text, limit) in [
            (repeated("{}", 1_200_000), "line 3: the input has more than 1200000 lists and maps"),
            (repeated(&format!("[{}]", "1,".repeat(100)), 100_000), "more than 10000000 keys and values"),
            (repeated(&"x".repeat(2000), 100_000), "more than 134217728 bytes of text"),
        ] {
            let error = parse::<Value>(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(limit), "{error}");
        }
    }

    #[test]
    fn files_share_a_budget() {
        let mut budget = InputBudget::default();
        let text = repeated("{}", 700_000);
        assert!(budget.charge(&text).is_ok());
        assert!(budget.charge(&text).is_err());
    }

    #[test]
    fn a_hundred_thousand_checks_with_every_kind_of_option_fit() {
        let check = "{apiVersion: v, kind: k, metadata: {name: n, namespace: s, labels: {a: b}, annotations: {a: b}},
            spec: {type: http, target: t, interval: 1m, labels: {a: b, c: d}, annotations: {runbook: r},
                   alertRefs: [{name: a}], http: {expectStatus: 200, headers: {a: b}}}}";
        assert!(InputBudget::default().charge(&repeated(check, 100_000)).is_ok());
    }

    #[test]
    fn defaults_may_be_merged_into_many_items() {
        let text = format!("- &defaults {{a: 1}}\n{}", "- <<: *defaults\n".repeat(10_001));
        assert_eq!(parse::<Value>(text.as_bytes()).unwrap()[10_001]["a"], 1);
    }

    #[test]
    fn other_errors_are_reported_by_the_parser() {
        for (text, cause) in
            [("a: 1\nb: [1\n", "line 2"), (&("[".repeat(70) + &"]".repeat(70)), "epth"), ("a: &a [*a]", "line 1")]
        {
            let error =
                parse_documents(text.as_bytes(), &mut InputBudget::default(), Binary::Decoded).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
