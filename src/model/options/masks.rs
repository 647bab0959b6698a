//! Items with masks in place of their credentials, as the API and the web pages hand them out and take them back.

use serde_json::{Map, Value};

use super::{Field, Secrecy, Shape};
use crate::model::{FieldPath, Invalid, Item, invalid_field, redact, text::MASK};

/// A copy of `item` without its credentials.
pub fn masked<T: Item>(item: &T) -> T {
    let mut masked = item.clone();
    for (field, value) in item.written_fields() {
        // Only text is replaced, and with text, so this decodes.
        if masked.set(field, field.redact(value)).is_err() {
            return T::placeholder(item.id(), item.name());
        }
    }
    masked
}

/// Whether `item` has a mask in place of a credential, and so cannot be validated.
pub fn has_masks<T: Item>(item: &T) -> bool {
    let mut search = Unmasking::default();
    search.record(T::fields(), &mut to_json(item), &Value::Null, None);
    search.first_mask.is_some()
}

/// Replaces each mask in `item` with the credential that `stored` has in its place.
///
/// It refuses if the credential would then go somewhere else, or an editor could send it to a server of their own.
pub fn unmask<T: Item>(item: &mut T, stored: Option<&T>) -> Result<(), Invalid> {
    let mut value = to_json(item);
    let mut unmasking = Unmasking::default();
    unmasking.record(T::fields(), &mut value, &stored.map(to_json).unwrap_or_default(), None);
    let Some(mask) = unmasking.first_mask else { return Ok(()) };
    if let Some(unknown) = unmasking.first_unknown {
        return Err(invalid_field!("{field} has {MASK} in place of a credential; enter it in full", field = &unknown));
    }
    let kind_change = stored.filter(|stored| stored.kind_name() != item.kind_name()).map(|_| "type".into());
    if let Some(changed) = unmasking.first_change.or(kind_change) {
        return Err(invalid_field!(
            "enter {field} again, and any other credential: stored credentials are not kept when {changed} changes",
            field = &mask,
            changed = &changed
        ));
    }
    for field in T::fields() {
        if let Some(restored) = value.get_mut(field.key) {
            item.set(field, restored.take())?;
        }
    }
    Ok(())
}

fn to_json<T: Item>(item: &T) -> Value {
    item.written_fields().into_iter().map(|(field, value)| (field.key, value)).collect()
}

/// What a comparison of a record with its stored version has found.
#[derive(Default)]
struct Unmasking {
    first_mask: Option<FieldPath>,
    /// The first mask that stands for nothing stored.
    first_unknown: Option<FieldPath>,
    /// The first change of where the credentials go.
    first_change: Option<FieldPath>,
}

impl Unmasking {
    fn record(&mut self, fields: &'static [Field], record: &mut Value, stored: &Value, parent: Option<&FieldPath>) {
        for field in fields {
            let path = parent.map_or_else(|| field.key.into(), |parent| parent.key(field.key));
            let stored = &stored[field.key];
            if let Some(value) = record.get_mut(field.key) {
                self.value(field, value, stored, &path);
            }
            if destination(field, &record[field.key]) != destination(field, stored) {
                self.first_change.get_or_insert(path);
            }
        }
    }

    fn value(&mut self, field: &Field, value: &mut Value, stored: &Value, path: &FieldPath) {
        match (field.shape, value) {
            (Shape::Record(members), record) => self.record(members, record, stored, Some(path)),
            (Shape::Records(_, members), Value::Array(records)) => {
                for (index, record) in records.iter_mut().enumerate() {
                    self.record(members, record, &stored[index], Some(&path.index(index)));
                }
            }
            (_, Value::Object(entries)) => {
                for (name, entry) in entries {
                    self.value(field, entry, &stored[name], path);
                }
            }
            (_, Value::String(text)) => self.text(field, text, stored.as_str(), path),
            _ => {}
        }
    }

    fn text(&mut self, field: &Field, text: &mut String, stored: Option<&str>, path: &FieldPath) {
        let original = if field.secrecy != Secrecy::Public && text == MASK {
            stored
        } else if field.is_url && text.contains(MASK) {
            stored.filter(|url| redact(url) == *text)
        } else {
            return;
        };
        self.first_mask.get_or_insert_with(|| path.clone());
        match original {
            Some(original) => original.clone_into(text),
            None => _ = self.first_unknown.get_or_insert_with(|| path.clone()),
        }
    }
}

/// The part of a field's value that says where credentials go.
///
/// A proxy chooses the server by the Host header, and a flow sends a variable wherever it is used.
fn destination(field: &Field, value: &Value) -> Map<String, Value> {
    let uses_variable = |value: &Value| field.shape.members().is_empty() && value.to_string().contains("$(");
    match value {
        Value::Object(entries) if field.holds_headers() => {
            let entries = entries.clone().into_iter();
            entries.filter(|(name, value)| name.eq_ignore_ascii_case("host") || uses_variable(value)).collect()
        }
        _ if field.is_destination || uses_variable(value) => Map::from_iter([(String::new(), value.clone())]),
        _ => Map::new(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{
        fixtures::check,
        model::{Alert, Check, Record},
    };

    fn stored() -> Check {
        let steps = json!([{ "url": "/in?key=hunter2", "body": "hunter2" }]);
        let check = check("shop").with("target", "https://me:hunter2@shop.test/").with("steps", steps);
        check.with("headers", json!({ "X-Key": "hunter2" })).with("bearer_token", "hunter2")
    }

    fn edit(key: &str, value: Value) -> Result<Check, String> {
        let mut edited = masked(&stored()).with(key, value);
        unmask(&mut edited, Some(&stored())).map(|()| edited).map_err(|error| error.to_string())
    }

    #[test]
    fn a_header_that_is_no_credential_is_kept_when_the_target_changes() {
        let stored = check("shop").with("headers", json!({ "Accept": "text/html" }));
        let mut edited = masked(&stored).with("target", "https://other.test/");
        unmask(&mut edited, Some(&stored)).unwrap();
        assert_eq!(edited, stored.with("target", "https://other.test/"));
    }

    #[test]
    fn a_masked_item_has_no_credential_and_gets_them_back() {
        let masked = masked(&stored());
        assert!(!serde_json::to_string(&masked).unwrap().contains("hunter2"));
        assert!(has_masks(&masked) && !has_masks(&stored()));
        assert_eq!(edit("interval", json!("5s")), Ok(stored().with("interval", "5s")));
        assert_eq!(edit("bearer_token", json!("new")), Ok(stored().with("bearer_token", "new")));
    }

    #[test]
    fn credentials_do_not_follow_a_change_of_where_they_go() {
        let first_step = json!({ "url": "/in?key=***", "body": "***" });
        for (key, value) in [
            ("target", json!("https://other.test/")),
            ("proxy", json!("http://other.test")),
            ("resolvers", json!(["192.0.2.1"])),
            ("locations", json!(["mine"])),
            ("tls_verify", json!(false)),
            ("oauth2_token_url", json!("https://other.test/")),
            ("headers", json!({ "X-Key": "***", "host": "other.test" })),
            ("steps", json!([first_step, { "url": "https://other.test/" }])),
            ("steps", json!([{ "url": "/in?key=***", "body": "***", "headers": { "X-Copy": "$(password)" } }])),
            ("steps", json!([{ "url": "/in?key=***", "body": "$(password)" }])),
            ("steps", json!([{ "url": "/in?key=***", "body": "***", "capture": { "token": "$.token" } }])),
        ] {
            let error = edit(key, value).unwrap_err();
            assert!(error.contains(&format!("not kept when `{key}")), "{key}: {error}");
        }
    }

    #[test]
    fn a_mask_stands_only_for_the_credential_in_its_own_place() {
        for (key, value) in [
            ("target", json!("https://***@other.test/")),
            ("password", json!("***")),
            ("headers", json!({ "Other": "***" })),
        ] {
            assert!(edit(key, value).unwrap_err().starts_with(&format!("`{key}` has *** in place")), "{key}");
        }
        assert!(unmask(&mut masked(&stored()), None).is_err());
    }

    #[test]
    fn every_option_that_names_a_server_is_a_destination() {
        for field in Check::fields().iter().chain(Alert::fields()) {
            let words = ["url", "host", "port", "proxy", "resolver", "resolvers", "server"];
            let names_server = field.key.split('_').any(|word| words.contains(&word));
            assert!(field.is_destination || !names_server, "declare {} with .destination()", field.key);
        }
    }
}
