//! `/edit-check`, `/edit-alert`, `/edit-silence` and `/edit-page`: adding an item or, with `?name=`,
//! changing or removing one.

use askama::Template;
use axum::{http::StatusCode, response::IntoResponse};
use jiff::Timestamp;

use super::{
    Layout, PageResult, done,
    form::{Control, Inputs, Texts},
    form_item::{FormItem, Outcome},
    page,
};
use crate::{
    model::{options::KindInfo, yaml},
    protocol::control::Versioned,
    resources::{to_manifest, to_spec},
    web::{
        Service,
        caller::{Caller, Precondition, SaveError},
        format,
        limits::ReadBody,
        listing::Query,
        response::HttpError,
    },
};

/// The names of the controls that are not options.
const ACTION: &str = "_action";
const REVISION: &str = "_revision";

#[derive(Template)]
#[template(path = "edit.html")]
struct EditPage<'a> {
    layout: Layout,
    noun: &'static str,
    /// The name under which the item is stored. `None` for a new one.
    stored_name: Option<&'a str>,
    revision: &'a str,
    kind: &'static str,
    kinds: &'static [KindInfo],
    inputs: Inputs,
    /// The label of the button that tries it without saving, if there is one.
    try_label: Option<&'static str>,
    /// For a new push check, the URL that its job will call.
    job_url: Option<String>,
    outcome: Outcome,
}

/// An item that the caller may see but not change.
#[derive(Template)]
#[template(path = "read_only.html")]
struct ReadOnlyPage<'a> {
    layout: Layout,
    name: &'a str,
    why: String,
    yaml: String,
    is_manifest: bool,
}

pub async fn show<S: Service, T: FormItem>(caller: Caller<S>, layout: Layout, query: Query) -> PageResult {
    let layout = Layout { is_live: false, ..layout };
    let Some(name) = query.get("name") else {
        caller.require(T::ROLE)?;
        let mut item = T::new_of_kind(query.get("type")).map_err(HttpError::bad_request)?;
        let mut texts = Texts::of(&item);
        item.suggest(&mut texts, &caller.scope(T::ROLE).name_prefix(), &query);
        texts.apply_to(&mut item, Timestamp::now()).map_err(HttpError::bad_request)?;
        return form_page(&caller, layout, &item, None, &texts, Ok(Outcome::None)).await;
    };
    let Versioned { version, value: item } = caller.item::<T>(name)?;
    if let Err(HttpError { message: why, .. }) = caller.require_changeable::<T>(item.id()) {
        let manifest = to_manifest(&item);
        let yaml = yaml::render_plain(manifest.as_ref().unwrap_or(&to_spec(&item)));
        return page(&ReadOnlyPage { layout, name: item.name(), why, yaml, is_manifest: manifest.is_some() });
    }
    let mut texts = Texts::of(&item);
    texts.set(REVISION, version.to_string());
    form_page(&caller, layout, &item, Some(item.name()), &texts, Ok(Outcome::None)).await
}

pub async fn submit<S: Service, T: FormItem>(
    caller: Caller<S>,
    layout: Layout,
    query: Query,
    ReadBody(body): ReadBody,
) -> PageResult {
    caller.require(T::ROLE)?;
    let mut texts = Texts::parse(&body);
    T::read_own_controls(&mut texts);
    let (mut item, stored_name, expected) = match query.get("name") {
        Some(name) => {
            let stored: T = caller.item(name)?.value;
            let expected = texts.get(REVISION).parse().map_or(Precondition::Present, Precondition::Revision);
            (stored.clone(), Some(stored.name().to_owned()), expected)
        }
        None => (T::new_of_kind(query.get("type")).map_err(HttpError::bad_request)?, None, Precondition::Absent),
    };
    if texts.get(ACTION) == "remove" {
        caller.remove::<T>(item.id(), expected).await?;
        let advice = item.advice_after_removal(&caller).unwrap_or_default();
        return done(T::LIST_PATH, format!("The {} {} is removed. {advice}", T::NOUN, item.name()).trim_end());
    }

    if texts.get(ACTION) == "extend" {
        return form_page(&caller, layout, &item, stored_name.as_deref(), &texts, Ok(Outcome::None)).await;
    }
    if let action @ ("disable" | "enable") = texts.get(ACTION) {
        let disabled = if action == "disable" { "true" } else { "" };
        texts = Texts::of(&item);
        texts.set("disabled", disabled);
    }

    let before = item.clone();
    let applied = texts.apply_to(&mut item, Timestamp::now()).map_err(SaveError::Invalid);
    let name = stored_name.as_deref().unwrap_or(item.name());
    let mut result = match applied {
        Err(error) => Err(error),
        Ok(()) if texts.get(ACTION) == "try" => item.clone().try_out(&caller, name, expected).await,
        Ok(()) => match caller.save(item.clone(), name, expected).await {
            Ok(saved) => {
                let advice = item.advice_after_saving(&before, &caller).unwrap_or_default();
                let notice = format!("The {} {} is saved. {advice}", T::NOUN, saved.name);
                return done(&T::path_after_saving(&saved.name), notice.trim_end());
            }
            Err(error) => Err(error),
        },
    };
    if let Err(SaveError::Other(error)) = &mut result
        && error.status == StatusCode::PRECONDITION_FAILED
        && let Some(name) = &stored_name
    {
        texts.set(REVISION, caller.item::<T>(name)?.version.to_string());
        error.message =
            format!("someone else has changed this {} meanwhile; saving again replaces their change", T::NOUN);
    }
    form_page(&caller, layout, &item, stored_name.as_deref(), &texts, result).await
}

/// The form with `texts` in it, so that nothing that was typed is lost.
async fn form_page<T: FormItem>(
    caller: &Caller<impl Service>,
    layout: Layout,
    item: &T,
    stored_name: Option<&str>,
    texts: &Texts,
    result: Result<Outcome, SaveError>,
) -> PageResult {
    let (status, outcome, invalid) = match result {
        Ok(outcome) => (StatusCode::OK, outcome, None),
        Err(SaveError::Other(error)) => (error.status, Outcome::Failed(error.message), None),
        Err(SaveError::Invalid(invalid)) => {
            (StatusCode::BAD_REQUEST, Outcome::Failed(T::describe_error(invalid.clone())), Some(invalid))
        }
    };
    let alerts = caller.alerts().await?.into_iter().filter(|alert| alert.kind.notifies());
    let alerts: Vec<String> = alerts.map(|alert| alert.name).collect();
    let mut inputs = Inputs::of(item, texts, &alerts, invalid.as_ref());
    item.adapt_inputs(&mut inputs, caller, invalid.as_ref());
    let base = caller.options().external_url.as_ref().map_or("", |url| url.as_str().trim_end_matches('/'));
    let form = EditPage {
        layout,
        noun: T::NOUN,
        stored_name,
        revision: texts.get(REVISION),
        kind: item.kind_name(),
        kinds: T::KINDS,
        inputs,
        try_label: item.try_label(),
        job_url: item.job_path().filter(|_| stored_name.is_none()).map(|path| format!("{base}{path}")),
        outcome,
    };
    Ok((status, page(&form)?).into_response())
}
