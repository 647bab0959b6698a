//! Typed kinds: an enum with one record for each type of check or alert, stored as flat keys beside a `type`.

use std::{
    collections::BTreeMap,
    fmt,
    ops::{Deref, DerefMut},
};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use serde_json::Value;

use super::{Field, FieldSet, Keyword};
use crate::model::FeatureLevel;

/// What is declared about one kind, apart from its options.
#[derive(Debug, PartialEq)]
pub struct KindInfo {
    /// The value of `type`.
    pub word: &'static str,
    /// One line of help.
    pub summary: &'static str,
    /// The lowest feature level at which it may be used.
    pub level: FeatureLevel,
}

/// An enum that was declared with [`kinds!`]. The methods forward to the [`FieldSet`] of a variant.
pub trait Kinds: Sized {
    /// The enum of the same variants without their options.
    type Kind: Keyword + Default + Serialize + de::DeserializeOwned;

    /// The field that holds the kind.
    const TAG: Field;

    /// The variant for `kind`, with default options.
    fn defaults_for(kind: Self::Kind) -> Self;
    fn tag(&self) -> Self::Kind;
    fn declared_fields(kind: Self::Kind) -> Vec<Field>;
    fn has_key(kind: Self::Kind, key: &str) -> bool;
    fn collect_changed_keys(&self, keys: &mut Vec<&'static str>);
    fn read<'de, D: Deserializer<'de>>(&mut self, key: &str, deserializer: D) -> Result<(), D::Error>;
    fn write<S: Serializer>(&self, key: &str, serializer: S) -> Result<S::Ok, S::Error>;
}

/// The group of a record that holds its `type` and the options of that type. It dereferences to the enum.
#[derive(Clone, PartialEq, Eq)]
pub struct Tagged<K> {
    spec: K,
    /// Options that belong to other kinds, in their encoded form.
    ///
    /// Decoding must keep them: they may be in stored data, `type` may come later in the input, and validation has
    /// to name them when it refuses them.
    foreign: BTreeMap<&'static str, Value>,
}

impl<K: Kinds> Tagged<K> {
    /// A copy of the same kind with only the options whose keys pass `keep`.
    pub fn filtered(&self, keep: impl Fn(&str) -> bool) -> Self {
        let kind = self.spec.tag();
        // A value that was encoded here always decodes, so the fallback is never used.
        self.convert(kind, keep).unwrap_or_else(|_| K::defaults_for(kind).into())
    }

    /// Copies the options whose keys pass `keep` into `kind`.
    fn convert(&self, kind: K::Kind, keep: impl Fn(&str) -> bool) -> Result<Self, serde_json::Error> {
        let mut keys = Vec::new();
        self.collect_changed_keys(&mut keys);
        let mut converted = Self::from(K::defaults_for(kind));
        for key in keys.into_iter().filter(|key| keep(key)) {
            converted.read(key, self.write(key, serde_json::value::Serializer)?)?;
        }
        Ok(converted)
    }

    /// Decodes the kind. The options that were set before keep their values.
    fn read_tag<'de, D: Deserializer<'de>>(&mut self, deserializer: D) -> Result<(), D::Error> {
        let kind = K::Kind::deserialize(deserializer)?;
        if kind != self.spec.tag() {
            *self = self.convert(kind, |_| true).map_err(de::Error::custom)?;
        }
        Ok(())
    }

    /// Decodes an option as the kind that declares it would, so that it gets the same checks and the same spelling.
    fn read_foreign<'de, D: Deserializer<'de>>(&mut self, key: &str, deserializer: D) -> Result<(), D::Error> {
        let owner = kind_with_key::<K>(key).ok_or_else(|| de::Error::custom("no such field"))?;
        let mut spec = K::defaults_for(owner);
        spec.read(key, deserializer)?;
        self.foreign.remove(key);
        let mut changed = Vec::new();
        spec.collect_changed_keys(&mut changed);
        for key in changed {
            self.foreign.insert(key, spec.write(key, serde_json::value::Serializer).map_err(de::Error::custom)?);
        }
        Ok(())
    }
}

/// The first kind that has an option with this key.
fn kind_with_key<K: Kinds>(key: &str) -> Option<K::Kind> {
    K::Kind::VARIANTS.iter().map(|(kind, _)| *kind).find(|kind| K::has_key(*kind, key))
}

impl<K: Kinds> FieldSet for Tagged<K> {
    /// An option of a group that several kinds share is listed once, with all of those kinds.
    fn declared_fields() -> Vec<Field> {
        let mut fields = Vec::new();
        for (kind, _) in K::Kind::VARIANTS {
            for field in K::declared_fields(*kind) {
                if !fields.contains(&field) {
                    fields.push(field);
                }
            }
        }
        let with_kinds = |field: Field| field.only_if(|kind: K::Kind| K::has_key(kind, field.key));
        std::iter::once(K::TAG).chain(fields.into_iter().map(with_kinds)).collect()
    }

    fn has_key(key: &str) -> bool {
        key == K::TAG.key || kind_with_key::<K>(key).is_some()
    }

    /// The tag is not among them, because it is always written.
    fn collect_changed_keys(&self, keys: &mut Vec<&'static str>) {
        self.spec.collect_changed_keys(keys);
        keys.extend(self.foreign.keys());
    }

    fn read<'de, D: Deserializer<'de>>(&mut self, key: &str, deserializer: D) -> Result<(), D::Error> {
        if key == K::TAG.key {
            self.read_tag(deserializer)
        } else if K::has_key(self.spec.tag(), key) {
            self.spec.read(key, deserializer)
        } else {
            self.read_foreign(key, deserializer)
        }
    }

    fn write<S: Serializer>(&self, key: &str, serializer: S) -> Result<S::Ok, S::Error> {
        if key == K::TAG.key {
            self.spec.tag().serialize(serializer)
        } else if K::has_key(self.spec.tag(), key) {
            self.spec.write(key, serializer)
        } else if let Some(value) = self.foreign.get(key) {
            value.serialize(serializer)
        } else {
            let owner = kind_with_key::<K>(key).ok_or_else(|| ser::Error::custom("no such field"))?;
            K::defaults_for(owner).write(key, serializer)
        }
    }
}

impl<K> From<K> for Tagged<K> {
    fn from(spec: K) -> Self {
        Self { spec, foreign: BTreeMap::new() }
    }
}

impl<K: Kinds> Default for Tagged<K> {
    fn default() -> Self {
        K::defaults_for(K::Kind::default()).into()
    }
}

impl<K> Deref for Tagged<K> {
    type Target = K;

    fn deref(&self) -> &K {
        &self.spec
    }
}

impl<K> DerefMut for Tagged<K> {
    fn deref_mut(&mut self) -> &mut K {
        &mut self.spec
    }
}

/// It leaves out the values of foreign options, which may be secrets.
impl<K: fmt::Debug> fmt::Debug for Tagged<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tagged").field("spec", &self.spec).field("foreign", &self.foreign.keys()).finish()
    }
}

/// Declares an enum with one record for each kind, and a [`choice!`](super::choice!) of the kinds alone.
///
/// ```text
/// kinds! {
///     pub enum ProbeSpec {
///         /// One line of help
///         Http(HttpSpec) = "http" since V1,
///     }
///     /// The help for `type`
///     pub enum CheckKind as "check type" at "type";
/// }
/// ```
///
/// `since` is the first feature level that has the kind. `at` is the path of `type` in a resource, or `""`.
macro_rules! kinds {
    (
        $(#[$meta:meta])*
        pub enum $name:ident {
            $($(#[doc = $summary:literal])+ $variant:ident($spec:ty) = $word:literal since $level:ident,)+
        }
        $(#[doc = $help:literal])+
        pub enum $kind:ident as $noun:literal at $path:literal;
    ) => {
        $(#[$meta])*
        #[derive(Debug, Clone, PartialEq, Eq)]
        pub enum $name {
            $($(#[doc = $summary])+ $variant($spec),)+
        }

        $crate::model::choice! {
            $(#[doc = $help])+
            pub enum $kind as $noun { $($(#[doc = $summary])+ $variant = $word,)+ }
        }

        impl $kind {
            /// The declaration of each kind, in the order of `VALUES`.
            pub const INFO: &'static [$crate::model::options::KindInfo] = &[$($crate::model::options::KindInfo {
                word: $word,
                summary: concat!($($summary),+).trim_ascii(),
                level: $crate::model::FeatureLevel::$level,
            }),+];

            pub fn info(self) -> &'static $crate::model::options::KindInfo {
                &Self::INFO[self as usize]
            }
        }

        impl $name {
            /// The variant for `kind`, with default options.
            pub fn new(kind: $kind) -> Self {
                match kind {
                    $($kind::$variant => Self::$variant(Default::default()),)+
                }
            }

            pub fn kind(&self) -> $kind {
                match self {
                    $(Self::$variant(_) => $kind::$variant,)+
                }
            }
        }

        impl $crate::model::options::Kinds for $name {
            type Kind = $kind;

            const TAG: $crate::model::Field =
                $crate::model::Shape::Kind($kind::INFO).at("", $path).required().argument().named("type", concat!($($help),+));

            fn defaults_for(kind: $kind) -> Self {
                Self::new(kind)
            }

            fn tag(&self) -> $kind {
                self.kind()
            }

            fn declared_fields(kind: $kind) -> Vec<$crate::model::Field> {
                match kind {
                    $($kind::$variant => <$spec as $crate::model::options::FieldSet>::declared_fields(),)+
                }
            }

            fn has_key(kind: $kind, key: &str) -> bool {
                match kind {
                    $($kind::$variant => <$spec as $crate::model::options::FieldSet>::has_key(key),)+
                }
            }

            fn collect_changed_keys(&self, keys: &mut Vec<&'static str>) {
                match self {
                    $(Self::$variant(spec) => $crate::model::options::FieldSet::collect_changed_keys(spec, keys),)+
                }
            }

            fn read<'de, D: serde::Deserializer<'de>>(&mut self, key: &str, deserializer: D) -> Result<(), D::Error> {
                match self {
                    $(Self::$variant(spec) => $crate::model::options::FieldSet::read(spec, key, deserializer),)+
                }
            }

            fn write<S: serde::Serializer>(&self, key: &str, serializer: S) -> Result<S::Ok, S::Error> {
                match self {
                    $(Self::$variant(spec) => $crate::model::options::FieldSet::write(spec, key, serializer),)+
                }
            }
        }
    };
}
pub(crate) use kinds;
