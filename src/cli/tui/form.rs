//! A form for a check, an alert or a silence. Its rows follow from the fields of the record, as the flags do.

use anyhow::{Context, Result};
use jiff::Timestamp;
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use serde_json::Value;

use crate::{
    cli::flags,
    model::{Field, Item, Period, Secrecy, Shape, redact},
};

const MAX_INPUT_BYTES: usize = 8192;

#[derive(Clone)]
pub struct Form {
    pub noun: &'static str,
    /// None for a new one.
    pub id: Option<String>,
    rows: Vec<Row>,
    /// Among the rows that apply to the chosen type.
    pub cursor: usize,
    pub error: Option<String>,
}

#[derive(Clone)]
pub struct Row {
    pub field: Field,
    pub input: Input,
    /// A row that is left as it was is not applied, so what a line cannot show is kept.
    initial: String,
}

/// One line of text that is being typed.
#[derive(Clone, Default)]
pub struct Input {
    pub before_caret: String,
    after_caret: String,
}

impl Form {
    /// For a new item if `item` has no id. `kinds` are the types that it may then have.
    pub fn of<T: Item>(item: &T, kinds: &'static [&'static str]) -> Self {
        let id = Some(item.id().to_owned()).filter(|id| !id.is_empty());
        let row = |field: &Field| {
            let (value, usual) = (item.get(field.key), T::defaults().get(field.key));
            // A zero that only stands for "not set" is left blank.
            let initial = if value == usual && (value == 0 || value == "0s") {
                String::new()
            } else {
                format_value(field, &value)
            };
            let shape = match field.key {
                "type" => Shape::Choice(if id.is_some() { &[] } else { kinds }),
                "name" | "target" => Shape::Text(MAX_INPUT_BYTES),
                _ if field.flag.is_empty() => return None,
                _ => field.shape,
            };
            Some(Row { field: Field { shape, ..*field }, input: Input::from(initial.clone()), initial })
        };
        Self { noun: T::NOUN, rows: T::fields().iter().filter_map(row).collect(), id, cursor: 0, error: None }
    }

    pub fn with(mut self, key: &str, text: String) -> Self {
        self.rows.iter_mut().filter(|row| row.field.key == key).for_each(|row| row.input = Input::from(text.clone()));
        self
    }

    pub fn kind(&self) -> String {
        self.rows.iter().find(|row| row.field.key == "type").map_or_else(|| self.noun.into(), |row| row.input.text())
    }

    pub fn rows(&self) -> Vec<&Row> {
        let kind = self.kind();
        self.rows.iter().filter(|row| row.field.applies_to(&kind)).collect()
    }

    pub fn handle_key(&mut self, key: KeyEvent) {
        let (kind, count) = (self.kind(), self.rows().len());
        let Some(row) = self.rows.iter_mut().filter(|row| row.field.applies_to(&kind)).nth(self.cursor) else { return };
        self.error = None;
        match (key.code, row.choices()) {
            (KeyCode::Down | KeyCode::Tab, _) => self.cursor = (self.cursor + 1) % count,
            (KeyCode::Up | KeyCode::BackTab, _) => self.cursor = (self.cursor + count - 1) % count,
            (_, Some([])) => {}
            (code, Some(words)) => {
                let at = words.iter().position(|word| *word == row.input.text()).unwrap_or(words.len() - 1);
                let next = match code {
                    KeyCode::Left => at + words.len() - 1,
                    KeyCode::Right | KeyCode::Char(' ') => at + 1,
                    _ => return,
                };
                row.input = Input::from(words[next % words.len()].to_owned());
            }
            (_, None) => row.input.handle_key(key),
        }
    }

    /// Sets what was changed in the form, and then checks the whole.
    pub fn apply_to<T: Item>(&self, item: &mut T, now: Timestamp) -> Result<()> {
        for Row { field, input, .. } in self.rows().into_iter().filter(|row| row.input.text() != row.initial) {
            let text = input.text();
            let words = match (field.shape, text.parse::<Period>()) {
                (Shape::Map(_) | Shape::Phrases(_), _) => {
                    shlex::split(&text).with_context(|| format!("`{}`: a quote is not closed", field.key))?
                }
                (Shape::Timestamp, Ok(from_now)) => vec![format!("{:.0}", now.checked_add(from_now.0)?)],
                _ => vec![text],
            };
            item.set(field, flags::parse_value(field, &words).with_context(|| format!("`{}`", field.key))?)?;
        }
        Ok(item.validate()?)
    }
}

impl Row {
    pub fn choices(&self) -> Option<&'static [&'static str]> {
        match self.field.shape {
            Shape::Switch => Some(&["false", "true"]),
            Shape::Choice(words) => Some(words),
            _ => None,
        }
    }

    /// The same number of characters as `text`, or fewer for an address with a password that is left as it is.
    pub fn mask(&self, text: &str) -> String {
        match self.field.secrecy {
            Secrecy::Public if self.field.key == "target" && text == self.initial => redact(text),
            Secrecy::Public => text.replace(char::is_control, "↵"),
            _ => "•".repeat(text.chars().count()),
        }
    }
}

fn format_value(field: &Field, value: &Value) -> String {
    let quoted = |word: String| {
        if word.contains([' ', '\'', '"', '\\', '#']) {
            shlex::try_quote(&word).unwrap_or_default().into()
        } else {
            word
        }
    };
    let words: Vec<String> = match value {
        Value::Null => Vec::new(),
        Value::String(text) => return text.clone(),
        Value::Array(items) => items.iter().map(|item| format_value(field, item)).collect(),
        Value::Object(entries) => {
            entries.iter().map(|(name, it)| format!("{name}={}", it.as_str().unwrap_or_default())).collect()
        }
        other => return other.to_string(),
    };
    match field.shape {
        Shape::Map(_) | Shape::Phrases(_) => words.into_iter().map(quoted).collect::<Vec<_>>().join(" "),
        _ => words.join(","),
    }
}

impl From<String> for Input {
    fn from(before_caret: String) -> Self {
        Self { before_caret, after_caret: String::new() }
    }
}

impl Input {
    pub fn text(&self) -> String {
        format!("{}{}", self.before_caret, self.after_caret)
    }

    pub fn handle_key(&mut self, key: KeyEvent) {
        let Self { before_caret: before, after_caret: after } = self;
        match (key.code, key.modifiers.contains(KeyModifiers::CONTROL)) {
            (KeyCode::Char('u'), true) => before.clear(),
            (KeyCode::Home, _) | (KeyCode::Char('a'), true) => after.insert_str(0, &std::mem::take(before)),
            (KeyCode::End, _) | (KeyCode::Char('e'), true) => before.push_str(&std::mem::take(after)),
            (KeyCode::Backspace, _) | (KeyCode::Char('h'), true) => drop(before.pop()),
            (KeyCode::Delete, _) if !after.is_empty() => drop(after.remove(0)),
            (KeyCode::Right, _) if !after.is_empty() => before.push(after.remove(0)),
            (KeyCode::Left, _) => before.pop().into_iter().for_each(|character| after.insert(0, character)),
            (KeyCode::Char(character), false) if before.len() + after.len() < MAX_INPUT_BYTES => before.push(character),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::{alert, check},
        model::{Check, Record},
    };

    #[test]
    fn what_a_row_shows_reads_back_as_the_same_value() {
        let mut full = check("shop");
        full.annotations =
            [("note".into(), "it's \"odd\" #1".into()), ("runbook".into(), "http://a.test/?b=c".into())].into();
        (full.alert_ids, full.tls_warn_days, full.public) = (vec!["a b".into(), "c".into()], 9, true);
        let blank = Check { id: full.id.clone(), ..Check::default() };
        let typed = Form::of(&full, &[])
            .rows()
            .into_iter()
            .fold(Form::of(&blank, &[]), |form, row| form.with(row.field.key, row.input.text()));
        let mut read = blank;
        typed.apply_to(&mut read, Timestamp::UNIX_EPOCH).unwrap();
        assert_eq!(read, full);
    }

    #[test]
    fn a_secret_is_not_shown_and_not_lost() {
        let (mut chat, before) = (alert("chat"), alert("chat").secrets());
        let form = Form::of(&chat, &[]).with("name", "talk".into());
        assert!(form.rows().iter().all(|row| !row.mask(&row.input.text()).contains("chat.test")));
        form.apply_to(&mut chat, Timestamp::UNIX_EPOCH).unwrap();
        assert_eq!((chat.name.as_str(), chat.secrets()), ("talk", before));
    }
}
