//! The serde form of a record: one flat map, without the fields that have their default values.

use std::{fmt, marker::PhantomData};

use serde::{
    Deserializer, Serialize, Serializer,
    de::{DeserializeSeed, Error, MapAccess, Visitor},
    ser::SerializeMap,
};

use super::{Field, Record, record::fields_to_write};
use crate::model::{Invalid, invalid, text::did_you_mean};

/// The `Serialize` implementation of every record.
pub fn serialize_record<T: Record, S: Serializer>(record: &T, serializer: S) -> Result<S::Ok, S::Error> {
    let mut map = serializer.serialize_map(None)?;
    for Field { key, .. } in fields_to_write(record) {
        map.serialize_entry(key, &ValueWriter { record, key })?;
    }
    map.end()
}

/// The `Deserialize` implementation of every record. It refuses unknown keys.
pub fn deserialize_record<'de, T: Record, D: Deserializer<'de>>(deserializer: D) -> Result<T, D::Error> {
    deserializer.deserialize_map(RecordVisitor(PhantomData))
}

/// The error for a key that is not among `known`.
///
/// A missing space after a colon makes a password part of its key, so only the first word is quoted.
pub fn unknown_key<'a>(key: &str, known: impl IntoIterator<Item = &'a str>) -> Invalid {
    match key.split_once([' ', ':', '=']) {
        Some((start, _)) => invalid!("unknown key `{start}…`; a colon and a space must follow a key"),
        None => invalid!("unknown key `{key}`{}", did_you_mean(key, known)),
    }
}

/// Encodes the value of one field of a record.
struct ValueWriter<'a, T> {
    record: &'a T,
    key: &'static str,
}

impl<T: Record> Serialize for ValueWriter<'_, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.record.write(self.key, serializer)
    }
}

struct RecordVisitor<T>(PhantomData<T>);

impl<'de, T: Record> Visitor<'de> for RecordVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("keys with their values")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<T, M::Error> {
        let mut record = T::default();
        let mut missing: Vec<&Field> = T::fields().iter().filter(|field| field.is_always_required()).collect();
        while let Some(key) = map.next_key_seed(KeyReader(T::fields()))? {
            missing.retain(|field| field.key != key);
            map.next_value_seed(ValueReader { record: &mut record, key })?;
        }
        match missing.first() {
            Some(field) => Err(Error::missing_field(field.key)),
            None => Ok(record),
        }
    }
}

/// Decodes a key, which must be that of one of these fields.
struct KeyReader(&'static [Field]);

impl<'de> DeserializeSeed<'de> for KeyReader {
    type Value = &'static str;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_identifier(self)
    }
}

impl Visitor<'_> for KeyReader {
    type Value = &'static str;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E: Error>(self, key: &str) -> Result<Self::Value, E> {
        let known = || self.0.iter().map(|field| field.key);
        known().find(|known| *known == key).ok_or_else(|| E::custom(unknown_key(key, known())))
    }
}

/// Decodes a value straight into one field of a record.
struct ValueReader<'a, T> {
    record: &'a mut T,
    key: &'static str,
}

impl<'de, T: Record> DeserializeSeed<'de> for ValueReader<'_, T> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        self.record.read(self.key, deserializer)
    }
}
