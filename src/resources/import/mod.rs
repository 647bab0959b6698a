//! Converts the configuration of other monitors to checks, alerts, silences and pages, for `qu import`.
//!
//! The rule is that nothing changes its meaning without a word. A setting is converted, or gets a note that says how qu
//! differs, or is listed as a problem that needs a person.

mod blackbox;
mod channels;
mod checks;
mod conversion;
mod documents;
mod existing;
#[cfg(test)]
mod fixtures;
mod gatus;
pub mod kuma;
mod referenced_files;
mod report;
mod source;
mod variables;

pub use self::{
    blackbox::from_blackbox, conversion::Conversion, documents::InputFile, gatus::from_gatus,
    referenced_files::ReferencedFile,
};
