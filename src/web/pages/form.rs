//! The form of an item, which is made from the declarations of its options.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde_json::{Map, Value};
use url::form_urlencoded;

use super::group_controls::GroupControls;
use crate::model::{Alert, Field, Invalid, Item, PathSegment, Presence, Shape, invalid_field};

/// With more alerts than this, the form has a text area instead of checkboxes.
const MAX_CHECKBOXES: usize = 30;

/// The text of each control by its name, as the browser sends it. A group of checkboxes has one line for each checked
/// one.
#[derive(Default, PartialEq)]
pub struct Texts(BTreeMap<String, String>);

/// One control, with its label and its help.
pub struct Input {
    pub key: &'static str,
    pub label: String,
    pub help: String,
    pub control: Control,
    pub text: String,
    pub is_required: bool,
    pub is_invalid: bool,
    /// Whether the script offers to fill it from an image file.
    pub is_image: bool,
    /// Whether the script adds the reader's offset from UTC to a time that lacks one.
    pub is_time: bool,
}

pub enum Control {
    Line,
    Lines,
    Switch,
    /// One of these words. The empty one stands for the default.
    Select(Vec<&'static str>),
    /// Any of these names.
    Checkboxes(Vec<String>),
    /// Those of a status page.
    Groups(GroupControls),
}

/// The controls of a form.
#[derive(Default)]
pub struct Inputs {
    /// The usual options, and those that are set.
    pub first: Vec<Input>,
    pub more: Vec<Input>,
}

impl Texts {
    pub fn parse(body: &[u8]) -> Self {
        let mut texts = BTreeMap::<String, String>::new();
        for (name, value) in form_urlencoded::parse(body) {
            let value = with_plain_line_breaks(&value);
            texts.entry(name.into_owned()).and_modify(|text| *text += &format!("\n{value}")).or_insert(value);
        }
        Self(texts)
    }

    /// The texts that show `item`. An option at its default is blank, so that its help gives the value.
    pub fn of<T: Item>(item: &T) -> Self {
        let written = item.written_fields();
        let text = |field: &'static Field| {
            let is_blank = !is_switch::<T>(field) && written.iter().all(|(other, _)| other.key != field.key);
            let text = if is_blank { String::new() } else { format_value::<T>(field, &item.get(field.key)) };
            (field.key.to_owned(), with_plain_line_breaks(&text))
        };
        Self(fields(item).map(text).collect())
    }

    pub fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn set(&mut self, name: &str, text: impl Into<String>) {
        self.0.insert(name.to_owned(), text.into());
    }

    /// Sets each option whose text differs from what `item` would show, so that the rest stays exactly as it is.
    pub fn apply_to<T: Item>(&self, item: &mut T, now: Timestamp) -> Result<(), Invalid> {
        let shown = Self::of(item);
        // A time that is given as a duration counts from the time before it, such as an end from a later start.
        let mut origin = now;
        for field in fields(item).collect::<Vec<_>>() {
            let text = self.get(field.key);
            if text != shown.get(field.key) {
                let value = parse_text::<T>(field, text, origin);
                item.set(field, value.map_err(|error| invalid_field!("{field}: {error}", field = field.key))?)?;
            }
            if field.shape == Shape::Timestamp {
                origin = origin.max(serde_json::from_value(item.get(field.key)).unwrap_or(now));
            }
        }
        Ok(())
    }
}

impl Inputs {
    /// The controls for an item like `item`, filled with `texts`. `alerts` are the names that it may refer to.
    pub fn of<T: Item>(item: &T, texts: &Texts, alerts: &[String], error: Option<&Invalid>) -> Self {
        let wrong = error.iter().flat_map(|error| error.fields()).filter_map(|path| path.segments().first().copied());
        let wrong: Vec<PathSegment> = wrong.collect();
        let written = item.written_fields();
        let mut inputs = Self::default();
        for field in fields(item) {
            let text = texts.get(field.key);
            let control = control::<T>(field, text, alerts);
            let input = Input {
                key: field.key,
                label: field.label(),
                help: help(field, &control),
                control,
                text: text.to_owned(),
                is_required: field.presence == Presence::Required,
                is_image: field.is_image,
                is_time: field.shape == Shape::Timestamp,
                is_invalid: wrong.contains(&PathSegment::Key(field.key)),
            };
            let is_set =
                written.iter().any(|(own, value)| own.key == field.key && *value != T::defaults().get(field.key));
            if field.is_shown_first() || is_set { inputs.first.push(input) } else { inputs.more.push(input) }
        }
        inputs
    }

    pub fn has_error_among_more(&self) -> bool {
        self.more.iter().any(|input| input.is_invalid)
    }
}

impl Input {
    pub fn has_line(&self, line: &str) -> bool {
        self.text.lines().any(|own| own == line)
    }
}

/// The options of `item`'s type. The type itself is chosen before the form is shown.
fn fields<T: Item>(item: &T) -> impl Iterator<Item = &'static Field> + use<T> {
    let kind = item.kind_name();
    T::fields().iter().filter(move |field| {
        (field.is_in_forms() || !field.path.is_empty())
            && field.applies_to(kind)
            && !matches!(field.shape, Shape::Kind(_))
    })
}

/// Whether it is on or off. A switch whose default depends on other options can also be unset.
fn is_switch<T: Item>(field: &Field) -> bool {
    field.shape == Shape::Switch && T::defaults().get(field.key).is_boolean()
}

fn control<T: Item>(field: &Field, text: &str, alerts: &[String]) -> Control {
    match field.shape {
        _ if is_switch::<T>(field) => Control::Switch,
        Shape::Switch => Control::Select(vec!["", "true", "false"]),
        Shape::Choice(words) => Control::Select([&[""], words].concat()),
        Shape::References(_) if field.refers_to == Alert::NOUN && (1..=MAX_CHECKBOXES).contains(&alerts.len()) => {
            let others = text.lines().map(String::from).filter(|name| !alerts.contains(name));
            Control::Checkboxes(alerts.iter().cloned().chain(others).collect())
        }
        Shape::Document(_)
        | Shape::Map(_)
        | Shape::Phrases(_)
        | Shape::References(_)
        | Shape::Record(_)
        | Shape::Records(..) => Control::Lines,
        _ if text.contains('\n') => Control::Lines,
        _ => Control::Line,
    }
}

/// The declared help, and how to write the value.
fn help(field: &Field, control: &Control) -> String {
    let how = match (field.shape, control) {
        (_, Control::Checkboxes(_)) => "",
        (Shape::Map(_), _) => "One NAME=VALUE on each line",
        (Shape::Phrases(_) | Shape::References(_), _) => "One on each line",
        (Shape::Words(_), _) => "Separate several with commas",
        (Shape::Records(..), _) => "One JSON object on each line",
        (Shape::Timestamp, _) => "A time such as 2027-01-31 22:00, or a duration such as 2h",
        _ => "",
    };
    let parts = [field.help.trim_end_matches('.'), how];
    Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join(". ").replace('`', "")
}

/// The reverse of [`format_value`].
fn parse_text<T: Item>(field: &Field, text: &str, now: Timestamp) -> Result<Value, Invalid> {
    let lines = || text.lines().map(str::trim).filter(|line| !line.is_empty()).map(String::from);
    match field.shape {
        _ if is_switch::<T>(field) => Ok((!text.is_empty()).into()),
        // A name may have commas in it.
        Shape::References(_) => Ok(lines().collect()),
        Shape::Phrases(_) => field.parse(&Vec::from_iter(lines())),
        Shape::Map(_) => {
            let mut map = field.parse(&Vec::from_iter(lines()))?;
            for value in map.as_object_mut().into_iter().flat_map(Map::values_mut) {
                if let Some(decoded) =
                    serde_json::from_str(value.as_str().unwrap_or_default()).ok().filter(has_line_break)
                {
                    *value = decoded;
                }
            }
            Ok(map)
        }
        Shape::Document(_) | Shape::Record(_) | Shape::Records(..) => field.parse(&[text.to_owned()]),
        _ => field.parse_in_form(&[text.trim().to_owned()], now),
    }
}

/// In a map, such a value is shown as JSON, so that it takes one line.
fn has_line_break(value: &Value) -> bool {
    value.as_str().is_some_and(|text| text.contains(['\r', '\n']))
}

fn format_value<T: Item>(field: &Field, value: &Value) -> String {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    match (field.shape, value) {
        (_, Value::Null) => String::new(),
        (_, Value::Bool(false)) if is_switch::<T>(field) => String::new(),
        (Shape::Map(_), Value::Object(entries)) => {
            let one_line = |value: &Value| if has_line_break(value) { value.to_string() } else { text(value) };
            Vec::from_iter(entries.iter().map(|(name, value)| format!("{name}={}", one_line(value)))).join("\n")
        }
        (Shape::Words(_), Value::Array(words)) => Vec::from_iter(words.iter().map(text)).join(", "),
        (_, Value::Array(items)) => Vec::from_iter(items.iter().map(text)).join("\n"),
        (_, value) => text(value),
    }
}

/// A browser sends every line break as CR LF.
fn with_plain_line_breaks(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{
        fixtures::check,
        model::{Check, CheckKind, Record},
    };

    #[test]
    fn an_untouched_form_changes_nothing_and_a_cleared_option_returns_to_its_default() {
        let stored = check("shop")
            .with("labels", json!({ "a": "b=c", "team": "web" }))
            .with("body", "one\r\ntwo\r")
            .with("public", true)
            .with("tls_verify", false)
            .with("depends_on", vec!["a", "b"]);
        let mut texts = Texts::of(&stored);
        let mut edited = stored.clone();
        texts.apply_to(&mut edited, Timestamp::UNIX_EPOCH).unwrap();
        assert_eq!(edited, stored);

        for key in ["labels", "body", "public", "tls_verify", "depends_on"] {
            texts.set(key, "");
        }
        texts.apply_to(&mut edited, Timestamp::UNIX_EPOCH).unwrap();
        assert_eq!(edited, check("shop"));
    }

    #[test]
    fn commas_in_names_and_line_breaks_in_values_survive_an_edit() {
        let mut edited = check("shop").with("annotations", json!({ "about": "Disk full\nSee: wiki" }));
        let mut texts = Texts::of(&edited);
        texts.set("annotations", format!("{}\nquoted=\"a\"", texts.get("annotations")));
        texts.set("depends_on", "Shop, EU");
        texts.apply_to(&mut edited, Timestamp::UNIX_EPOCH).unwrap();
        assert_eq!(edited.get("annotations"), json!({ "about": "Disk full\nSee: wiki", "quoted": "\"a\"" }));
        assert_eq!(edited.depends_on, ["Shop, EU"]);
    }

    #[test]
    fn every_type_starts_with_a_few_controls_and_an_error_marks_its_own() {
        for kind in CheckKind::VALUES {
            let blank = Check::new(String::new(), String::new(), *kind, String::new());
            let first = Inputs::of(&blank, &Texts::default(), &[], None).first.len();
            assert!((2..=9).contains(&first), "{kind} starts with {first}");
        }
        let texts = Texts::parse(b"name=shop&timeout=soon");
        let error = texts.apply_to(&mut check("shop"), Timestamp::UNIX_EPOCH).unwrap_err();
        let inputs = Inputs::of(&check("shop"), &texts, &[], Some(&error));
        assert_eq!(Vec::from_iter(inputs.more.iter().filter(|it| it.is_invalid).map(|it| &it.text)), ["soon"]);
        assert!(Check::with_labels(error).to_string().contains("Timeout"));
    }
}
