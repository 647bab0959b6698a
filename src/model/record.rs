//! Structs whose options are declared once, for `cluster.yaml`, the command line and the resources alike.
//!
//! A message about an option names its key in backticks, and [`Record::reword`] turns that into a flag or a path.

use std::{
    fmt,
    marker::PhantomData,
    ops::{Deref, DerefMut},
};

use serde::{
    Deserializer, Serialize,
    de::{DeserializeSeed, Error, MapAccess, Visitor},
    ser::SerializeMap,
};
use serde_json::Value;

use super::{
    FeatureLevel, Field, Invalid, Presence, Secrecy, invalid,
    text::{did_you_mean, or_list},
};

pub trait Record: Default + Serialize + 'static {
    fn fields() -> &'static [Field];
    fn defaults() -> &'static Self;
    fn get(&self, key: &str) -> Value;
    fn reset(&mut self, key: &str);
    fn read<'de, D: Deserializer<'de>>(&mut self, key: &str, value: D) -> Result<(), D::Error>;
    fn write<M: SerializeMap>(&self, map: &mut M) -> Result<(), M::Error>;

    /// `null` restores the usual value.
    fn set(&mut self, field: &Field, value: Value) -> Result<(), Invalid> {
        self.reset(field.key);
        if value.is_null() {
            return Ok(());
        }
        self.read(field.key, value).map_err(|why| match field.secrecy {
            Secrecy::Public => invalid!("`{}`: {why}", field.key),
            _ => invalid!("`{}` must be text", field.key),
        })
    }

    /// The fields that `cluster.yaml` would show.
    fn written_fields(&self) -> Vec<(&'static Field, Value)> {
        let mut written = serde_json::to_value(self).expect("a record is plain data");
        Self::fields().iter().filter_map(|field| Some((field, written.get_mut(field.key)?.take()))).collect()
    }

    /// The lowest feature level at which a node can read it.
    fn level(&self) -> FeatureLevel {
        let newer = Self::fields().iter().filter(|field| field.level > FeatureLevel::V1);
        let used = newer.filter(|field| self.get(field.key) != Self::defaults().get(field.key));
        used.map(|field| field.level).max().unwrap_or(FeatureLevel::V1)
    }

    /// Whether each field belongs to the type, is there if it must be, and is within its bounds.
    fn validate_fields(&self, kind: &str) -> Result<(), Invalid> {
        let given = self.written_fields();
        for (field @ Field { key, kinds, .. }, value) in &given {
            if !field.applies_to(kind) {
                return Err(invalid!("`{key}` is for the type {}, and this is {kind}", or_list(kinds)));
            }
            field.check_bounds(value)?;
        }
        let is_missing = |field: &&Field| {
            field.presence == Presence::Required
                && field.applies_to(kind)
                && given.iter().all(|(given, _)| given.key != field.key)
        };
        Self::fields().iter().find(is_missing).map_or(Ok(()), |field| Err(invalid!("{kind} needs `{}`", field.key)))
    }

    /// The values that must never be shown.
    fn secrets(&self) -> Vec<String> {
        let hidden = self.written_fields().into_iter().filter(|(field, _)| field.secrecy != Secrecy::Public);
        let values = hidden.flat_map(|(_, value)| match value {
            Value::Object(entries) => entries.into_values().collect(),
            other => vec![other],
        });
        values.filter_map(|value| Some(value.as_str()?.to_owned())).collect()
    }

    /// Replaces each key in a message with what `name` calls it, unless that is nothing.
    fn reword(Invalid(message): Invalid, name: impl Fn(&Field) -> Option<String>) -> Invalid {
        Invalid(Self::fields().iter().fold(message, |message, field| match name(field) {
            Some(name) => message.replace(&format!("`{}`", field.key), &name),
            None => message,
        }))
    }
}

/// Options that few items set. They take no room until one does, which counts with 100,000 checks.
#[derive(Debug, Clone, Default)]
pub struct LazyBox<T>(Option<Box<T>>);

impl<T: Record> Deref for LazyBox<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_deref().unwrap_or(T::defaults())
    }
}

impl<T: Record> DerefMut for LazyBox<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.get_or_insert_default()
    }
}

impl<T: Record + PartialEq> PartialEq for LazyBox<T> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<T: Record + Eq> Eq for LazyBox<T> {}

/// Declares a struct with the [`Field`] of each member. The doc comment of a member is its help text. After `..` may
/// come another record, whose keys stand beside these.
macro_rules! record {
    (
        $(#[$meta:meta])*
        pub struct $name:ident {
            $($(#[doc = $help:literal])* $field:ident $(as $key:literal)?: $type:ty $(= $usual:expr)? => $spec:expr;)*
            $(..$rest:ident: LazyBox<$rest_type:ty>;)?
        }
    ) => {
        $(#[$meta])*
        #[derive(Debug, Clone, PartialEq, Eq)]
        pub struct $name {
            $($(#[doc = $help])* pub $field: $type,)*
            $(pub $rest: $crate::model::LazyBox<$rest_type>,)?
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: record!(@first $($usual,)? Default::default()),)* $($rest: Default::default(),)? }
            }
        }

        impl $crate::model::Record for $name {
            fn fields() -> &'static [$crate::model::Field] {
                static ALL: std::sync::LazyLock<Vec<$crate::model::Field>> = std::sync::LazyLock::new(|| {
                    let own = [$($crate::model::Field {
                        key: record!(@first $($key,)? stringify!($field)),
                        help: concat!($($help),*).trim(),
                        ..$spec
                    }),*];
                    [&own[..], $(<$rest_type>::fields())?].concat()
                });
                &ALL
            }

            fn defaults() -> &'static Self {
                static USUAL: std::sync::LazyLock<$name> = std::sync::LazyLock::new($name::default);
                &USUAL
            }

            fn get(&self, key: &str) -> serde_json::Value {
                $(if key == record!(@first $($key,)? stringify!($field)) {
                    return serde_json::json!(self.$field);
                })*
                record!(@first $(self.$rest.get(key),)? serde_json::Value::Null)
            }

            fn reset(&mut self, key: &str) {
                $(if key == record!(@first $($key,)? stringify!($field)) {
                    return Clone::clone_from(&mut self.$field, &Self::defaults().$field);
                })*
                $(self.$rest.reset(key);)?
            }

            fn read<'de, D: serde::Deserializer<'de>>(&mut self, key: &str, value: D) -> Result<(), D::Error> {
                $(if key == record!(@first $($key,)? stringify!($field)) {
                    return serde::Deserialize::deserialize(value).map(|value| self.$field = value);
                })*
                record!(@first $(self.$rest.read(key, value),)? Err(serde::de::Error::custom("no such field")))
            }

            fn write<M: serde::ser::SerializeMap>(&self, map: &mut M) -> Result<(), M::Error> {
                $(if const { $spec.is_always_written() } || self.$field != Self::defaults().$field {
                    map.serialize_entry(record!(@first $($key,)? stringify!($field)), &self.$field)?;
                })*
                record!(@first $(self.$rest.write(map),)? Ok(()))
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let mut map = serializer.serialize_map(None)?;
                $crate::model::Record::write(self, &mut map).and_then(|()| serde::ser::SerializeMap::end(map))
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_map($crate::model::record::Reader(std::marker::PhantomData))
            }
        }
    };
    (@first $first:expr $(, $other:expr)?) => { $first };
}
pub(crate) use record;

impl Field {
    pub const fn is_always_written(&self) -> bool {
        matches!(self.presence, Presence::AlwaysWritten)
            || matches!(self.presence, Presence::Required) && self.kinds.is_empty()
    }
}

pub struct Reader<T>(pub PhantomData<T>);

impl<'de, T: Record> Visitor<'de> for Reader<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("keys with their values")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<T, M::Error> {
        let is_needed = |field: &&Field| field.presence == Presence::Required && field.kinds.is_empty();
        let (mut record, mut missing) = (T::default(), T::fields().iter().filter(is_needed).collect::<Vec<_>>());
        while let Some(key) = map.next_key_seed(KnownKey(T::fields()))? {
            missing.retain(|field| field.key != key);
            map.next_value_seed(ValueOf(&mut record, key))?;
        }
        missing.first().map_or(Ok(record), |field| Err(Error::missing_field(field.key)))
    }
}

struct KnownKey(&'static [Field]);

impl<'de> DeserializeSeed<'de> for KnownKey {
    type Value = &'static str;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_identifier(self)
    }
}

impl Visitor<'_> for KnownKey {
    type Value = &'static str;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E: Error>(self, key: &str) -> Result<Self::Value, E> {
        let known = || self.0.iter().map(|field| field.key);
        known().find(|known| *known == key).ok_or_else(|| E::custom(unknown_key(key, known())))
    }
}

/// A slip around the colon makes a password part of its key, so only the first word is quoted.
pub fn unknown_key<'a>(key: &str, known: impl IntoIterator<Item = &'a str>) -> Invalid {
    match key.split_once([' ', ':', '=']) {
        Some((start, _)) => invalid!("unknown key `{start}…`; a colon and a space must follow a key"),
        None => invalid!("unknown key `{key}`{}", did_you_mean(key, known)),
    }
}

struct ValueOf<'a, T>(&'a mut T, &'static str);

impl<'de, T: Record> DeserializeSeed<'de> for ValueOf<'_, T> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        self.0.read(self.1, deserializer)
    }
}

/// Declares an enum that is written as one word, in any case. The first is the usual one.
macro_rules! choice {
    ($(#[$meta:meta])* pub enum $name:ident as $noun:literal {
        $first:ident = $first_word:literal $(, $(#[$doc:meta])* $variant:ident = $word:literal)* $(,)?
    }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name {
            #[default]
            $first,
            $($(#[$doc])* $variant,)*
        }
        $crate::model::serde_as_text!($name);

        impl $name {
            pub const WORDS: &'static [&'static str] = &[$first_word, $($word),*];

            pub fn word(self) -> &'static str {
                Self::WORDS[self as usize]
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::model::Invalid;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                let mut all = [Self::$first, $(Self::$variant),*].into_iter();
                all.find(|choice| choice.word().eq_ignore_ascii_case(text.trim())).ok_or_else(|| {
                    let text = $crate::model::text::shorten(text, 40);
                    $crate::model::invalid!("unknown {} {text:?}; use {}", $noun, $crate::model::text::or_list(Self::WORDS))
                })
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.word())
            }
        }
    };
}
pub(crate) use choice;
