//! `/edit-announcement`: posting on the status page `?page=` or, with `?id=`, updating, editing or removing a post.

use std::str::FromStr;

use askama::Template;
use axum::{http::StatusCode, response::IntoResponse};

use super::{Layout, PageResult, done, form::Texts, page};
use crate::{
    model::{Announcement, AnnouncementChanges, Impact, Invalid, NewAnnouncement, Role, UpdateStatus, UpdateTarget},
    web::{Service, caller::Caller, format, limits::ReadBody, listing::Query, response::HttpError},
};

/// With more components than this, a form has a text area instead of checkboxes.
const MAX_CHECKBOXES: usize = 60;
/// The values of `action`, apart from the number of an update to edit.
const POST: &str = "post";
const UPDATE: &str = "update";
const EDIT_NOTICE: &str = "edit";
const REMOVE: &str = "remove";

#[derive(Template)]
#[template(path = "announcement.html")]
struct AnnouncementPage {
    layout: Layout,
    heading: String,
    is_stored: bool,
    /// The first is the one that most visits are for.
    forms: Vec<Form>,
    components: Vec<String>,
    /// The action that has failed, and why.
    failure: Option<(String, String)>,
}

/// One form of the page, as the texts of its controls.
#[derive(Clone, Default)]
struct Form {
    action: String,
    legend: String,
    title: String,
    status: String,
    impact: String,
    text: String,
    components: Vec<String>,
    duration: String,
}

impl Form {
    fn typed(texts: &Texts) -> Self {
        let text = |name| texts.get(name).trim().to_owned();
        let lines = texts.get("components").lines().map(str::trim).filter(|line| !line.is_empty());
        Self {
            action: text("action"),
            legend: String::new(),
            title: text("title"),
            status: text("status"),
            impact: text("impact"),
            text: text("text"),
            components: lines.map(String::from).collect(),
            duration: text("duration"),
        }
    }

    /// A form for a new update, and one to edit each that there is, newest first.
    fn all_of(stored: &Announcement) -> Vec<Self> {
        let common = Self { title: stored.title.clone(), ..Self::default() };
        let edits = stored.updates.iter().zip(1..).map(|(update, number): (_, usize)| Self {
            action: number.to_string(),
            legend: format!("Edit update {number} ({})", update.status),
            status: update.status.to_string(),
            impact: stored.impact.to_string(),
            text: update.text.clone(),
            components: update.components.clone(),
            ..common.clone()
        });
        let mut forms = Vec::from_iter(edits);
        let Some(last) = forms.last().cloned() else {
            return vec![Self {
                action: EDIT_NOTICE.into(),
                legend: "Save".into(),
                text: stored.text.clone(),
                ..common
            }];
        };
        forms.push(Self { action: UPDATE.into(), legend: "Post the update".into(), text: String::new(), ..last });
        forms.reverse();
        forms
    }

    fn changes(&self) -> Result<AnnouncementChanges, Invalid> {
        let (status, impact) = (optional::<UpdateStatus>(&self.status)?, optional::<Impact>(&self.impact)?);
        // An empty list of components must not turn a notice into an incident.
        let components = Some(self.components.clone()).filter(|names| status.is_some() || !names.is_empty());
        let (title, text) = (Some(self.title.clone()), Some(self.text.clone()));
        Ok(AnnouncementChanges { title, impact, status, text, components })
    }

    /// The components to offer: those of the page, and any others that it names.
    fn choices<'a>(&'a self, of_page: &'a [String]) -> Vec<(&'a String, bool)> {
        let others = self.components.iter().filter(|name| !of_page.contains(name));
        of_page.iter().chain(others).map(|name| (name, self.components.contains(name))).collect()
    }
}

impl AnnouncementPage {
    fn has_failed(&self, form: &Form) -> bool {
        self.failure.as_ref().is_some_and(|(action, _)| *action == form.action)
    }
}

pub async fn show<S: Service>(caller: Caller<S>, layout: Layout, query: Query) -> PageResult {
    page(&forms_page(&caller, layout, &query)?)
}

pub async fn submit<S: Service>(
    caller: Caller<S>,
    layout: Layout,
    query: Query,
    ReadBody(body): ReadBody,
) -> PageResult {
    let mut shown = forms_page(&caller, layout, &query)?;
    let typed = Form::typed(&Texts::parse(&body));
    let error = match carry_out(&caller, &query, &typed).await {
        Ok(notice) => return done("status-pages", notice),
        Err(error) => error,
    };
    // The form is shown again with what was typed.
    shown.failure = Some((typed.action.clone(), error.message));
    if let Some(form) = shown.forms.iter_mut().find(|form| form.action == typed.action) {
        *form = Form { legend: form.legend.clone(), ..typed };
    }
    Ok((error.status, page(&shown)?).into_response())
}

fn forms_page(caller: &Caller<impl Service>, layout: Layout, query: &Query) -> Result<AnnouncementPage, HttpError> {
    caller.require(Role::Responder)?;
    let layout = Layout { is_live: false, ..layout };
    let Some(id) = query.get("id") else {
        let page = caller.page_for_announcements(query.text("page"))?;
        let forms = vec![Form { action: POST.into(), legend: "Post".into(), ..Form::default() }];
        let heading = format!("Announce on {}", page.title);
        return Ok(AnnouncementPage {
            layout,
            heading,
            is_stored: false,
            forms,
            components: page.components,
            failure: None,
        });
    };
    let stored = caller.announcement(id)?;
    let components = match caller.page_for_announcements(&stored.page) {
        // The announcement of a removed page can still be removed.
        Err(HttpError { status: StatusCode::NOT_FOUND, .. }) => Vec::new(),
        page => page?.components,
    };
    let forms = Form::all_of(&stored);
    Ok(AnnouncementPage { layout, heading: stored.title, is_stored: true, forms, components, failure: None })
}

/// Returns what to tell the user.
async fn carry_out(caller: &Caller<impl Service>, query: &Query, form: &Form) -> Result<&'static str, HttpError> {
    let id = query.text("id");
    let changes = form.changes().map_err(HttpError::bad_request)?;
    let target = match form.action.as_str() {
        REMOVE => return caller.remove_announcement(id).await.map(|()| "The announcement is removed."),
        POST => {
            let new = NewAnnouncement {
                title: form.title.clone(),
                page: query.text("page").into(),
                duration: optional(&form.duration).map_err(HttpError::bad_request)?,
                text: form.text.clone(),
                status: changes.status,
                impact: changes.impact,
                components: form.components.clone(),
            };
            return caller.announce(new).await.map(|_| "The announcement is posted.");
        }
        UPDATE => UpdateTarget::New,
        number => number.parse().map_or(UpdateTarget::Last, UpdateTarget::Number),
    };
    caller.change_announcement(id, target, changes).await.map(|_| "The announcement is updated.")
}

fn optional<T: FromStr<Err = Invalid>>(text: &str) -> Result<Option<T>, Invalid> {
    Some(text).filter(|text| !text.is_empty()).map(str::parse).transpose()
}
