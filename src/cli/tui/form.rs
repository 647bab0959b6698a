//! The form for a check, an alert or a silence. Like the flags, its rows are generated from the record's fields.

use anyhow::{Context, Result};
use jiff::Timestamp;
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use serde_json::Value;

use super::masked_json::mask_records;
use crate::model::{Field, Item, Secrecy, Shape, redact};

const MAX_INPUT_BYTES: usize = 8192;

/// A form that adds or edits one item.
#[derive(Clone)]
pub struct Form {
    /// The [`Item::NOUN`] of the item.
    pub noun: &'static str,
    /// The id of the item that is being edited, or `None` for a new item.
    pub id: Option<String>,
    /// The rows of all types, including those that the chosen type hides.
    rows: Vec<Row>,
    /// The index of the row for the type, if the item has types.
    kind_row: Option<usize>,
    /// Whether the rows that are neither common nor set are shown too.
    shows_all: bool,
    /// The current row, as an index into [`Form::rows`].
    pub cursor: usize,
    /// Why the last attempt to save failed.
    pub error: Option<String>,
}

/// One field of a form.
#[derive(Clone)]
pub struct Row {
    pub field: Field,
    pub input: Input,
    /// The text that the row started with. An unchanged row is not applied, so a value that one line of text cannot
    /// represent exactly is kept as it is.
    initial: String,
    /// Whether it is shown before the user asks for more options.
    is_shown_first: bool,
}

/// A one-line text input.
#[derive(Clone, Default)]
pub struct Input {
    pub before_caret: String,
    after_caret: String,
}

impl Form {
    /// A form with the values of `item`. If `item` has no id, the form adds a new item, whose type is one of `kinds`.
    pub fn of<T: Item>(item: &T, kinds: &'static [&'static str]) -> Self {
        let is_new = item.id().is_empty();
        let mut rows = Vec::new();
        for field in T::fields() {
            let shape = match field.shape {
                Shape::Kind(_) => {
                    // The type of an existing item cannot change.
                    Shape::Choice(if is_new { kinds } else { &[] })
                }
                _ if !field.is_in_forms() => continue,
                shape => shape,
            };
            let value = item.get(field.key);
            // A default of zero only means "not set".
            let is_unset = value == T::defaults().get(field.key) && (value == 0 || value == "0s");
            let initial = if is_unset { String::new() } else { format_value(field, &value) };
            let is_shown_first = field.is_shown_first() || (!is_new && value != T::defaults().get(field.key));
            let input = Input::from(initial.clone());
            rows.push(Row { field: Field { shape, ..*field }, input, initial, is_shown_first });
        }
        rows.sort_by_key(|row| !row.is_shown_first);
        let kind_row = rows.iter().position(|row| row.field.key == "type");
        let id = if is_new { None } else { Some(item.id().to_owned()) };
        Self { noun: T::NOUN, id, rows, kind_row, shows_all: false, cursor: 0, error: None }
    }

    /// Types `text` into the row of `key`, replacing its text.
    pub fn with(mut self, key: &str, text: String) -> Self {
        if let Some(row) = self.rows.iter_mut().find(|row| row.field.key == key) {
            row.input = Input::from(text);
        }
        self
    }

    /// The chosen type, or the noun for an item that has no types.
    pub fn kind(&self) -> String {
        self.kind_row.map_or_else(|| self.noun.into(), |index| self.rows[index].input.text())
    }

    /// The rows that apply to the chosen type.
    fn applicable_rows(&self) -> impl Iterator<Item = &Row> {
        let kind = self.kind();
        self.rows.iter().filter(move |row| row.field.applies_to(&kind))
    }

    /// The rows on the screen.
    pub fn rows(&self) -> Vec<&Row> {
        self.applicable_rows().filter(|row| self.shows_all || row.is_shown_first).collect()
    }

    /// How many more rows there are. Moving past the last row shows them.
    pub fn hidden_rows(&self) -> usize {
        self.applicable_rows().count() - self.rows().len()
    }

    pub fn handle_key(&mut self, key: KeyEvent) {
        let is_down = matches!(key.code, KeyCode::Down | KeyCode::Tab);
        let is_up = matches!(key.code, KeyCode::Up | KeyCode::BackTab);
        self.shows_all |= (is_down && self.cursor + 1 == self.rows().len()) || (is_up && self.cursor == 0);
        let kind = self.kind();
        let count = self.rows().len();
        let Some(row) = self.rows.iter_mut().filter(|row| row.field.applies_to(&kind)).nth(self.cursor) else { return };
        self.error = None;
        if is_down {
            self.cursor = (self.cursor + 1) % count;
        } else if is_up {
            self.cursor = (self.cursor + count - 1) % count;
        } else {
            row.handle_key(key);
        }
    }

    /// Sets the changed rows on `item`, and then validates it. A duration in a time field counts from `now`.
    pub fn apply_to<T: Item>(&self, item: &mut T, now: Timestamp) -> Result<()> {
        for Row { field, input, initial, .. } in self.applicable_rows() {
            let text = input.text();
            if text == *initial {
                continue;
            }
            let texts = match field.shape {
                Shape::Map(_) | Shape::Phrases(_) => {
                    shlex::split(&text).with_context(|| format!("{}: a quote is not closed", field.label()))?
                }
                _ => vec![text],
            };
            let value = field.parse_in_form(&texts, now).with_context(|| field.label())?;
            item.set(field, value).map_err(T::with_labels)?;
        }
        Ok(crate::cli::item::validate(item).map_err(T::with_labels)?)
    }
}

impl Row {
    /// The values that the arrow keys cycle through, or `None` if the row takes free text.
    pub fn choices(&self) -> Option<&'static [&'static str]> {
        match self.field.shape {
            Shape::Switch => Some(&["false", "true"]),
            Shape::Choice(words) => Some(words),
            _ => None,
        }
    }

    fn handle_key(&mut self, key: KeyEvent) {
        let Some(choices) = self.choices() else { return self.input.handle_key(key) };
        let Some(last) = choices.len().checked_sub(1) else { return };
        let current = choices.iter().position(|choice| *choice == self.input.text()).unwrap_or(last);
        let next = match key.code {
            KeyCode::Left => current + last,
            KeyCode::Right | KeyCode::Char(' ') => current + 1,
            _ => return,
        };
        self.input = Input::from(choices[next % choices.len()].to_owned());
    }

    /// `text` as the screen shows it, with secrets hidden.
    ///
    /// The result has as many characters as `text`, so that the caret lines up. The exception is an unchanged target
    /// that contains a password, which is redacted.
    pub fn mask(&self, text: &str) -> String {
        match self.field.secrecy {
            Secrecy::Public if self.field.is_url && text == self.initial => redact(text),
            Secrecy::Public if !self.field.shape.members().is_empty() => mask_records(text, self.field.shape.members()),
            Secrecy::Public => text.replace(char::is_control, "↵"),
            _ => "•".repeat(text.chars().count()),
        }
    }
}

/// A field's value as the text that [`Form::apply_to`] parses back.
fn format_value(field: &Field, value: &Value) -> String {
    let words: Vec<String> = match value {
        Value::Null => Vec::new(),
        Value::String(text) => return text.clone(),
        Value::Array(records) if matches!(field.shape, Shape::Records(..)) => {
            return records.iter().map(Value::to_string).collect::<Vec<_>>().join(" ");
        }
        Value::Array(items) => items.iter().map(|item| format_value(field, item)).collect(),
        Value::Object(entries) => {
            entries.iter().map(|(name, value)| format!("{name}={}", value.as_str().unwrap_or_default())).collect()
        }
        other => return other.to_string(),
    };
    match field.shape {
        Shape::Map(_) | Shape::Phrases(_) => words.into_iter().map(quote_if_needed).collect::<Vec<_>>().join(" "),
        _ => words.join(","),
    }
}

fn quote_if_needed(word: String) -> String {
    if word.contains([' ', '\'', '"', '\\', '#']) { shlex::try_quote(&word).unwrap_or_default().into() } else { word }
}

impl From<String> for Input {
    /// An input with the caret at the end of the text.
    fn from(before_caret: String) -> Self {
        Self { before_caret, after_caret: String::new() }
    }
}

impl Input {
    pub fn text(&self) -> String {
        format!("{}{}", self.before_caret, self.after_caret)
    }

    /// Edits the text, with the basic keys of readline.
    pub fn handle_key(&mut self, key: KeyEvent) {
        let Self { before_caret: before, after_caret: after } = self;
        let with_control = key.modifiers.contains(KeyModifiers::CONTROL);
        match (key.code, with_control) {
            (KeyCode::Char('u'), true) => before.clear(),
            (KeyCode::Home, _) | (KeyCode::Char('a'), true) => after.insert_str(0, &std::mem::take(before)),
            (KeyCode::End, _) | (KeyCode::Char('e'), true) => before.push_str(&std::mem::take(after)),
            (KeyCode::Backspace, _) | (KeyCode::Char('h'), true) => {
                before.pop();
            }
            (KeyCode::Delete, _) if !after.is_empty() => {
                after.remove(0);
            }
            (KeyCode::Right, _) if !after.is_empty() => before.push(after.remove(0)),
            (KeyCode::Left, _) => {
                if let Some(character) = before.pop() {
                    after.insert(0, character);
                }
            }
            (KeyCode::Char(character), false) if before.len() + after.len() < MAX_INPUT_BYTES => before.push(character),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{
        fixtures::{alert, check},
        model::{Check, Record},
    };

    #[test]
    fn the_text_of_each_row_parses_back_to_the_same_value() {
        let steps = json!([{ "url": "/a?b='c d'", "capture": { "id": "$.id" } }, { "body": "{\"a\":\n$(id)}" }]);
        let mut original =
            check("shop").with("tls_warn_days", 9).with("steps", steps).with("variables", json!({ "pin": "1 2" }));
        original.annotations =
            [("note".into(), "it's \"odd\" #1".into()), ("runbook".into(), "http://a.test/?b=c".into())].into();
        original.alert_ids = vec!["a b".into(), "c".into()];
        original.public = true;

        let mut copy = Check { id: original.id.clone(), ..Check::default() };
        let mut form = Form::of(&copy, &[]);
        for row in Form::of(&original, &[]).rows() {
            form = form.with(row.field.key, row.input.text());
        }
        form.apply_to(&mut copy, Timestamp::UNIX_EPOCH).unwrap();
        assert_eq!(copy, original);
    }

    #[test]
    fn a_new_check_asks_for_a_few_fields_until_the_user_moves_past_them() {
        let mut form = Form::of(&Check::default(), &[]);
        let labels: Vec<String> = form.rows().iter().map(|row| row.field.label()).collect();
        assert_eq!(labels, ["Name", "Type", "Target", "Interval", "Expect", "Body match", "Alerts"]);
        assert!(form.hidden_rows() > 40);
        for _ in &labels {
            form.handle_key(KeyCode::Down.into());
        }
        assert_eq!((form.hidden_rows(), form.rows()[form.cursor].field.key), (0, "timeout"));
    }

    #[test]
    fn a_secret_is_hidden_and_survives_an_edit() {
        let mut chat = alert("chat");
        let secrets = chat.secrets();
        let form = Form::of(&chat, &[]).with("name", "talk".into());
        assert!(form.rows().iter().all(|row| !row.mask(&row.input.text()).contains("chat.test")));
        form.apply_to(&mut chat, Timestamp::UNIX_EPOCH).unwrap();
        assert_eq!(chat.name, "talk");
        assert_eq!(chat.secrets(), secrets);
    }
}
