//! An implementation of Go's `text/template`, with limits on what a template may cost.
//!
//! Templates that were written for the Go version of qu call methods, for example to format a time. The existing crates
//! do not support those.

mod functions;
mod parse;
mod printf;
mod run;
#[cfg(test)]
mod tests;
mod time;
mod value;

use std::collections::BTreeMap;

pub use self::value::Value;
use super::{Invalid, invalid};

const MAX_SOURCE_BYTES: usize = 16 << 10;
/// The limit for the output, and for every intermediate string.
const MAX_TEXT_BYTES: usize = 64 << 10;

/// A parsed template.
pub struct Template {
    body: Vec<parse::Node>,
    /// The templates that it defines with `define` or `block`, by name.
    defined: BTreeMap<String, Vec<parse::Node>>,
}

/// Why a template failed at run time.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum RenderError {
    /// It uses a field or a method that does not exist, which is a mistake whatever the data.
    #[error("{0}")]
    UnknownField(String),
    /// Anything else, such as an index that is out of range or an exceeded limit.
    #[error("{0}")]
    Other(String),
}

impl RenderError {
    fn at_line(mut self, line: usize) -> Self {
        let (Self::UnknownField(message) | Self::Other(message)) = &mut self;
        *message = format!("line {line}: {message}");
        self
    }
}

impl From<RenderError> for Invalid {
    fn from(error: RenderError) -> Self {
        invalid!("{error}")
    }
}

/// Formats a [`RenderError::Other`].
macro_rules! render_error {
    ($($message:tt)*) => { $crate::model::template::RenderError::Other(format!($($message)*)) };
}
use render_error;

impl Template {
    pub fn parse(source: &str) -> Result<Self, Invalid> {
        if source.len() > MAX_SOURCE_BYTES {
            return Err(invalid!("it is {} bytes long; the limit is {MAX_SOURCE_BYTES}", source.len()));
        }
        parse::template(source)
    }

    /// Runs the template with `data` as the value of `.`.
    pub fn render(&self, data: Value) -> Result<String, RenderError> {
        run::render(self, data)
    }
}

/// Fails if a string of `length` bytes would exceed [`MAX_TEXT_BYTES`].
fn check_length(length: usize) -> Result<(), RenderError> {
    if length > MAX_TEXT_BYTES {
        return Err(render_error!("it produces more than {} KiB of text", MAX_TEXT_BYTES >> 10));
    }
    Ok(())
}
