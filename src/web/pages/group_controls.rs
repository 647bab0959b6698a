//! The controls for the groups of a status page, and for their rows.
//!
//! To the rest of the form, the groups are one text with a JSON object on each line. These controls are made from that
//! text, and turned back into it. It holds only strings, so whatever was typed survives an error.

use serde::{Deserialize, Serialize};

use super::form::Texts;
use crate::model::{FieldPath, Invalid, PathSegment};

/// The key of the option.
pub const GROUPS: &str = "groups";

/// The groups, each with a blank row at its end, and then a blank group.
pub struct GroupControls {
    pub groups: Vec<GroupTexts>,
    /// The names that the browser suggests for a row's checks.
    pub check_names: Vec<String>,
}

/// A [`Group`](crate::model::Group) as it was typed.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct GroupTexts {
    pub title: String,
    #[serde(rename = "components")]
    pub rows: Vec<RowTexts>,
    pub selector: String,
}

/// A [`Component`](crate::model::Component) as it was typed.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RowTexts {
    pub name: String,
    pub description: String,
    pub checks: Vec<String>,
    pub selector: String,
    /// Whether the error that the form was refused with is about this row.
    #[serde(skip)]
    pub is_wrong: bool,
}

impl GroupControls {
    pub fn new(text: &str, check_names: Vec<String>, error: Option<&Invalid>) -> Self {
        let mut groups: Vec<GroupTexts> = text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
        if let Some(error) = error {
            mark_wrong_rows(&mut groups, error);
        }
        groups.push(GroupTexts::default());
        groups.iter_mut().for_each(|group| group.rows.push(RowTexts::default()));
        Self { groups, check_names }
    }
}

/// Marks the row that `error` gives the position of, and those with a check that it names.
fn mark_wrong_rows(groups: &mut [GroupTexts], error: &Invalid) {
    let (message, position) = (error.to_string(), error.fields().iter().find_map(position_of));
    for (group_index, group) in groups.iter_mut().enumerate() {
        for (row_index, row) in group.rows.iter_mut().enumerate() {
            row.is_wrong = position == Some((group_index, Some(row_index)))
                || row.checks.iter().any(|check| message.ends_with(&format!("check, {check:?}")));
        }
    }
}

/// Names the groups and rows in an error by the positions that the form shows.
pub fn with_positions(error: Invalid) -> Invalid {
    error.rename_fields(|path| {
        let place = match position_of(path)? {
            (group, None) => format!("group {}", group + 1),
            (group, Some(row)) => format!("row {} of group {}", row + 1, group + 1),
        };
        Some(match path.segments().last() {
            Some(PathSegment::Key(key)) => format!("the {key} of {place}"),
            _ => place,
        })
    })
}

/// The indexes of the group that a path leads into, and of its row.
fn position_of(path: &FieldPath) -> Option<(usize, Option<usize>)> {
    match path.segments() {
        [PathSegment::Key(GROUPS), PathSegment::Index(group), _, PathSegment::Index(row), ..] => {
            Some((*group, Some(*row)))
        }
        [PathSegment::Key(GROUPS), PathSegment::Index(group), ..] => Some((*group, None)),
        _ => None,
    }
}

/// Sets the text of the groups from their controls. A form that was sent without those keeps its own text.
pub fn read(texts: &mut Texts) {
    if texts.has("group.0.title") {
        let groups = read_list(texts, "group", "title", read_group);
        let lines = groups.iter().map(|group| serde_json::to_string(group).expect("it has only strings"));
        texts.set(GROUPS, Vec::from_iter(lines).join("\n"));
    }
}

fn read_group(texts: &Texts, prefix: &str) -> GroupTexts {
    let text = |key: &str| texts.get(&format!("{prefix}.{key}")).trim().to_owned();
    GroupTexts { title: text("title"), rows: read_list(texts, prefix, "name", read_row), selector: text("selector") }
}

fn read_row(texts: &Texts, prefix: &str) -> RowTexts {
    let text = |key: &str| texts.get(&format!("{prefix}.{key}")).trim().to_owned();
    let checks: Vec<String> =
        text("checks").lines().map(str::trim).filter(|name| !name.is_empty()).map(String::from).collect();
    RowTexts {
        name: text("name"),
        description: text("description"),
        checks,
        selector: text("selector"),
        is_wrong: false,
    }
}

/// Reads the entries `LIST.0`, `LIST.1` and so on, for as long as they have the control `first_key`.
///
/// It leaves out those that are blank or marked for removal, and orders the rest by their positions.
fn read_list<T: Default + PartialEq>(
    texts: &Texts,
    list: &str,
    first_key: &str,
    read: fn(&Texts, &str) -> T,
) -> Vec<T> {
    let mut entries = Vec::new();
    for index in (0_usize..).take_while(|index| texts.has(&format!("{list}.{index}.{first_key}"))) {
        let prefix = format!("{list}.{index}");
        let entry = read(texts, &prefix);
        if entry != T::default() && !texts.has(&format!("{prefix}.remove")) {
            let shown_at = index + 1;
            let position = texts.get(&format!("{prefix}.position")).trim().parse().unwrap_or(shown_at);
            // If two entries have the same position, the one that was moved there gets it.
            entries.push(((position, position.cmp(&shown_at)), entry));
        }
    }
    entries.sort_by_key(|(order, _)| *order);
    entries.into_iter().map(|(_, entry)| entry).collect()
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::{fuzz::fuzz, model::Page};

    fn titles(form: &str) -> Vec<String> {
        let mut texts = Texts::parse(form.as_bytes());
        read(&mut texts);
        GroupControls::new(texts.get(GROUPS), Vec::new(), None).groups.into_iter().map(|group| group.title).collect()
    }

    #[test]
    fn fuzz_the_controls_of_groups() {
        let form =
            "group.0.title=a&group.0.position=2&group.0.0.name=b&group.0.0.checks=c&group.1.title=&group.1.remove=1";
        fuzz(&[form], |form| {
            let mut texts = Texts::parse(form.as_bytes());
            read(&mut texts);
            let error = texts.apply_to(&mut Page::default(), Timestamp::UNIX_EPOCH).err();
            GroupControls::new(texts.get(GROUPS), Vec::new(), error.as_ref());
            drop(error.map(with_positions));
        });
    }

    #[test]
    fn entries_are_moved_and_removed_and_blank_ones_left_out() {
        let form = "group.0.title=a&group.1.title=b&group.2.title=c&group.3.title=+&group.3.0.name=";
        assert_eq!(titles(form), ["a", "b", "c", ""]);
        assert_eq!(titles(&format!("{form}&group.2.position=1")), ["c", "a", "b", ""]);
        assert_eq!(titles(&format!("{form}&group.0.position=2")), ["b", "a", "c", ""]);
        assert_eq!(titles(&format!("{form}&group.1.remove=true")), ["a", "c", ""]);
    }
}
