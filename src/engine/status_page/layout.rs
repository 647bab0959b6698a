//! Decides which rows a page has, in which order, and which checks each stands for.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use crate::model::{Check, Page, namespace_of};

/// The heading for the checks that lack the label which the others are grouped by.
const OTHER: &str = "Other";

/// One row of a page.
#[derive(Debug, Default)]
pub struct Row {
    /// No other row of the page has it.
    pub name: String,
    /// The heading above it, which may be empty.
    pub group: String,
    pub description: String,
    /// Positions in the list of checks.
    pub checks: Vec<usize>,
}

/// The rows of `page`: those of its groups, and then those of its selector. `checks` must be in the order of creation.
///
/// Public checks of one namespace and one group share a row if they have the same display name.
pub fn rows(page: &Page, checks: &[Arc<Check>]) -> Vec<Row> {
    let allowed = Vec::from_iter(checks.iter().enumerate().filter(|(_, check)| page.may_show(check)));
    let mut rows = Vec::new();
    for group in &page.groups {
        for component in &group.components {
            let is_member = |check: &Check| {
                component.checks.iter().any(|reference| check.is_named_by(reference))
                    || component.selector.matches(&check.labels)
            };
            rows.push(Row {
                name: component.name.clone(),
                group: group.title.clone(),
                description: component.description.clone(),
                checks: allowed.iter().filter(|(_, check)| is_member(check)).map(|(index, _)| *index).collect(),
            });
        }
    }

    let component_count = rows.len();
    let in_components: HashSet<usize> = rows.iter().flat_map(|row| row.checks.clone()).collect();
    let mut positions = HashMap::new();
    let mut names = UniqueNames { taken: rows.iter().map(|row| row.name.clone()).collect(), ..UniqueNames::default() };
    for &(index, check) in allowed.iter().filter(|(index, check)| check.public && !in_components.contains(index)) {
        let Some(group) = heading_of(page, check) else { continue };
        let position = *positions.entry((group, namespace_of(&check.name), check.public_name())).or_insert_with(|| {
            let name = names.take(check.public_name(), group);
            rows.push(Row { name, group: group.into(), ..Row::default() });
            rows.len() - 1
        });
        rows[position].checks.push(index);
    }

    rows[component_count..].sort_by_cached_key(|row| row.name.to_lowercase());
    let declared: BTreeMap<&str, usize> = page.groups.iter().map(|group| group.title.as_str()).zip(0..).collect();
    rows.sort_by_cached_key(|row| match declared.get(row.group.as_str()) {
        Some(position) => (*position, false, String::new()),
        None => (usize::MAX, row.group == OTHER, row.group.clone()),
    });
    rows
}

/// The names of the rows of `page`, in order.
pub fn names(page: &Page, checks: &[Arc<Check>]) -> Vec<String> {
    rows(page, checks).into_iter().map(|row| row.name).collect()
}

/// The heading under which the page shows a public check. `None` if it does not show it.
fn heading_of<'a>(page: &'a Page, check: &'a Check) -> Option<&'a str> {
    if let Some(group) = page.groups.iter().find(|group| group.selector.matches(&check.labels)) {
        return Some(&group.title);
    }
    let selects_all = page.selector.is_empty() && (page.groups.is_empty() || !page.group_by.is_empty());
    if !selects_all && !page.selector.matches(&check.labels) {
        return None;
    }
    let has_headings = !page.group_by.is_empty() || page.groups.iter().any(|group| !group.title.is_empty());
    let label = check.labels.get(&page.group_by).filter(|value| !value.is_empty());
    Some(label.map_or(if has_headings { OTHER } else { "" }, String::as_str))
}

/// Hands out each name once, since badges and announcements find a row by its name.
#[derive(Default)]
struct UniqueNames {
    taken: HashSet<String>,
    /// The last number that each name has got.
    numbers: HashMap<String, usize>,
}

impl UniqueNames {
    fn take(&mut self, wanted: &str, group: &str) -> String {
        let mut name = wanted.to_owned();
        if self.taken.contains(&name) && !group.is_empty() {
            name = format!("{wanted} ({group})");
        }
        while !self.taken.insert(name.clone()) {
            let number = self.numbers.entry(wanted.to_owned()).or_insert(1);
            *number += 1;
            name = format!("{wanted} ({number})");
        }
        name
    }
}
