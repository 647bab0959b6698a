//! The status pages, and their announcements.

use axum::{
    Json,
    http::{Method, StatusCode},
};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

use super::{
    JsonResult, Operation,
    extract::Name,
    items::{Etag, Spec, spec_and_etag, writes},
};
use crate::{
    engine::state::Refusal,
    model::{Announcement, AnnouncementChanges, NewAnnouncement, Page, Role, UpdateTarget},
    protocol::status::PageStatus,
    web::{Service, caller::Caller, limits::ReadBody, listing::Query, response::HttpError},
};

/// A page, and how it is configured.
#[derive(Serialize, JsonSchema)]
struct PageDetails {
    #[serde(flatten)]
    status: PageStatus,
    spec: Spec<Page>,
}

pub fn operations<S: Service>() -> Vec<Operation<S>> {
    let mut operations = vec![
        Operation::new(Method::GET, "/pages", async |caller: Caller<S>| caller.pages().map(Json))
            .named("listStatusPages", "List the status pages")
            .returns::<Vec<PageStatus>>(),
        Operation::new(Method::GET, "/pages/{page}", page)
            .named("getStatusPage", "Get a status page")
            .returns::<PageDetails>()
            .with_etag(),
        Operation::new(Method::GET, "/announcements", async |caller: Caller<S>| caller.announcements().map(Json))
            .named("listAnnouncements", "List the announcements of all status pages, oldest first")
            .returns::<Vec<Announcement>>(),
        Operation::new(Method::POST, "/announcements", announce)
            .named("announce", "Post a notice or an incident on a status page")
            .body::<NewAnnouncement>()
            .returns_with::<Announcement>(StatusCode::CREATED),
        Operation::new(Method::GET, "/announcements/{announcement}", announcement)
            .named("getAnnouncement", "Get an announcement with its updates")
            .returns::<Announcement>(),
        Operation::new(Method::POST, "/announcements/{announcement}/updates", add_update)
            .named("addUpdate", "Post an update of an incident")
            .body::<AnnouncementChanges>()
            .returns::<Announcement>(),
        Operation::new(Method::PATCH, "/announcements/{announcement}", edit)
            .named("editAnnouncement", "Correct an announcement, or one of its updates")
            .query(
                "update",
                "Which update, counting from 1. Without it, the last.",
                json!({ "type": "integer", "minimum": 1 }),
            )
            .body::<AnnouncementChanges>()
            .returns::<Announcement>(),
        Operation::new(Method::DELETE, "/announcements/{announcement}", remove)
            .named("deleteAnnouncement", "Remove an announcement from the page, the archive and the feed")
            .returns_nothing(),
    ];
    operations.extend(writes::<S, Page>("/pages/{page}"));
    operations
}

async fn page<S: Service>(caller: Caller<S>, Name(name): Name) -> Result<(Etag, Json<PageDetails>), HttpError> {
    let item = caller.item::<Page>(&name)?;
    let (spec, etag) = spec_and_etag(&item);
    let status = caller.pages()?.into_iter().find(|status| status.id == item.value.id);
    Ok((etag, Json(PageDetails { status: status.ok_or_else(|| Refusal::not_found::<Page>(&name))?, spec })))
}

async fn announcement<S: Service>(caller: Caller<S>, Name(id): Name) -> JsonResult<Announcement> {
    caller.announcement(&id).map(Json)
}

async fn announce<S: Service>(
    caller: Caller<S>,
    body: ReadBody,
) -> Result<(StatusCode, Json<Announcement>), HttpError> {
    caller.require(Role::Responder)?;
    Ok((StatusCode::CREATED, Json(caller.announce(body.json()?).await?)))
}

async fn add_update<S: Service>(caller: Caller<S>, Name(id): Name, body: ReadBody) -> JsonResult<Announcement> {
    caller.require(Role::Responder)?;
    caller.change_announcement(&id, UpdateTarget::New, body.json()?).await.map(Json)
}

async fn edit<S: Service>(caller: Caller<S>, Name(id): Name, query: Query, body: ReadBody) -> JsonResult<Announcement> {
    caller.require(Role::Responder)?;
    let target = query.parsed("update")?.map_or(UpdateTarget::Last, UpdateTarget::Number);
    caller.change_announcement(&id, target, body.json()?).await.map(Json)
}

async fn remove<S: Service>(caller: Caller<S>, Name(id): Name) -> Result<StatusCode, HttpError> {
    caller.remove_announcement(&id).await.map(|()| StatusCode::NO_CONTENT)
}
