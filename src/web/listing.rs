//! Lists of checks for the pages and the API: query parameters, filtering and paging.

use std::{collections::BTreeMap, convert::Infallible, fmt::Display, str::FromStr, sync::Arc};

use axum::{extract::FromRequestParts, http::request::Parts};
use url::form_urlencoded;

use super::{Service, response::HttpError};
use crate::{
    model::{Check, Health, ItemKey, SearchQuery, Selector},
    protocol::status::urgency,
};

/// The values of [`ListedCheck::state`], most urgent first.
pub const STATES: [&str; 5] = ["down", "degraded", "unknown", "up", "disabled"];
pub const PAGE_SIZE: usize = 50;
/// Query parameters beyond this many are ignored.
const MAX_PARAMETERS: usize = 16;

/// The query parameters of a request. One with an empty value counts as absent.
#[derive(Clone, Default)]
pub struct Query(BTreeMap<String, String>);

impl<S: Sync> FromRequestParts<S> for Query {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self::parse(parts.uri.query().unwrap_or_default().as_bytes()))
    }
}

impl Query {
    /// Parses a query, or the body of a small form.
    pub fn parse(encoded: &[u8]) -> Self {
        let pairs = form_urlencoded::parse(encoded).into_owned();
        Self(pairs.filter(|(_, value)| !value.is_empty()).take(MAX_PARAMETERS).collect())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// A parameter's value, which is empty if it is absent.
    pub fn text(&self, name: &str) -> &str {
        self.get(name).unwrap_or_default()
    }

    /// A parameter's parsed value. One that does not parse is a bad request.
    pub fn parsed<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, HttpError> {
        let parsed = self.get(name).map(str::parse).transpose();
        parsed.map_err(|error| HttpError::bad_request(format!("`{name}`: {error}")))
    }

    /// Drops every parameter but `name`.
    pub fn only(mut self, name: &str) -> Self {
        self.0.retain(|other, _| other == name);
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.0.remove(name);
        self
    }

    /// A relative link to this query with one parameter changed, or removed if `value` is empty. Changing any
    /// parameter but the position goes back to the first page.
    pub fn with(&self, name: &str, value: impl Display) -> String {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(self.0.iter().filter(|(other, _)| ![name, "page", "after"].contains(&other.as_str())));
        let value = value.to_string();
        if !value.is_empty() {
            query.append_pair(name, &value);
        }
        format!("?{}", query.finish())
    }
}

/// A check and its verdict. These are cheap to copy out of the state, so that filtering and sorting need no lock.
pub struct ListedCheck {
    pub key: ItemKey,
    pub check: Arc<Check>,
    pub health: Health,
}

impl ListedCheck {
    /// The checks that `is_wanted` accepts, in the order of their creation.
    pub fn all(service: &impl Service, is_wanted: impl Fn(&Check) -> bool) -> Result<Vec<Self>, HttpError> {
        Ok(service.read_state(|state| {
            let wanted = state.config.checks.iter().filter(|(_, check)| is_wanted(check));
            wanted.map(|(key, check)| Self { key, check: check.clone(), health: state.health(key) }).collect()
        })?)
    }

    /// The sort key that puts failing checks first.
    pub fn urgency(&self) -> u8 {
        urgency(self.health, self.check.disabled)
    }

    /// One of [`STATES`].
    pub fn state(&self) -> &'static str {
        if self.check.disabled { "disabled" } else { self.health.word() }
    }
}

/// How many of `checks` are in each of [`STATES`].
pub fn count_by_state(checks: &[ListedCheck]) -> [(&'static str, usize); 5] {
    STATES.map(|state| (state, checks.iter().filter(|listed| listed.state() == state).count()))
}

/// Keeps the checks that match all of the parameters `q`, `group`, `state` and `selector`.
pub fn filter_checks(checks: &mut Vec<ListedCheck>, query: &Query) -> Result<(), HttpError> {
    let search = SearchQuery::new(query.text("q"));
    let selector: Option<Selector> = query.parsed("selector")?;
    let group = query.get("group");
    let state = query.get("state");
    if state.is_some_and(|state| !STATES.contains(&state)) {
        return Err(HttpError::bad_request(format!("`state` must be one of {}", STATES.join(", "))));
    }
    checks.retain(|listed| {
        let check = &listed.check;
        group.is_none_or(|group| check.group() == group)
            && state.is_none_or(|state| listed.state() == state)
            && selector.as_ref().is_none_or(|selector| selector.matches(&check.labels))
            && (search.is_empty()
                || search.matches(
                    &[&check.name, &check.display_target(), check.kind().word(), listed.state()],
                    &check.labels,
                ))
    });
    Ok(())
}

/// The position in a list that is split into pages.
pub struct Pager {
    /// The current page, counting from 1.
    pub page: usize,
    /// How many pages there are; at least 1.
    pub pages: usize,
    query: Query,
}

impl Pager {
    /// Reads the `page` parameter. A page beyond the end means the last, because a list can shrink while it is read.
    pub fn new(query: &Query, item_count: usize) -> Result<Self, HttpError> {
        let pages = item_count.div_ceil(PAGE_SIZE).max(1);
        let page = query.parsed("page")?.unwrap_or(1).clamp(1, pages);
        Ok(Self { page, pages, query: query.clone() })
    }

    pub fn current_page<'a, T>(&self, items: &'a [T]) -> &'a [T] {
        items.chunks(PAGE_SIZE).nth(self.page - 1).unwrap_or_default()
    }

    /// A link to the page that is `step` pages from this one, if there is such a page.
    pub fn link(&self, step: isize) -> Option<String> {
        let page = self.page.checked_add_signed(step)?;
        if (1..=self.pages).contains(&page) { Some(self.query.with("page", page)) } else { None }
    }
}
