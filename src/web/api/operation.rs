//! The declaration of one method on one path: its handler, and its description for OpenAPI.

use std::sync::Arc;

use axum::{
    handler::Handler,
    http::{Method, StatusCode},
    routing::{MethodFilter, MethodRouter, on},
};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Value, json};

use crate::web::{App, Service};

/// A function that makes the schema of a body, and adds its referenced schemas to the generator.
pub type SchemaOf = fn(&mut SchemaGenerator) -> Schema;

/// Start with [`Operation::new`], and add the rest by method. Parameters of the path need no declaration.
pub struct Operation<S> {
    pub method: Method,
    /// Below `/api/v1`.
    pub path: &'static str,
    pub id: String,
    pub summary: String,
    pub handler: MethodRouter<Arc<App<S>>>,
    pub parameters: Vec<Value>,
    /// The request's body, and whether it is required.
    pub body: Option<(SchemaOf, bool)>,
    /// The responses that are no errors.
    pub responses: Vec<(StatusCode, Option<SchemaOf>)>,
    pub has_etag: bool,
}

impl<S: Service> Operation<S> {
    pub fn new<T: 'static>(method: Method, path: &'static str, handler: impl Handler<T, Arc<App<S>>>) -> Self {
        let filter = MethodFilter::try_from(method.clone()).expect("only standard methods are declared");
        Self {
            method,
            path,
            id: String::new(),
            summary: String::new(),
            handler: on(filter, handler),
            parameters: Vec::new(),
            body: None,
            responses: Vec::new(),
            has_etag: false,
        }
    }

    /// Sets the id, from which clients make the name of a function, and the summary.
    pub fn named(self, id: impl Into<String>, summary: impl Into<String>) -> Self {
        Self { id: id.into(), summary: summary.into(), ..self }
    }

    pub fn query(self, name: &str, description: &str, schema: Value) -> Self {
        self.parameter("query", name, description, schema)
    }

    pub fn text_query(self, name: &str, description: &str) -> Self {
        self.query(name, description, json!({ "type": "string" }))
    }

    pub fn header(self, name: &str, description: &str) -> Self {
        self.parameter("header", name, description, json!({ "type": "string" }))
    }

    pub fn body<T: JsonSchema>(self) -> Self {
        Self { body: Some((SchemaGenerator::subschema_for::<T>, true)), ..self }
    }

    pub fn optional_body<T: JsonSchema>(self) -> Self {
        Self { body: Some((SchemaGenerator::subschema_for::<T>, false)), ..self }
    }

    pub fn returns<T: JsonSchema>(self) -> Self {
        self.returns_with::<T>(StatusCode::OK)
    }

    pub fn returns_with<T: JsonSchema>(mut self, status: StatusCode) -> Self {
        self.responses.push((status, Some(SchemaGenerator::subschema_for::<T>)));
        self
    }

    pub fn returns_nothing(mut self) -> Self {
        self.responses.push((StatusCode::NO_CONTENT, None));
        self
    }

    pub fn with_etag(self) -> Self {
        Self { has_etag: true, ..self }
    }

    fn parameter(mut self, place: &str, name: &str, description: &str, schema: Value) -> Self {
        self.parameters.push(json!({ "name": name, "in": place, "description": description, "schema": schema }));
        self
    }
}
