//! A box for a group of options that few items set.

use std::ops::{Deref, DerefMut};

use serde::{Deserializer, Serializer};

use super::{Field, FieldSet, Record};

/// A record that is allocated only when it is first changed, and reads as its defaults until then.
///
/// A node may hold 100,000 checks, most of which set none of their rarer options.
#[derive(Debug, Clone, Default)]
pub struct LazyBox<T>(Option<Box<T>>);

impl<T: Record> Deref for LazyBox<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_deref().unwrap_or_else(|| T::defaults())
    }
}

impl<T: Record> DerefMut for LazyBox<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.get_or_insert_default()
    }
}

impl<T: Record + PartialEq> PartialEq for LazyBox<T> {
    fn eq(&self, other: &Self) -> bool {
        (self.0.is_none() && other.0.is_none()) || **self == **other
    }
}

impl<T: Record + Eq> Eq for LazyBox<T> {}

impl<T: Record> FieldSet for LazyBox<T> {
    fn declared_fields() -> Vec<Field> {
        T::declared_fields()
    }

    fn has_key(key: &str) -> bool {
        T::has_key(key)
    }

    fn collect_changed_keys(&self, keys: &mut Vec<&'static str>) {
        if let Some(record) = &self.0 {
            record.collect_changed_keys(keys);
        }
    }

    fn read<'de, D: Deserializer<'de>>(&mut self, key: &str, deserializer: D) -> Result<(), D::Error> {
        T::read(self, key, deserializer)
    }

    fn write<S: Serializer>(&self, key: &str, serializer: S) -> Result<S::Ok, S::Error> {
        T::write(self, key, serializer)
    }
}
