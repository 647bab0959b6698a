//! Options that are declared once, for `cluster.yaml`, the command line, the terminal form and the resources.
//!
//! - [`record!`] declares a struct, with a [`Field`] for each member: its key, flag, resource path, bounds and help.
//! - [`kinds!`] declares an enum with one such struct for each type of check or alert. A record holds it in a
//!   [`Tagged`], which adds the `type` key.
//! - [`choice!`] declares an enum that is written as one word.
//!
//! A record is written as one flat map. A member that is marked `..` is a group: its keys stand beside the record's
//! own, so the Rust structure can change while the stored form stays the same. A member whose shape is
//! [`Shape::Record`] or [`Shape::Records`] is written as a nested map, or as a list of them.

mod choice;
mod encoding;
mod field;
mod kinds;
mod lazy_box;
mod masks;
mod record;
#[cfg(test)]
pub mod tests;
mod typed;
mod values;

pub use self::{
    choice::Keyword,
    encoding::{deserialize_record, serialize_record, unknown_key},
    field::{Field, Presence, Secrecy, Shape},
    kinds::{KindInfo, Kinds, Tagged},
    lazy_box::LazyBox,
    masks::{has_masks, masked, unmask},
    record::{FieldSet, Record, sort_fields},
};
pub(crate) use self::{choice::choice, kinds::kinds, record::record};
