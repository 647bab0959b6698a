//! Helpers for reading the untyped JSON of Kubernetes objects. A field that is missing or of another type is empty.

use serde_json::Value;

pub fn items(list: &Value) -> &[Value] {
    list.as_array().map(Vec::as_slice).unwrap_or_default()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn port(value: &Value) -> Option<u16> {
    value.as_u64()?.try_into().ok()
}
