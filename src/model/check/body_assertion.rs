//! Assertions about the whole text of a body, such as `text not matches error \d+` or `size > 100`.

use super::{
    assertion::{Assertion, split_comparison},
    stream_regex::StreamRegex,
};
use crate::model::{Invalid, invalid, text::shorten};

/// A parsed assertion, which is tested while the body is read.
pub enum BodyAssertion {
    Pattern(BodyPattern),
    /// About the number of bytes in the text.
    Size(Assertion<()>),
    /// About the number of items, if the text is exactly a JSON list, and otherwise about its bytes.
    Length(Assertion<()>),
}

/// A pattern that the text must match, or must not.
pub struct BodyPattern {
    /// The assertion as the user wrote it, for messages.
    pub text: String,
    pub regex: StreamRegex,
    pub is_forbidden: bool,
}

impl BodyAssertion {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let quote = |error: Invalid| error.context(format_args!("{:?}", shorten(text, 80)));
        let pattern = |pattern: &str, operator: &str| {
            let regex = StreamRegex::parse(pattern).map_err(quote)?;
            Ok(Self::Pattern(BodyPattern {
                text: text.trim().into(),
                regex,
                is_forbidden: operator.starts_with("not"),
            }))
        };
        match split_comparison(text) {
            Some(("size", _, limit)) if limit.parse::<u64>().is_ok() => {
                Assertion::parse(text, |_| Ok(())).map(Self::Size)
            }
            Some(("length", _, limit)) if limit.parse::<u64>().is_ok() => {
                Assertion::parse(text, |_| Ok(())).map(Self::Length)
            }
            Some(("text", operator, operand)) if operator.ends_with("contains") && !operand.is_empty() => {
                pattern(&regex::escape(&operand), operator)
            }
            Some(("text", operator, operand)) if operator.ends_with("matches") => pattern(&operand, operator),
            _ => Err(quote(invalid!("write it like `size > 100`, `text contains ok` or `text not matches 5\\d\\d`"))),
        }
    }

    /// Makes messages quote `template` for this assertion.
    pub fn quote_as(&mut self, template: &str) {
        let (Self::Pattern(BodyPattern { text, .. })
        | Self::Size(Assertion { text, .. })
        | Self::Length(Assertion { text, .. })) = self;
        template.trim().clone_into(text);
    }
}
