//! The values that a template works with.

use std::{collections::BTreeMap, fmt, rc::Rc, time::Duration};

use jiff::Timestamp;

use super::{RenderError, render_error, time};
use crate::model::{Period, text::did_you_mean};

/// A Go value. It is cheap to clone.
#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Nil,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(Rc<str>),
    List(Rc<[Value]>),
    Map(Rc<BTreeMap<String, Value>>),
    /// A struct, with its fields in order.
    Object(Rc<[(&'static str, Value)]>),
    Time(Timestamp),
    /// In nanoseconds.
    Duration(i64),
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

impl From<Period> for Value {
    fn from(period: Period) -> Self {
        Self::Duration(period.0.as_nanos().try_into().unwrap_or(i64::MAX))
    }
}

impl Value {
    /// Go's truth of a value: false if it is zero or empty.
    pub(super) fn is_true(&self) -> bool {
        match self {
            Self::Nil => false,
            Self::Bool(truth) => *truth,
            Self::Int(number) | Self::Duration(number) => *number != 0,
            Self::Float(number) => *number != 0.0,
            other => other.len() != Some(0),
        }
    }

    /// The length of a string in bytes, or of a list or a map.
    pub(super) fn len(&self) -> Option<usize> {
        match self {
            Self::Text(text) => Some(text.len()),
            Self::List(items) => Some(items.len()),
            Self::Map(entries) => Some(entries.len()),
            _ => None,
        }
    }

    /// The name of the type in Go.
    pub(super) fn type_name(&self) -> &'static str {
        match self {
            Self::Nil => "nil",
            Self::Bool(_) => "bool",
            Self::Int(_) => "int",
            Self::Float(_) => "float64",
            Self::Text(_) => "string",
            Self::List(_) => "[]string",
            Self::Map(_) => "map[string]string",
            Self::Object(_) => "struct",
            Self::Time(_) => "time.Time",
            Self::Duration(_) => "time.Duration",
        }
    }

    /// Evaluates `.name`: a field, a map entry or a method call. A missing entry is empty, as in Alertmanager.
    pub(super) fn member(&self, name: &str, arguments: &[Self]) -> Result<Self, RenderError> {
        let unknown = |advice: String| {
            RenderError::UnknownField(format!("there is no field {name} in a {}{advice}", self.type_name()))
        };
        match self {
            Self::Time(at) => {
                time::call_time_method(*at, name, arguments).ok_or_else(|| unknown(" with such arguments".into()))
            }
            Self::Duration(nanos) => time::call_duration_method(*nanos, name, arguments)
                .ok_or_else(|| unknown(" with such arguments".into())),
            Self::Map(_) | Self::Object(_) if !arguments.is_empty() => Err(render_error!("{name} takes no arguments")),
            Self::Map(entries) => Ok(entries.get(name).cloned().unwrap_or(Self::Text("".into()))),
            Self::Object(fields) => match fields.iter().find(|(field, _)| *field == name) {
                Some((_, value)) => Ok(value.clone()),
                None => {
                    let known = fields.iter().map(|(field, _)| *field);
                    Err(RenderError::UnknownField(format!("there is no field {name}{}", did_you_mean(name, known))))
                }
            },
            _ => Err(unknown(String::new())),
        }
    }

    /// Formats a list, a map or a struct as Go does, using `print` for each element. `None` for any other value.
    pub(super) fn join<E>(&self, mut print: impl FnMut(&Self) -> Result<String, E>) -> Option<Result<String, E>> {
        let (open, parts, close): (_, Result<Vec<String>, E>, _) = match self {
            Self::List(items) => ("[", items.iter().map(print).collect(), "]"),
            Self::Map(entries) => {
                ("map[", entries.iter().map(|(key, value)| Ok(format!("{key}:{}", print(value)?))).collect(), "]")
            }
            Self::Object(fields) => ("{", fields.iter().map(|(_, value)| print(value)).collect(), "}"),
            _ => return None,
        };
        Some(parts.map(|parts| format!("{open}{}{close}", parts.join(" "))))
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(truth) => write!(f, "{truth}"),
            Self::Int(number) => write!(f, "{number}"),
            Self::Float(number) if *number == 0.0 || (1e-4..1e21).contains(&number.abs()) => write!(f, "{number}"),
            Self::Float(number) => f.write_str(&with_go_exponent(&format!("{number:e}"))),
            Self::Text(text) => f.write_str(text),
            Self::Time(at) => f.write_str(&time::format(*at, "2006-01-02 15:04:05.999999999 -0700 MST")),
            Self::Duration(nanos) => {
                let sign = if *nanos < 0 { "-" } else { "" };
                write!(f, "{sign}{}", Period(Duration::from_nanos(nanos.unsigned_abs())))
            }
            Self::Nil | Self::List(_) | Self::Map(_) | Self::Object(_) => {
                match self.join(|element| Ok::<_, fmt::Error>(element.to_string())) {
                    Some(joined) => f.write_str(&joined?),
                    None => f.write_str("<nil>"),
                }
            }
        }
    }
}

/// Rewrites the exponent of a number as Go prints it: with a sign, and at least two digits.
pub(super) fn with_go_exponent(text: &str) -> String {
    match text.split_once('e').and_then(|(digits, exponent)| Some((digits, exponent.parse::<i32>().ok()?))) {
        Some((digits, exponent)) => format!("{digits}e{exponent:+03}"),
        None => text.into(),
    }
}
