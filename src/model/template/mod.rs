//! Go's `text/template`, with limits on what a template may cost.
//!
//! It is our own, because the crates know no methods, and templates that were written for QUptime format times.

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
/// Of the result, and of any text on the way to it.
const MAX_TEXT_BYTES: usize = 64 << 10;

pub struct Template {
    body: Vec<parse::Node>,
    defined: BTreeMap<String, Vec<parse::Node>>,
}

impl Template {
    pub fn parse(source: &str) -> Result<Self, Invalid> {
        match source.len() {
            ..=MAX_SOURCE_BYTES => parse::template(source),
            length => Err(invalid!("it is {length} bytes long; the limit is {MAX_SOURCE_BYTES}")),
        }
    }

    pub fn render(&self, data: Value) -> Result<String, Invalid> {
        run::render(self, data)
    }
}

fn check_length(length: usize) -> Result<(), Invalid> {
    if length <= MAX_TEXT_BYTES {
        Ok(())
    } else {
        Err(invalid!("it makes more than {} KiB of text", MAX_TEXT_BYTES >> 10))
    }
}
