//! The cluster's status, its events and its audit log.

use std::sync::Arc;

use axum::{Json, http::Method};
use serde_json::json;

use super::{JsonResult, Operation};
use crate::{
    engine::audit::{AuditEntry, AuditFilter},
    model::ClusterEvent,
    protocol::status::ClusterStatus,
    web::{Service, caller::Caller, listing::Query},
};

pub fn operations<S: Service>() -> Vec<Operation<S>> {
    vec![
        Operation::new(Method::GET, "/cluster", async |caller: Caller<S>| Json(caller.cluster().await))
            .named("getCluster", "Get the status of the cluster, as this node sees it")
            .returns::<ClusterStatus>(),
        Operation::new(Method::GET, "/cluster/events", async |caller: Caller<S>| caller.events().map(Json))
            .named("listEvents", "List the last 200 changes of master and membership, newest first")
            .returns::<Vec<ClusterEvent>>(),
        Operation::new(Method::GET, "/audit", audit)
            .named("listAudit", "List who changed what, newest first")
            .text_query("name", "Return only the entries about the item of this name.")
            .query("before", "Return only entries with a lower id.", json!({ "type": "integer", "minimum": 0 }))
            .with_limit()
            .returns::<Vec<AuditEntry>>(),
    ]
}

async fn audit<S: Service>(caller: Caller<S>, query: Query) -> JsonResult<Vec<Arc<AuditEntry>>> {
    let name = query.get("name").map(String::from);
    caller.audit(&AuditFilter { name, before: query.parsed("before")?, limit: query.limit()? }).map(Json)
}
