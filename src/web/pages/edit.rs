//! `/edit-check`, `/edit-alert`, `/edit-silence` and `/edit-page`: adding an item or, with `?name=`, changing or removing one.

use askama::Template;
use axum::{http::StatusCode, response::IntoResponse};
use jiff::Timestamp;

use super::{
    Layout, PageResult, check_path, done,
    form::{Control, Inputs, Texts},
    page,
};
use crate::{
    engine::{editing::Editable, verdict::NodeResult},
    model::{
        Alert, AlertKind, Check, CheckKind, Invalid, Page, Silence, namespace_of, options::KindInfo,
        text::abbreviated_list, yaml,
    },
    os::random,
    protocol::control::Versioned,
    resources::{ApiSpec, to_manifest, to_spec},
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

/// What the last press of a button has led to.
pub enum Outcome {
    None,
    Failed(String),
    Probed(Box<NodeResult>),
    Sent,
}

/// What differs between the forms of the kinds of item.
pub trait FormItem: Editable + ApiSpec {
    const KINDS: &'static [KindInfo];
    /// The page that lists them.
    const LIST_PATH: &'static str;

    /// An item of the type that `kind` names, or of the most usual one.
    fn new_of_kind(kind: Option<&str>) -> Result<Self, Invalid>;

    /// Fills in what a new form suggests. `prefix` is the caller's namespace with a slash, or empty.
    fn suggest(&self, texts: &mut Texts, prefix: &str, query: &Query);

    /// Where to go once it is saved.
    fn path_after_saving(_name: &str) -> String {
        Self::LIST_PATH.into()
    }

    fn try_label(&self) -> Option<&'static str> {
        None
    }

    fn try_out(
        self,
        _caller: &Caller<impl Service>,
        _name: &str,
        _expected: Precondition,
    ) -> impl Future<Output = Result<Outcome, SaveError>> + Send {
        async { Ok(Outcome::None) }
    }

    /// Replaces help that is written for all types with that for its own.
    fn narrow_help(&self, _inputs: &mut Inputs) {}

    /// The path that the job of a push check calls.
    fn job_path(&self) -> Option<String> {
        None
    }

    /// A sentence about what is left to do once it has replaced `before`.
    fn advice_after_saving(&self, _before: &Self, _caller: &Caller<impl Service>) -> Option<String> {
        None
    }

    /// A sentence about what is left to do once it is removed.
    fn advice_after_removal(&self, _caller: &Caller<impl Service>) -> Option<String> {
        None
    }
}

impl FormItem for Check {
    const KINDS: &'static [KindInfo] = CheckKind::INFO;
    const LIST_PATH: &'static str = "";

    fn new_of_kind(kind: Option<&str>) -> Result<Self, Invalid> {
        Ok(Self::new(String::new(), String::new(), kind.map_or(Ok(CheckKind::Http), str::parse)?, String::new()))
    }

    fn suggest(&self, texts: &mut Texts, prefix: &str, _: &Query) {
        texts.set("name", prefix);
        if !self.kind().is_probed() {
            texts.set("push_token", random::text::<18>());
            texts.set("interval", "1h");
        }
    }

    fn path_after_saving(name: &str) -> String {
        check_path(name)
    }

    fn try_label(&self) -> Option<&'static str> {
        self.kind().is_probed().then_some("Try it")
    }

    async fn try_out(
        self,
        caller: &Caller<impl Service>,
        name: &str,
        expected: Precondition,
    ) -> Result<Outcome, SaveError> {
        Ok(Outcome::Probed(caller.try_check(self, name, expected).await?.into()))
    }

    fn narrow_help(&self, inputs: &mut Inputs) {
        if let Some((input, form)) =
            inputs.first.iter_mut().find(|it| it.key == "target").zip(self.kind().target_form())
        {
            input.help = format!("What to probe: {}", form.describe());
        }
    }

    fn job_path(&self) -> Option<String> {
        self.push_path()
    }

    fn advice_after_saving(&self, before: &Self, caller: &Caller<impl Service>) -> Option<String> {
        let pages =
            caller.pages_without(self).ok().filter(|pages| self.public && !before.public && !pages.is_empty())?;
        Some(format!("To show it on the page {}, add it to that page's groups.", abbreviated_list(&pages)))
    }

    fn advice_after_removal(&self, caller: &Caller<impl Service>) -> Option<String> {
        let pages = caller.pages_naming(self).ok().filter(|pages| !pages.is_empty())?;
        Some(format!("Remove it from the page {} too, where it now counts as unknown.", abbreviated_list(&pages)))
    }
}

impl FormItem for Alert {
    const KINDS: &'static [KindInfo] = AlertKind::INFO;
    const LIST_PATH: &'static str = "alerts";

    fn new_of_kind(kind: Option<&str>) -> Result<Self, Invalid> {
        Ok(Self::new(String::new(), String::new(), kind.map_or(Ok(AlertKind::Smtp), str::parse)?))
    }

    /// An alert that is attached to nothing would stay silent.
    fn suggest(&self, texts: &mut Texts, prefix: &str, _: &Query) {
        texts.set("name", prefix);
        texts.set("default", "true");
    }

    fn try_label(&self) -> Option<&'static str> {
        Some("Send a test")
    }

    async fn try_out(
        self,
        caller: &Caller<impl Service>,
        name: &str,
        expected: Precondition,
    ) -> Result<Outcome, SaveError> {
        caller.try_alert(self, name, expected).await.map(|()| Outcome::Sent)
    }
}

impl FormItem for Silence {
    const KINDS: &'static [KindInfo] = &[];
    const LIST_PATH: &'static str = "silences";

    fn new_of_kind(_: Option<&str>) -> Result<Self, Invalid> {
        Ok(Self::default())
    }

    /// A silence for one check lies in that check's namespace, where its team sees it.
    fn suggest(&self, texts: &mut Texts, prefix: &str, query: &Query) {
        let prefix = namespace_of(query.text("check")).map_or(prefix.to_owned(), |namespace| format!("{namespace}/"));
        texts.set("name", format!("{prefix}silence-{}", &random::uuid()[..6]));
        texts.set("namespace_only", if prefix.is_empty() { "" } else { "true" });
        texts.set("checks", query.text("check"));
        texts.set("ends", "1h");
    }
}

impl FormItem for Page {
    const KINDS: &'static [KindInfo] = &[];
    const LIST_PATH: &'static str = "status-pages";

    fn new_of_kind(_: Option<&str>) -> Result<Self, Invalid> {
        Ok(Self::default())
    }

    fn suggest(&self, texts: &mut Texts, prefix: &str, _: &Query) {
        texts.set("name", prefix);
    }

    fn narrow_help(&self, inputs: &mut Inputs) {
        if let Some(input) = inputs.first.iter_mut().find(|input| input.key == "groups") {
            input.help += r#", as in {"title": "Shop", "selector": "team=shop"} or "#;
            input.help += r#"{"title": "API", "components": [{"name": "Payments", "checks": ["pay-eu", "pay-us"]}]}"#;
        }
    }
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
            (StatusCode::BAD_REQUEST, Outcome::Failed(T::with_labels(invalid.clone()).to_string()), Some(invalid))
        }
    };
    let alerts = caller.alerts().await.into_iter().filter(|alert| alert.kind.notifies());
    let alerts: Vec<String> = alerts.map(|alert| alert.name).collect();
    let mut inputs = Inputs::of(item, texts, &alerts, invalid.as_ref());
    item.narrow_help(&mut inputs);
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
