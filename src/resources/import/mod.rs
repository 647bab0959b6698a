//! Converts the configuration of other monitors to checks, alerts and silences, for `qu import`.

mod blackbox;
mod conversion;
mod gatus;
mod source;

pub use self::{blackbox::from_blackbox, conversion::Conversion, gatus::from_gatus};
