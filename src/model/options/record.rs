//! Records: structs whose members can be listed, read and written by key.

use serde::{Deserializer, Serialize, Serializer};
use serde_json::{Value, json};

use super::{Field, Presence, Secrecy, Shape};
use crate::model::{FeatureLevel, FieldPath, Invalid, PathSegment, invalid_field, text::or_list};

/// Access by key to a set of options: those of a record, or of a group that is flattened into one.
pub trait FieldSet {
    /// The fields in the order of declaration, with those of each group in its place.
    fn declared_fields() -> Vec<Field>;

    fn has_key(key: &str) -> bool;

    /// Adds the keys whose values differ from their defaults.
    fn collect_changed_keys(&self, keys: &mut Vec<&'static str>);

    /// Decodes the value of one field.
    fn read<'de, D: Deserializer<'de>>(&mut self, key: &str, deserializer: D) -> Result<(), D::Error>;

    /// Encodes the value of one field.
    fn write<S: Serializer>(&self, key: &str, serializer: S) -> Result<S::Ok, S::Error>;
}

/// A struct that was declared with [`record!`].
pub trait Record: FieldSet + Default + Serialize + 'static {
    /// Every field of every kind, in the order in which they are written.
    fn fields() -> &'static [Field];

    /// A record in which every field has its default value.
    fn defaults() -> &'static Self;

    /// The value of one field, or `null` if there is no such key.
    fn get(&self, key: &str) -> Value {
        self.write(key, serde_json::value::Serializer).unwrap_or_default()
    }

    /// Sets one field. `null` restores its default.
    fn set(&mut self, field: &Field, value: Value) -> Result<(), Invalid> {
        let value = if value.is_null() { Self::defaults().get(field.key) } else { value };
        if !field.shape.members().is_empty() {
            field.validate_secret_types(&value)?;
        }
        self.read(field.key, &value).map_err(|error| match field.secrecy {
            Secrecy::Public => invalid_field!("{field}: {error}", field = locate_error::<Self>(field, &value, &error)),
            // The decoder's error would quote the value.
            Secrecy::Sensitive | Secrecy::Secret => invalid_field!("{field} must be text", field = field.key),
        })
    }

    /// The fields that `cluster.yaml` shows, with their values.
    fn written_fields(&self) -> Vec<(&'static Field, Value)> {
        fields_to_write(self).map(|field| (field, self.get(field.key))).collect()
    }

    /// The lowest feature level at which a node can read it.
    fn level(&self) -> FeatureLevel {
        let mut level = FeatureLevel::V1;
        for field in Self::fields().iter().filter(|field| field.max_level() > FeatureLevel::V1) {
            let value = self.get(field.key);
            if field.is_always_written() || value != Self::defaults().get(field.key) {
                level = level.max(field.level_of(&value));
            }
        }
        level
    }

    /// Checks that each field applies to `kind`, is within its bounds, and is set if it is required.
    fn validate_fields(&self, kind: &str) -> Result<(), Invalid> {
        let written = self.written_fields();
        for (field, value) in &written {
            if !field.applies_to(kind) {
                let kinds = or_list(field.kinds);
                return Err(invalid_field!("{field} is for the type {kinds}, and this is {kind}", field = field.key));
            }
            field.validate(value)?;
        }
        for field in Self::fields() {
            let is_required = field.presence == Presence::Required && field.applies_to(kind);
            if is_required && written.iter().all(|(written, _)| written.key != field.key) {
                return Err(invalid_field!("{kind} needs {field}", field = field.key));
            }
        }
        Ok(())
    }

    /// The values that must never be shown, including those of nested records.
    fn secrets(&self) -> Vec<String> {
        self.written_fields().iter().flat_map(|(field, value)| field.secrets(value)).collect()
    }

    /// Shows the fields in an error as `name` returns them: as flags, say. A field without a name keeps its key.
    fn reword(invalid: Invalid, name: impl Fn(&Field) -> Option<String>) -> Invalid {
        invalid.rename_fields(|path| name_of_path(Self::fields(), path, &name))
    }

    /// Shows the fields in an error as a form labels them.
    fn with_labels(invalid: Invalid) -> Invalid {
        Self::reword(invalid, |field| Some(if field.is_in_forms() { field.label() } else { field.key.to_owned() }))
    }

    /// The path in a resource's spec of the first field that an error is about.
    fn spec_path_of(invalid: &Invalid) -> Option<String> {
        let name = |field: &Field| Some(if field.path.is_empty() { field.key } else { field.path }.to_owned());
        name_of_path(Self::fields(), invalid.fields().first()?, name)
    }
}

/// The fields that are encoded: those that differ from their defaults, and those that are always written.
pub(super) fn fields_to_write<T: Record>(record: &T) -> impl Iterator<Item = &'static Field> {
    let mut changed = Vec::with_capacity(8);
    record.collect_changed_keys(&mut changed);
    T::fields().iter().filter(move |field| field.is_always_written() || changed.contains(&field.key))
}

/// The path of what failed to decode in `value`. serde does not say which member of which record in a list it was.
fn locate_error<T: Record>(field: &Field, value: &Value, error: &serde_json::Error) -> FieldPath {
    let path = FieldPath::from(field.key);
    let fails_alike = |record: Value| {
        T::default().read(field.key, json!([record])).is_err_and(|other| other.to_string() == error.to_string())
    };
    let (Shape::Records(_, members), Value::Array(records)) = (field.shape, value) else { return path };
    let Some(index) = records.iter().position(|record| fails_alike(record.clone())) else { return path };
    let is_cause =
        |member: &&Field| records[index].get(member.key).is_some_and(|own| fails_alike(json!({ member.key: own })));
    match members.iter().find(is_cause) {
        Some(member) => path.index(index).key(member.key),
        None => path.index(index),
    }
}

/// Joins the names of the fields along `path`, as in `http.steps[1].url`.
fn name_of_path(mut fields: &[Field], path: &FieldPath, name: impl Fn(&Field) -> Option<String>) -> Option<String> {
    let mut parts: Vec<String> = Vec::new();
    for segment in path.segments() {
        match segment {
            PathSegment::Key(key) => {
                let field = fields.iter().find(|field| field.key == *key)?;
                parts.push(name(field)?);
                fields = field.shape.members();
            }
            PathSegment::Index(index) => parts.last_mut()?.push_str(&format!("[{index}]")),
        }
    }
    Some(parts.join("."))
}

/// Puts the fields whose keys are in `order` first, in that order. The others keep the order of their declaration.
///
/// # Panics
/// If a key is declared twice, or is in `order` and not declared. Any test that uses the record shows that.
pub fn sort_fields(mut fields: Vec<Field>, order: &[&str]) -> Vec<Field> {
    for key in fields.iter().map(|field| field.key).chain(order.iter().copied()) {
        let declarations = fields.iter().filter(|field| field.key == key).count();
        assert_eq!(declarations, 1, "the key {key} must be declared exactly once");
    }
    fields.sort_by_key(|field| order.iter().position(|key| *key == field.key).unwrap_or(order.len()));
    fields
}

/// Declares a struct that implements [`Record`], `Serialize` and `Deserialize`.
///
/// ```text
/// record! {
///     pub struct IcmpSpec {
///         /// The help text
///         count as "icmp_count": u8 = 1 => Number(1, 50).at("count", "icmp.count");
///         ..tls: LazyBox<TlsOptions>;
///     }
///     key_order = KEY_ORDER;
/// }
/// ```
///
/// A field is `name: Type => Field`. Its key is its name, unless `as` gives another, and its default is that of its
/// type, unless `=` gives another. A group is `..name: Type`, where the type is a [`FieldSet`]. Keys are written in the
/// order of declaration, unless `key_order` lists them.
macro_rules! record {
    (
        $(#[$meta:meta])*
        pub struct $name:ident {
            $(
                $(#[doc = $help:literal])*
                $(..)? $member:ident $(as $key:literal)?: $type:ty $(= $default:expr)? $(=> $field:expr)?;
            )*
        }
        $(key_order = $order:expr;)?
    ) => {
        $(#[$meta])*
        #[derive(Debug, Clone, PartialEq, Eq)]
        pub struct $name {
            $($(#[doc = $help])* pub $member: $type,)*
        }

        #[allow(clippy::derivable_impls, reason = "it can be derived only if no member has its own default")]
        impl Default for $name {
            fn default() -> Self {
                Self { $($member: record!(@first $($default,)? Default::default()),)* }
            }
        }

        #[allow(unused_variables, reason = "a record may have no members")]
        impl $crate::model::options::FieldSet for $name {
            fn declared_fields() -> Vec<$crate::model::Field> {
                let members: Vec<Vec<$crate::model::Field>> = vec![$(record!(@if_field [$($field)?] {
                    vec![$crate::model::Field::named($($field)?, record!(@key $member $($key)?), concat!($($help),*))]
                } else {
                    <$type as $crate::model::options::FieldSet>::declared_fields()
                })),*];
                members.concat()
            }

            fn has_key(key: &str) -> bool {
                $(if record!(@has_key key, [$($field)?] $type, $member $($key)?) {
                    return true;
                })*
                false
            }

            fn collect_changed_keys(&self, keys: &mut Vec<&'static str>) {
                let defaults = <Self as $crate::model::Record>::defaults();
                $(record!(@if_field [$($field)?] {
                    if self.$member != defaults.$member {
                        keys.push(record!(@key $member $($key)?));
                    }
                } else {
                    $crate::model::options::FieldSet::collect_changed_keys(&self.$member, keys)
                });)*
            }

            fn read<'de, D: serde::Deserializer<'de>>(&mut self, key: &str, deserializer: D) -> Result<(), D::Error> {
                $(if record!(@has_key key, [$($field)?] $type, $member $($key)?) {
                    return record!(@if_field [$($field)?] {
                        serde::Deserialize::deserialize(deserializer).map(|value| self.$member = value)
                    } else {
                        $crate::model::options::FieldSet::read(&mut self.$member, key, deserializer)
                    });
                })*
                Err(serde::de::Error::custom("no such field"))
            }

            fn write<S: serde::Serializer>(&self, key: &str, serializer: S) -> Result<S::Ok, S::Error> {
                $(if record!(@has_key key, [$($field)?] $type, $member $($key)?) {
                    return record!(@if_field [$($field)?] {
                        serde::Serialize::serialize(&self.$member, serializer)
                    } else {
                        $crate::model::options::FieldSet::write(&self.$member, key, serializer)
                    });
                })*
                Err(serde::ser::Error::custom("no such field"))
            }
        }

        impl $crate::model::Record for $name {
            fn fields() -> &'static [$crate::model::Field] {
                static FIELDS: std::sync::LazyLock<Vec<$crate::model::Field>> = std::sync::LazyLock::new(|| {
                    let declared = <$name as $crate::model::options::FieldSet>::declared_fields();
                    $crate::model::options::sort_fields(declared, record!(@first $($order,)? &[]))
                });
                &FIELDS
            }

            fn defaults() -> &'static Self {
                static DEFAULTS: std::sync::LazyLock<$name> = std::sync::LazyLock::new($name::default);
                &DEFAULTS
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                $crate::model::options::serialize_record(self, serializer)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $crate::model::options::deserialize_record(deserializer)
            }
        }
    };

    // A member is a field if it has a `Field`, and a group if it has none.
    (@if_field [$field:expr] { $($if_field:tt)* } else { $($if_group:tt)* }) => { $($if_field)* };
    (@if_field [] { $($if_field:tt)* } else { $($if_group:tt)* }) => { $($if_group)* };

    (@has_key $wanted:ident, [$field:expr] $type:ty, $($key:tt)+) => { $wanted == record!(@key $($key)+) };
    (@has_key $wanted:ident, [] $type:ty, $member:ident) => {
        <$type as $crate::model::options::FieldSet>::has_key($wanted)
    };

    (@key $member:ident) => { stringify!($member) };
    (@key $member:ident $key:literal) => { $key };

    (@first $first:expr $(, $fallback:expr)?) => { $first };
}
pub(crate) use record;
