//! `/`: the list of checks.

use std::collections::BTreeSet;

use askama::Template;
use jiff::Timestamp;

use super::{Layout, PageResult, page};
use crate::{
    protocol::status::CheckStatus,
    web::{
        Service,
        caller::{Caller, Overview},
        charts::{BAR_DAYS, ProbeStrip, UptimeBars},
        format,
        listing::{ListedCheck, PAGE_SIZE, Pager, Query, count_by_state, filter_checks},
        response::HttpError,
    },
};

/// How many groups the filter's drop-down offers.
const MAX_GROUPS: usize = 500;

#[derive(Template)]
#[template(path = "checks.html")]
struct ChecksPage<'a> {
    layout: Layout,
    query: &'a Query,
    has_checks: bool,
    has_alerts: bool,
    /// The number of checks in each state that has any or is selected, among those that match the rest of the filter.
    counts: Vec<(&'static str, usize)>,
    groups: Vec<String>,
    rows: Vec<Row>,
    position: Position,
}

/// One check in the list.
struct Row {
    /// The title of the section that starts with this row, if one does.
    heading: Option<String>,
    state: &'static str,
    check: CheckStatus,
    bars: UptimeBars,
    /// Shown in place of the bars for a check that is too new to have many.
    strip: Option<ProbeStrip>,
}

/// Which rows a page has, and the links to its neighbours.
struct Position {
    /// Counting from 1.
    first: usize,
    last: usize,
    total: usize,
    previous: Option<String>,
    next: Option<String>,
}

/// Where a check stands in the list. A page starts after one, so that it skips no row when earlier ones move or go.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct SortKey<'a> {
    /// 0 for checks that are down or degraded, whatever their group; then 1 for those in groups, and 2 for the rest.
    section: u8,
    /// Only in section 1.
    group: Option<&'a str>,
    urgency: u8,
    name: &'a str,
}

impl<'a> SortKey<'a> {
    fn of(listed: &'a ListedCheck) -> Self {
        let (section, group) = match (listed.state(), listed.check.group()) {
            ("down" | "degraded", _) => (0, None),
            (_, "") => (2, None),
            (_, group) => (1, Some(group)),
        };
        Self { section, group, urgency: listed.urgency(), name: &listed.check.name }
    }

    fn title(self) -> &'a str {
        self.group.unwrap_or(if self.section == 0 { "Failing" } else { "Checks" })
    }

    /// The key as the value of the parameter `after`. Tabs separate its parts, since no name or label has one.
    fn encode(self) -> String {
        format!("{}\t{}\t{}\t{}", self.section, self.group.unwrap_or_default(), self.urgency, self.name)
    }

    fn decode(text: &'a str) -> Option<Self> {
        let [section, group, urgency, name] = Vec::from_iter(text.split('\t'))[..] else { return None };
        let group = Some(group).filter(|group| !group.is_empty());
        Some(Self { section: section.parse().ok()?, group, urgency: urgency.parse().ok()?, name })
    }
}

pub async fn show(caller: &Caller<impl Service>, layout: Layout, query: &Query) -> PageResult {
    let mut checks = caller.listed_checks()?;
    let has_checks = !checks.is_empty();
    let groups = group_names(&checks, query.text("group"));
    filter_checks(&mut checks, &query.clone().without("state"))?;
    let is_shown = |(state, count): &(&str, usize)| *count > 0 || *state == query.text("state");
    let counts = count_by_state(&checks).into_iter().filter(is_shown).collect();
    filter_checks(&mut checks, &query.clone().only("state"))?;

    // Finding a check's group takes a look-up of its labels, so it is done once and not in each comparison.
    let mut sorted: Vec<_> = checks.iter().map(|listed| (SortKey::of(listed), listed)).collect();
    sorted.sort_unstable_by_key(|(key, _)| *key);
    let position = Position::of(query, &sorted)?;
    let rows = rows(caller, &sorted[position.first - 1..position.last]).await?;
    page(&ChecksPage { layout, query, has_checks, has_alerts: caller.has_alerts()?, counts, groups, rows, position })
}

/// The first [`MAX_GROUPS`] groups in alphabetical order, and the selected one even if it has gone.
fn group_names(checks: &[ListedCheck], selected: &str) -> Vec<String> {
    let all: BTreeSet<&str> = checks.iter().map(|listed| listed.check.group()).filter(|it| !it.is_empty()).collect();
    let offered: BTreeSet<&str> = all.into_iter().take(MAX_GROUPS).chain([selected]).collect();
    offered.into_iter().filter(|group| !group.is_empty()).map(String::from).collect()
}

impl Position {
    /// Reads `after`, or else `page`. Past the end it gives the last rows, because a list can shrink while it is read.
    fn of<T>(query: &Query, sorted: &[(SortKey<'_>, T)]) -> Result<Self, HttpError> {
        let total = sorted.len();
        let start = match query.get("after").and_then(SortKey::decode) {
            Some(after) => sorted.partition_point(|(key, _)| *key <= after),
            None => (Pager::new(query, total)?.page - 1) * PAGE_SIZE,
        };
        let start = if start < total { start } else { total.saturating_sub(PAGE_SIZE) };
        let end = total.min(start + PAGE_SIZE);
        let link = |start: usize| {
            query.with("after", start.checked_sub(1).map(|before| sorted[before].0.encode()).unwrap_or_default())
        };
        Ok(Self {
            first: start + 1,
            last: end,
            total,
            previous: (start > 0).then(|| link(start.saturating_sub(PAGE_SIZE))),
            next: (end < total).then(|| link(end)),
        })
    }
}

async fn rows(caller: &Caller<impl Service>, checks: &[(SortKey<'_>, &ListedCheck)]) -> Result<Vec<Row>, HttpError> {
    let listed: Vec<&ListedCheck> = checks.iter().map(|(_, listed)| *listed).collect();
    let now = Timestamp::now();
    let mut rows = Vec::new();
    let mut previous_title = None;
    for Overview { key, status, history, recent } in caller.overviews(&listed).await? {
        let Some((sort_key, listed)) = checks.iter().find(|(_, listed)| listed.key == key) else { continue };
        let title = sort_key.title();
        let heading = (previous_title != Some(title)).then(|| title.to_owned());
        previous_title = Some(title);
        let bars = UptimeBars::of(&history, now);
        let strip = ProbeStrip::of(recent).filter(|_| bars.is_new());
        rows.push(Row { heading, state: listed.state(), check: status, bars, strip });
    }
    Ok(rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_page_skips_no_row_when_earlier_ones_go() {
        let names: Vec<String> = (100..220).map(|number| number.to_string()).collect();
        let rows: Vec<_> =
            names.iter().map(|name| (SortKey { section: 2, group: None, urgency: 3, name }, ())).collect();
        let follow = |link: &str, rows| Position::of(&Query::parse(&link.as_bytes()[1..]), rows).unwrap();
        let next = follow("?", &rows).next.unwrap();
        let second = follow(&next, &rows[10..]);
        assert_eq!(rows[10..][second.first - 1].0.name, "150");
        assert_eq!(follow(&second.previous.unwrap(), &rows[10..]).first, 1);
        assert_eq!((follow(&next, &rows[..20]).last, follow(&next, &[]).last), (20, 0));
        assert_eq!(follow("?page=3", &rows).first, 101);
    }
}
