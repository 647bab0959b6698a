//! The OpenAPI schemas and validation rules of the specs, derived from the fields of each record.

use serde_json::{Value, json};

use super::{
    SECRET_LABEL,
    spec::{DURATION, MAX_NAME_LENGTH, secret_path},
};
use crate::model::{
    Alert, AlertKind, Check, CheckKind, Field, Page, Presence, Record, Secrecy, Shape, Silence, TargetForm,
    text::or_list,
};

const DURATION_PATTERN: &str = r"^([0-9]+(\.[0-9]+)?(ms|s|m|h|d|w))+$";
const PERCENT_PATTERN: &str = r"^[0-9]{1,2}(\.[0-9]+)? ?%?$";
const NAME_PATTERN: &str = r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";
const MAX_NAMESPACE_LENGTH: usize = 63;
const MAX_LABEL_KEY_LENGTH: usize = 317;
const MAX_LABEL_VALUE_LENGTH: usize = 63;

/// The schema of an `UptimeCheck`'s spec.
pub fn of_check() -> Value {
    let mut schema = of_fields(Check::fields());
    // The token is the only required option of `push`, and a check of a CronJob is given one.
    if let Some(push) = schema["properties"]["push"].as_object_mut() {
        push.remove("required");
    }
    let mut rules = vec![
        rule(
            "self.type == 'push' ? has(self.push) && !has(self.target) : has(self.target)",
            "a push check needs push.tokenSecretRef and no target; every other type needs a target",
        ),
        rule(
            "!has(self.push) || has(self.push.tokenSecretRef) || has(self.push.cronJob)",
            "a push check needs push.tokenSecretRef or push.cronJob",
        ),
        rule("!has(self.downWhen) || has(self.locations)", "downWhen needs locations"),
    ];
    rules.extend(target_rules());
    for (name, property) in schema["properties"].as_object().into_iter().flatten() {
        if property["properties"].is_object() {
            rules.extend(group_rule(name));
        }
    }
    schema["x-kubernetes-validations"] = rules.into();
    schema
}

/// The schema of an `UptimeAlert`'s spec.
pub fn of_alert() -> Value {
    let mut schema = of_fields(Alert::fields());
    schema["properties"]["namespaceSelector"] = namespace_selector();

    let channels: Vec<String> = AlertKind::WORDS.iter().map(|channel| format!("has(self.{channel})")).collect();
    let has_one_channel = format!("[{}].exists_one(set, set)", channels.join(", "));
    let message = format!("set exactly one channel: {}", or_list(AlertKind::WORDS));
    schema["x-kubernetes-validations"] = json!([rule(&has_one_channel, &message)]);
    schema
}

/// The schema of an `UptimeSilence`'s spec.
pub fn of_silence() -> Value {
    let mut schema = of_fields(Silence::fields());
    let help = "How long it lasts, from starts or else from when the resource was created. Instead of ends";
    add_property(&mut schema, DURATION, duration(), help, false);
    schema["x-kubernetes-validations"] = json!([
        rule(
            "(has(self.all) && self.all) != (has(self.checkRefs) || has(self.selector))",
            "set either all, or at least one of checkRefs and selector"
        ),
        rule("has(self.ends) || has(self.duration) || has(self.window)", "set ends, duration or window"),
        rule("!has(self.ends) || !has(self.duration)", "set only one of ends and duration"),
    ]);
    schema
}

/// The schema of an `UptimeStatusPage`'s spec.
pub fn of_page() -> Value {
    of_fields(Page::fields())
}

/// A CEL rule, with the message that the API server returns for a spec that breaks it.
fn rule(expression: &str, message: &str) -> Value {
    json!({ "rule": expression, "message": message })
}

/// The rules for the targets of all types of check. Types with the same condition share a rule.
fn target_rules() -> Vec<Value> {
    let condition_of = |kind: &CheckKind| target_condition(kind.target_form()?);
    let mut rules = Vec::new();
    for (condition, message) in CheckKind::VALUES.iter().filter_map(condition_of) {
        let kinds = CheckKind::VALUES.iter().filter(|kind| condition_of(kind) == Some((condition, message)));
        let kinds = kinds.map(|kind| format!("'{kind}'")).collect::<Vec<_>>().join(", ");
        let rule = rule(&format!("!(self.type in [{kinds}]) || !has(self.target) || {condition}"), message);
        if !rules.contains(&rule) {
            rules.push(rule);
        }
    }
    rules
}

/// A CEL condition that catches the usual mistakes in a target, with its message. The operator validates the rest.
fn target_condition(form: TargetForm) -> Option<(&'static str, &'static str)> {
    match form {
        TargetForm::HttpUrl => {
            Some(("self.target.matches('^(?i)https?://')", "an http target must start with http:// or https://"))
        }
        TargetForm::HostAndPort => Some(("self.target.matches('^[^/]+:[0-9]+$')", "the target must be host:port")),
        TargetForm::Host | TargetForm::DnsName => {
            Some(("!self.target.contains('/')", "the target must be a host, not a URL"))
        }
        TargetForm::WebsocketUrl => {
            Some(("self.target.matches('^(?i)wss?://')", "a websocket target must start with ws:// or wss://"))
        }
        TargetForm::AddressOrUrl | TargetForm::Database => None,
    }
}

/// The rule that limits a group of options, such as `http`, to the kinds of check that use it, unless all do.
fn group_rule(group: &str) -> Option<Value> {
    let is_member = |field: &&Field| field.path.split_once('.').is_some_and(|(parent, _)| parent == group);
    let mut kinds: Vec<&str> = Vec::new();
    for kind in Check::fields().iter().filter(is_member).flat_map(|field| field.kinds) {
        if !kinds.contains(kind) {
            kinds.push(kind);
        }
    }
    if kinds.is_empty() {
        return None;
    }
    let message = format!("{group} options need type: {}", or_list(&kinds));
    Some(rule(&format!("!has(self.{group}) || self.type in {kinds:?}"), &message))
}

fn namespace_selector() -> Value {
    let expression = json!({
        "type": "object",
        "required": ["key", "operator"],
        "properties": {
            "key": string(MAX_LABEL_KEY_LENGTH),
            "operator": { "type": "string", "enum": ["In", "NotIn", "Exists", "DoesNotExist"] },
            "values": array(256, string(MAX_LABEL_VALUE_LENGTH)),
        },
    });
    json!({
        "description": "Other namespaces whose checks may use this alert; {} selects all. \
                        Allowed only on alerts in the operator's own namespace",
        "type": "object",
        "properties": {
            "matchLabels": map(32, string(MAX_LABEL_VALUE_LENGTH)),
            "matchExpressions": array(32, expression),
        },
    })
}

/// The schema of an object that has a property for each field with a path.
fn of_fields(fields: &[Field]) -> Value {
    let mut schema = json!({ "type": "object" });
    for field in fields.iter().filter(|field| !field.path.is_empty()) {
        let is_required = field.presence == Presence::Required && (field.kinds.is_empty() || field.path.contains('.'));
        // A sensitive field may be inline or come from a Secret, so the schema requires neither. The operator checks.
        if field.secrecy != Secrecy::Secret {
            let is_required = is_required && field.secrecy == Secrecy::Public;
            add_property(&mut schema, field.path, of_field(field), field.help, is_required);
        }
        if field.secrecy != Secrecy::Public {
            let is_required = is_required && field.secrecy == Secrecy::Secret;
            let description = format!(
                "{}. Read from a Secret in this namespace that has the label {SECRET_LABEL}: \"true\"",
                field.help
            );
            add_property(&mut schema, &secret_path(field), of_secret_ref(field), &description, is_required);
        }
    }
    schema
}

/// The schema of a spec in the HTTP API, where credentials stand inline and references may have any name.
pub fn for_api(fields: &[Field]) -> Value {
    let mut schema = json!({ "type": "object" });
    for field in fields.iter().filter(|field| !field.path.is_empty()) {
        let name = json!({ "type": "string" });
        let property = match field.shape {
            Shape::Percent => json!({ "type": ["number", "string"] }),
            Shape::Statuses => json!({ "type": ["integer", "string"] }),
            Shape::Record(members) => for_api(members),
            Shape::Records(max_items, members) => array(max_items, for_api(members)),
            Shape::References(max_items) => {
                let properties = json!({ "name": name, "namespace": name });
                array(max_items, json!({ "type": "object", "required": ["name"], "properties": properties }))
            }
            _ => of_field(field),
        };
        let is_required = field.presence == Presence::Required && (field.kinds.is_empty() || field.path.contains('.'));
        add_property(&mut schema, field.path, property, field.help, is_required);
    }
    schema
}

/// Adds a property at `path`, which is its name after those of any groups, as in `http.oauth2.scopes`.
fn add_property(parent: &mut Value, path: &str, mut property: Value, description: &str, is_required: bool) {
    if let Some((name, rest)) = path.split_once('.') {
        let group = &mut parent["properties"][name];
        group["type"] = "object".into();
        group["description"] = format!("Options for {name}").into();
        return add_property(group, rest, property, description, is_required);
    }
    property["description"] = description.into();
    parent["properties"][path] = property;
    if is_required {
        match &mut parent["required"] {
            Value::Array(required) => required.push(path.into()),
            missing => *missing = json!([path]),
        }
    }
}

fn of_field(field: &Field) -> Value {
    let entry = string(4096);
    match field.shape {
        Shape::Switch if field.has_schema_default => json!({ "type": "boolean", "default": false }),
        Shape::Switch => json!({ "type": "boolean" }),
        Shape::Number(min, max) => json!({ "type": "integer", "minimum": min, "maximum": max }),
        // A schema cannot allow two types, so it names none. Each bound applies to the type that it is meant for.
        Shape::Percent => json!({
            "x-kubernetes-preserve-unknown-fields": true,
            "minimum": 1,
            "exclusiveMinimum": true,
            "maximum": 100,
            "exclusiveMaximum": true,
            "pattern": PERCENT_PATTERN,
        }),
        Shape::Duration(..) => duration(),
        Shape::Text(max_length) | Shape::Document(max_length) => string(max_length),
        Shape::Timestamp => json!({ "type": "string", "format": "date-time", "maxLength": 64 }),
        Shape::Choice(words) if field.allows_uppercase => {
            let both_cases: Vec<_> = words.iter().flat_map(|word| [word.to_string(), word.to_uppercase()]).collect();
            json!({ "type": "string", "enum": both_cases })
        }
        Shape::Choice(words) => json!({ "type": "string", "enum": words }),
        Shape::Kind(kinds) => json!({ "type": "string", "enum": Vec::from_iter(kinds.iter().map(|kind| kind.word)) }),
        Shape::Record(members) => of_fields(members),
        Shape::Records(max_items, members) => array(max_items, of_fields(members)),
        Shape::Statuses => json!({ "x-kubernetes-int-or-string": true, "maxLength": 256 }),
        Shape::Words(max_items) | Shape::Phrases(max_items) => array(max_items, entry),
        Shape::References(max_items) => array(max_items, resource_ref()),
        Shape::Map(max_entries) => map(max_entries, entry),
    }
}

/// The schema of the property that takes a field from a Secret. A map has one reference for each entry.
fn of_secret_ref(field: &Field) -> Value {
    let reference = json!({
        "type": "object",
        "required": ["name", "key"],
        "properties": {
            "name": resource_name(MAX_NAME_LENGTH),
            "key": { "type": "string", "minLength": 1, "maxLength": 253 },
        },
    });
    match field.shape {
        Shape::Map(max_entries) => map(max_entries, reference),
        _ => reference,
    }
}

fn resource_ref() -> Value {
    json!({
        "type": "object",
        "required": ["name"],
        "properties": { "name": resource_name(MAX_NAME_LENGTH), "namespace": resource_name(MAX_NAMESPACE_LENGTH) },
    })
}

fn resource_name(max_length: usize) -> Value {
    json!({ "type": "string", "pattern": NAME_PATTERN, "maxLength": max_length })
}

fn duration() -> Value {
    json!({ "type": "string", "pattern": DURATION_PATTERN, "maxLength": 32 })
}

fn string(max_length: usize) -> Value {
    json!({ "type": "string", "maxLength": max_length })
}

fn array(max_items: usize, items: Value) -> Value {
    json!({ "type": "array", "maxItems": max_items, "items": items })
}

fn map(max_entries: usize, values: Value) -> Value {
    json!({ "type": "object", "maxProperties": max_entries, "additionalProperties": values })
}
