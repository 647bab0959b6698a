//! The JSON schemas of types that cannot derive one, for the description of the API.

/// Implements `JsonSchema` with a schema that is written out wherever the type is used.
macro_rules! inline_schema {
    ($type:ty, $schema:tt) => {
        impl schemars::JsonSchema for $type {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($schema)
            }
        }
    };
}
pub(crate) use inline_schema;

/// Stands for a `Timestamp` in `#[schemars(with)]`, since schemars does not know this release of jiff.
pub enum TimestampSchema {}
inline_schema!(TimestampSchema, { "type": "string", "format": "date-time" });
inline_schema!(super::Objective, { "type": "number" });
inline_schema!(super::Manager, { "type": "string" });
