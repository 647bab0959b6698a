//! Generates the OpenAPI document from the operations.

use schemars::{Schema, SchemaGenerator, generate::SchemaSettings, transform::RecursiveTransform};
use serde_json::{Map, Value, json};

use super::Operation;
use crate::web::response::HttpError;

const DESCRIPTION: &str = "The API of qu. Every voter serves it. Later releases may add fields and enum values.";

/// The generators of schemas. A field that may be left out of a request may still always be in a response.
struct Schemas {
    requests: SchemaGenerator,
    responses: SchemaGenerator,
}

pub fn document<S>(operations: &[Operation<S>]) -> Value {
    let settings = SchemaSettings::draft2020_12().with(|it| it.definitions_path = "/components/schemas".into());
    // serde's defaults are for reading what an older node wrote, and say nothing about a response.
    let without_defaults = RecursiveTransform(|schema: &mut Schema| drop(schema.remove("default")));
    let responses = settings.clone().for_serialize().with_transform(without_defaults).into_generator();
    let mut schemas = Schemas { requests: settings.into_generator(), responses };
    let mut paths = json!({ "/endpoints/{key}/external": { "post": external_endpoint() } });
    for operation in operations {
        paths[operation.path][operation.method.as_str().to_lowercase()] = describe(operation, &mut schemas);
    }
    let error = json_content(schemas.responses.subschema_for::<HttpError>());
    let mut definitions: Map<String, Value> = schemas.requests.take_definitions(true);
    // A spec is in both, and keeps the defaults that it has in a request.
    for (name, schema) in schemas.responses.take_definitions(true) {
        definitions.entry(name).or_insert(schema);
    }

    let bearer = |description: &str| json!({ "type": "http", "scheme": "bearer", "description": description });
    let mut document = json!({
        "openapi": "3.1.0",
        "info": { "title": "qu", "version": "1", "description": DESCRIPTION },
        "servers": [{ "url": "." }],
        "security": [{ "bearer": [] }, { "basic": [] }, {}],
        "paths": paths,
        "components": {
            "securitySchemes": {
                "bearer": bearer("A token from `qu token create`, a Kubernetes token, or to read, QUPTIME_HTTP_TOKEN."),
                "basic": { "type": "http", "scheme": "basic", "description": "Any user name, and such a token." },
                "pushToken": bearer("The token of a push check."),
            },
            "responses": { "error": { "description": "The request failed.", "content": error } },
            "schemas": definitions,
        },
    });
    reword_descriptions(&mut document);
    document
}

fn describe<S>(operation: &Operation<S>, schemas: &mut Schemas) -> Value {
    let names = operation.path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
    let in_path = names.map(|name| path_parameter(name, &format!("The name or the id of the {name}.")));
    let mut description = json!({
        "operationId": operation.id,
        "summary": operation.summary,
        "parameters": Vec::from_iter(in_path.chain(operation.parameters.clone())),
        "responses": { "default": { "$ref": "#/components/responses/error" } },
    });
    if let Some((schema_of, is_required)) = operation.body {
        let content = json_content(schema_of(&mut schemas.requests));
        description["requestBody"] = json!({ "required": is_required, "content": content });
    }
    for (status, schema_of) in &operation.responses {
        let response = &mut description["responses"][status.as_str()];
        response["description"] = status.canonical_reason().into();
        if let Some(schema_of) = schema_of {
            response["content"] = json_content(schema_of(&mut schemas.responses));
        }
        if operation.has_etag {
            response["headers"]["ETag"] = json!({ "description": "For `If-Match`.", "schema": { "type": "string" } });
        }
    }
    description
}

/// The one route for jobs that lies under `/api/v1`. Its responses are text.
fn external_endpoint() -> Value {
    let text = |name, description| json!({ "name": name, "in": "query", "description": description, "schema": { "type": "string" } });
    json!({
        "operationId": "reportExternalEndpoint",
        "summary": "Report the result of a push check, in the form that Gatus takes",
        "security": [{ "pushToken": [] }],
        "parameters": [
            path_parameter("key", "The check's slug or name."),
            { "name": "success", "in": "query", "required": true, "schema": { "type": "boolean" } },
            text("error", "The detail of a failure."),
            text("duration", "How long the run took, as in `1m30s`."),
        ],
        "responses": {
            "200": { "description": "The result is stored." },
            "400": { "description": "`success` is neither true nor false." },
            "401": { "description": "No push check has this token and this key." },
            "409": { "description": "Several push checks have this token and this key." },
            "503": { "description": "The result was not stored. Try again." },
        },
    })
}

fn path_parameter(name: &str, description: &str) -> Value {
    let schema = json!({ "type": "string", "minLength": 1 });
    json!({ "name": name, "in": "path", "required": true, "description": description, "schema": schema })
}

fn json_content(schema: impl serde::Serialize) -> Value {
    json!({ "application/json": { "schema": schema } })
}

/// The descriptions come from doc comments, which speak of Rust's `None`.
fn reword_descriptions(value: &mut Value) {
    match value {
        Value::String(text) if text.contains("`None`") => *text = text.replace("`None`", "`null`"),
        Value::Array(items) => items.iter_mut().for_each(reword_descriptions),
        Value::Object(members) => members.values_mut().for_each(reword_descriptions),
        _ => {}
    }
}
