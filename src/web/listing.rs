//! Choosing checks by what a query asks for, and cutting them into pages.

use std::{collections::BTreeMap, convert::Infallible, fmt::Display, str::FromStr, sync::Arc};

use axum::{extract::FromRequestParts, http::request::Parts};
use jiff::Timestamp;
use url::form_urlencoded;

use super::{Site, response::HttpError};
use crate::{
    engine::{history::UptimeHistory, state::Refusal},
    model::{Check, Health, ItemKey, SearchQuery, Selector},
    protocol::status::urgency,
};

/// The parameters that are not empty.
#[derive(Clone, Default)]
pub struct Query(BTreeMap<String, String>);

impl<S: Sync> FromRequestParts<S> for Query {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let pairs = form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes()).into_owned();
        Ok(Self(pairs.filter(|(_, value)| !value.is_empty()).take(16).collect()))
    }
}

impl Query {
    pub fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn only(mut self, name: &str) -> Self {
        self.0.retain(|other, _| other == name);
        self
    }

    pub fn parsed<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, HttpError> {
        self.0
            .get(name)
            .map(|text| text.parse())
            .transpose()
            .map_err(|why| HttpError::bad_request(format!("`{name}`: {why}")))
    }

    /// A link to the same with one parameter changed, on the first page unless that is the one.
    pub fn with(&self, name: &str, value: impl Display) -> String {
        let (value, kept) =
            (value.to_string(), self.0.iter().filter(|(other, _)| ![name, "page"].contains(&other.as_str())));
        let changed = Some((name, &value)).filter(|_| !value.is_empty());
        format!(
            "?{}",
            form_urlencoded::Serializer::new(String::new()).extend_pairs(kept).extend_pairs(changed).finish()
        )
    }
}

pub struct ListedCheck {
    pub key: ItemKey,
    pub check: Arc<Check>,
    pub health: Health,
}

impl ListedCheck {
    pub fn all(site: &impl Site, is_wanted: impl Fn(&Check) -> bool) -> Result<Vec<Self>, HttpError> {
        Ok(site.read_state(|state| {
            let wanted = state.config.checks.iter().filter(|(_, check)| is_wanted(check));
            wanted.map(|(key, check)| Self { key, check: check.clone(), health: state.health(key) }).collect()
        })?)
    }

    pub fn urgency(&self) -> u8 {
        urgency(self.health, self.check.disabled)
    }

    pub fn state(&self) -> &'static str {
        if self.check.disabled { "disabled" } else { self.health.word() }
    }
}

/// One check, by its name or id, and its past.
pub fn find_with_history(
    site: &impl Site,
    name: &str,
    as_of: Timestamp,
) -> Result<(Arc<Check>, UptimeHistory), Refusal> {
    site.read_state(|state| {
        state.config.checks.require(name).map(|(key, check)| (check.clone(), state.history.of_check(key, as_of)))
    })?
}

pub const STATES: [&str; 5] = ["down", "degraded", "unknown", "up", "disabled"];

/// Keeps those that `q`, `group`, `state` and `selector` all ask for.
pub fn filter_checks(listed: &mut Vec<ListedCheck>, query: &Query) -> Result<(), HttpError> {
    let (search, selector) = (SearchQuery::new(query.text("q")), query.parsed::<Selector>("selector")?);
    let (group, state) = (query.text("group"), query.text("state"));
    if !state.is_empty() && !STATES.contains(&state) {
        return Err(HttpError::bad_request(format!("`state` must be one of {}", STATES.join(", "))));
    }
    listed.retain(|it @ ListedCheck { check, .. }| {
        (group.is_empty() || check.group() == group)
            && (state.is_empty() || it.state() == state)
            && selector.as_ref().is_none_or(|selector| selector.matches(&check.labels))
            && (search.is_empty()
                || search
                    .matches(&[&check.name, &check.display_target(), check.kind.word(), it.state()], &check.labels))
    });
    Ok(())
}

pub struct Pager {
    /// From 1.
    pub page: usize,
    pub pages: usize,
    query: Query,
}

impl Pager {
    const PAGE_SIZE: usize = 50;

    /// A page beyond the end is the last, since a list may shrink under its reader.
    pub fn new(query: &Query, items: usize) -> Result<Self, HttpError> {
        let pages = items.div_ceil(Self::PAGE_SIZE).max(1);
        Ok(Self { page: query.parsed("page")?.unwrap_or(1).clamp(1, pages), pages, query: query.clone() })
    }

    pub fn current_page<'a, T>(&self, items: &'a [T]) -> &'a [T] {
        items.chunks(Self::PAGE_SIZE).nth(self.page - 1).unwrap_or_default()
    }

    pub fn link(&self, step: isize) -> Option<String> {
        let page = self.page.checked_add_signed(step).filter(|page| (1..=self.pages).contains(page))?;
        Some(self.query.with("page", page))
    }
}
