//! The schema of a spec, which follows from the fields of its record. Pure.

use serde_json::{Value, json};

use super::spec::secret_path;
use crate::model::{Alert, AlertKind, Check, Field, Presence, Record, Secrecy, Shape, Silence, text::or_list};

const DURATION: &str = r"^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$";
const NAME: &str = r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";

pub fn of_check() -> Value {
    let mut rules = vec![
        rule(
            "self.type == 'push' ? has(self.push) && !has(self.target) : has(self.target)",
            "push needs push.tokenSecretRef, and every other type a target",
        ),
        rule("!has(self.downWhen) || has(self.locations)", "downWhen needs locations"),
    ];
    for (kinds, test, message) in [
        ("'http'", "self.target.matches('^(?i)https?://')", "an http target starts with http:// or https://"),
        ("'tcp', 'grpc'", "self.target.matches('^[^/]+:[0-9]+$')", "the target is host:port"),
        ("'icmp', 'dns'", "!self.target.contains('/')", "the target is a host alone"),
    ] {
        rules.push(rule(&format!("!(self.type in [{kinds}]) || !has(self.target) || {test}"), message));
    }
    let mut schema = of_record::<Check>();
    let groups = schema["properties"].as_object().into_iter().flatten().filter(|(_, it)| it["properties"].is_object());
    for (group, _) in groups {
        let members =
            Check::fields().iter().filter(|field| field.path.split_once('.').is_some_and(|(its, _)| its == group));
        let mut kinds: Vec<&str> = Vec::new();
        members
            .flat_map(|field| field.kinds)
            .for_each(|kind| kinds.extend(Some(*kind).filter(|kind| !kinds.contains(kind))));
        if !kinds.is_empty() {
            let message = format!("{group} options need type: {}", or_list(&kinds));
            rules.push(rule(&format!("!has(self.{group}) || self.type in {kinds:?}"), &message));
        }
    }
    schema["x-kubernetes-validations"] = rules.into();
    schema
}

pub fn of_alert() -> Value {
    let text = |most: usize| json!({ "type": "string", "maxLength": most });
    let requirement = json!({ "type": "object", "required": ["key", "operator"], "properties": {
        "key": text(317),
        "operator": { "type": "string", "enum": ["In", "NotIn", "Exists", "DoesNotExist"] },
        "values": { "type": "array", "maxItems": 256, "items": text(63) },
    } });
    let mut schema = of_record::<Alert>();
    schema["properties"]["namespaceSelector"] = json!({
        "description": "The other namespaces that it serves; {} for all. Only for an alert in the operator's own namespace",
        "type": "object",
        "properties": {
            "matchLabels": { "type": "object", "maxProperties": 32, "additionalProperties": text(63) },
            "matchExpressions": { "type": "array", "maxItems": 32, "items": requirement },
        },
    });
    let present: Vec<String> = AlertKind::WORDS.iter().map(|channel| format!("has(self.{channel})")).collect();
    let message = format!("set exactly one channel: {}", or_list(AlertKind::WORDS));
    schema["x-kubernetes-validations"] =
        json!([rule(&format!("[{}].exists_one(set, set)", present.join(", ")), &message)]);
    schema
}

pub fn of_silence() -> Value {
    let mut schema = of_record::<Silence>();
    schema["x-kubernetes-validations"] = json!([
        rule(
            "(has(self.all) && self.all) != (has(self.checkRefs) || has(self.selector))",
            "set checkRefs, selector or both, or else all"
        ),
        rule("has(self.ends) || has(self.window)", "set ends, or a window"),
    ]);
    schema
}

fn rule(rule: &str, message: &str) -> Value {
    json!({ "rule": rule, "message": message })
}

pub fn of_record<T: Record>() -> Value {
    of_fields(T::fields())
}

fn of_fields(fields: &[Field]) -> Value {
    let mut schema = json!({ "type": "object" });
    for field in fields.iter().filter(|field| !field.path.is_empty()) {
        let is_required = field.presence == Presence::Required && (field.kinds.is_empty() || field.path.contains('.'));
        if field.secrecy != Secrecy::Secret {
            // One that may come from a Secret instead is the operator's to insist on.
            place(
                &mut schema,
                field.path,
                of_field(field),
                field.help,
                is_required && field.secrecy == Secrecy::Public,
            );
        }
        if field.secrecy != Secrecy::Public {
            let reference = json!({ "type": "object", "required": ["name", "key"], "properties": {
                "name": name(253),
                "key": { "type": "string", "minLength": 1, "maxLength": 253 },
            } });
            let reference = match field.shape {
                Shape::Map(most) => {
                    json!({ "type": "object", "maxProperties": most, "additionalProperties": reference })
                }
                _ => reference,
            };
            let help =
                format!("{}. From a Secret of this namespace with the label quptime.io/secret: \"true\"", field.help);
            place(&mut schema, &secret_path(field), reference, &help, is_required && field.secrecy == Secrecy::Secret);
        }
    }
    schema
}

fn place(schema: &mut Value, path: &str, mut property: Value, help: &str, is_required: bool) {
    let (parent, name) = match path.split_once('.') {
        None => (schema, path),
        Some((group, name)) => {
            let parent = &mut schema["properties"][group];
            (parent["type"], parent["description"]) = ("object".into(), format!("Options for {group}").into());
            (parent, name)
        }
    };
    property["description"] = help.into();
    parent["properties"][name] = property;
    if is_required {
        parent["required"] =
            parent["required"].as_array().into_iter().flatten().cloned().chain([name.into()]).collect();
    }
}

fn name(most: usize) -> Value {
    json!({ "type": "string", "pattern": NAME, "maxLength": most })
}

fn of_field(field: &Field) -> Value {
    let entry = json!({ "type": "string", "maxLength": 4096 });
    match field.shape {
        Shape::Switch if field.has_schema_default => json!({ "type": "boolean", "default": false }),
        Shape::Switch => json!({ "type": "boolean" }),
        Shape::Number(least, most) => json!({ "type": "integer", "minimum": least, "maximum": most }),
        Shape::Duration(..) => json!({ "type": "string", "pattern": DURATION, "maxLength": 32 }),
        Shape::Text(most) | Shape::Document(most) => json!({ "type": "string", "maxLength": most }),
        Shape::Timestamp => json!({ "type": "string", "format": "date-time", "maxLength": 64 }),
        Shape::Choice(words) if field.allows_uppercase => {
            let both = words.iter().flat_map(|word| [word.to_string(), word.to_uppercase()]);
            json!({ "type": "string", "enum": both.collect::<Vec<_>>() })
        }
        Shape::Choice(words) => json!({ "type": "string", "enum": words }),
        Shape::Kind(kinds) => json!({ "type": "string", "enum": Vec::from_iter(kinds.iter().map(|kind| kind.word)) }),
        Shape::Record(members) => of_fields(members),
        Shape::Records(most, members) => json!({ "type": "array", "maxItems": most, "items": of_fields(members) }),
        Shape::Statuses => json!({ "x-kubernetes-int-or-string": true, "maxLength": 256 }),
        Shape::Words(most) | Shape::Phrases(most) => json!({ "type": "array", "maxItems": most, "items": entry }),
        Shape::References(most) => json!({ "type": "array", "maxItems": most, "items": {
            "type": "object", "required": ["name"], "properties": { "name": name(253), "namespace": name(63) },
        } }),
        Shape::Map(most) => json!({ "type": "object", "maxProperties": most, "additionalProperties": entry }),
    }
}
