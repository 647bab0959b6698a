//! Converts status pages.

use std::{collections::HashSet, path::Path};

use serde_json::Value;

use super::{Database, Index, Uploads, is_on, monitors::Checks, related, text};
use crate::{
    model::{Component, Group, Logo, MAX_LOGO_LENGTH, Page, invalid, text::printable},
    resources::import::{conversion::Conversion, source::SourceSettings},
};

pub fn convert_all(database: &Database, checks: &Checks, uploads: Uploads<'_>, conversion: &mut Conversion) {
    let layout = Layout {
        groups: database.index("group", "status_page_id"),
        members: database.index("monitor_group", "group_id"),
        monitors: database.index("monitor", "id"),
        checks,
    };
    let domains = database.index("status_page_cname", "status_page_id");
    let entry_page = text(&database.setting("entryPage"));
    for row in database.rows("status_page") {
        let slug = text(&row["slug"]);
        let mut settings = SourceSettings::new(format!("status page {slug}"), Value::Null);
        let groups = layout.groups_of(row);
        // A page without groups would show every public check.
        if groups.is_empty() || row["published"] == 0 {
            conversion.report.note(&settings.subject, "left out, because it is not published or shows no check");
            continue;
        }
        let domains = related(&domains, &row["id"]);
        if domains.len() > 1 {
            settings.problem("all its domain names but the first; a page has one host");
        }
        if ["description", "footer_text"].iter().any(|column| !text(&row[column]).is_empty()) {
            settings.note("its description and its footer are left out");
        }
        let path = Page::path_of(&printable(&slug));
        settings
            .note(format!("it is now at {path} on the public listener, and its incidents and its CSS are left out"));
        let page = Page {
            title: printable(&text(&row["title"])),
            host: domains.first().map(|domain| text(&domain["domain"])).unwrap_or_default(),
            logo: logo_of(row, uploads, &mut settings),
            default: entry_page == format!("statusPage-{slug}"),
            name: slug,
            groups,
            ..Page::default()
        };
        let has_password = !text(&row["password"]).is_empty();
        let converted =
            if has_password { Err(invalid!("it has a password, and a page of qu is public")) } else { Ok(page) };
        if let Some(page) = conversion.finish(settings, converted) {
            conversion.items.pages.push(page.into());
        }
    }
}

struct Layout<'a> {
    groups: Index<'a>,
    members: Index<'a>,
    monitors: Index<'a>,
    checks: &'a Checks,
}

impl Layout<'_> {
    fn groups_of(&self, page: &Value) -> Vec<Group> {
        let (mut titles, mut names) = (HashSet::new(), HashSet::new());
        let mut groups = Vec::new();
        for group in by_weight(related(&self.groups, &page["id"])).into_iter().filter(|group| is_on(&group["public"])) {
            let mut components = Vec::new();
            for member in by_weight(related(&self.members, &group["id"])) {
                let monitor = related(&self.monitors, &member["monitor_id"]).first();
                let checks = member["monitor_id"].as_i64().and_then(|id| self.checks.get(&id));
                if let Some((monitor, checks)) = monitor.zip(checks) {
                    let name = unique(&monitor["name"], &mut names);
                    components.push(Component { name, checks: checks.clone(), ..Component::default() });
                }
            }
            if !components.is_empty() {
                groups.push(Group { title: unique(&group["name"], &mut titles), components, ..Group::default() });
            }
        }
        groups
    }
}

fn by_weight<'a>(rows: &[&'a Value]) -> Vec<&'a Value> {
    let mut rows = rows.to_vec();
    rows.sort_by_key(|row| row["weight"].as_i64());
    rows
}

/// The text of a column, with a number after it if a page has it already.
fn unique(column: &Value, taken: &mut HashSet<String>) -> String {
    let mut name = printable(&text(column));
    if taken.contains(&name) {
        name = format!("{name} ({})", taken.len() + 1);
    }
    taken.insert(name.clone());
    name
}

fn logo_of(page: &Value, uploads: Uploads<'_>, settings: &mut SourceSettings) -> String {
    let icon = text(&page["icon"]);
    let Some(file) = icon.strip_prefix("/upload/").and_then(|rest| rest.split('?').next()) else {
        return if icon.starts_with("https://") { icon } else { String::new() };
    };
    let logo = uploads(file).and_then(|bytes| Logo::data_url_of_file(Path::new(file), &bytes));
    logo.filter(|logo| logo.len() <= MAX_LOGO_LENGTH).unwrap_or_else(|| {
        settings.note("its logo is left out, because it is missing or larger than 70 kB");
        String::new()
    })
}
