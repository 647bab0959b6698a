//! The error for input that qu cannot use, and the paths of the fields that it is about.

use std::fmt;

/// A validation error. The message says what is wrong and how to fix it, and never contains a secret.
///
/// It also lists the fields that it is about, so that a caller can show them as flags or as resource paths.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Invalid {
    message: String,
    fields: Vec<FieldPath>,
}

impl Invalid {
    pub fn new(message: impl Into<String>) -> Self {
        Self::with_fields(message.into(), Vec::new())
    }

    /// The constructor behind [`invalid_field!`].
    pub fn with_fields(message: String, fields: Vec<FieldPath>) -> Self {
        Self { message, fields }
    }

    /// The fields that the error is about.
    pub fn fields(&self) -> &[FieldPath] {
        &self.fields
    }

    /// Adds a field that the error is about, although the message does not name it by its key.
    pub fn about(mut self, key: &'static str) -> Self {
        self.fields.push(key.into());
        self
    }

    /// Puts `context` and a colon in front of the message, and keeps the fields.
    pub fn context(self, context: impl fmt::Display) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }

    /// Turns an error of a nested record into an error of the record that holds it at `parent`.
    pub fn within(self, parent: &FieldPath) -> Self {
        let mut nested = self.rename_fields(|path| Some(parent.join(path).to_string()));
        for path in &mut nested.fields {
            *path = parent.join(path);
        }
        nested
    }

    /// Shows each field in the message as `name` returns it. A field keeps its key if `name` returns `None`.
    pub fn rename_fields(mut self, name: impl Fn(&FieldPath) -> Option<String>) -> Self {
        for path in &self.fields {
            if let Some(name) = name(path) {
                self.message = self.message.replace(&path.to_string(), &name);
            }
        }
        self
    }
}

/// Formats an [`Invalid`] that names no field.
macro_rules! invalid {
    ($($message:tt)*) => { $crate::model::Invalid::new(format!($($message)*)) };
}
pub(crate) use invalid;

/// Formats an [`Invalid`] that names fields.
///
/// Each argument after the message is a field's key. `name = path` takes a key or a [`FieldPath`] from an expression.
///
/// ```text
/// invalid_field!("set both or neither of {tls_cert} and {tls_key}", tls_cert, tls_key)
/// invalid_field!("{field} has {count} entries", field = path)
/// ```
macro_rules! invalid_field {
    (@path $key:ident) => { $crate::model::FieldPath::from(stringify!($key)) };
    (@path $name:ident $path:expr) => { $crate::model::FieldPath::from($path) };
    ($message:literal, $($name:ident $(= $path:expr)?),+ $(,)?) => {
        $crate::model::Invalid::with_fields(
            format!($message, $($name = $crate::model::invalid_field!(@path $name $($path)?)),+),
            vec![$($crate::model::invalid_field!(@path $name $($path)?)),+],
        )
    };
}
pub(crate) use invalid_field;

/// The position of a field in a record, by its keys in `cluster.yaml`: `timeout`, or `steps[1].url`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FieldPath(Vec<PathSegment>);

/// One step of a [`FieldPath`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PathSegment {
    Key(&'static str),
    /// A position in a list of records.
    Index(usize),
}

impl FieldPath {
    pub fn segments(&self) -> &[PathSegment] {
        &self.0
    }

    /// The path of one element of the list at this path.
    pub fn index(&self, index: usize) -> Self {
        self.join(&Self(vec![PathSegment::Index(index)]))
    }

    /// The path of one field of the record at this path.
    pub fn key(&self, key: &'static str) -> Self {
        self.join(&key.into())
    }

    fn join(&self, rest: &Self) -> Self {
        Self([self.segments(), rest.segments()].concat())
    }
}

impl From<&'static str> for FieldPath {
    fn from(key: &'static str) -> Self {
        Self(vec![PathSegment::Key(key)])
    }
}

impl From<&FieldPath> for FieldPath {
    fn from(path: &FieldPath) -> Self {
        path.clone()
    }
}

/// The path in backticks, as messages show it.
impl fmt::Display for FieldPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("`")?;
        for (position, segment) in self.0.iter().enumerate() {
            match segment {
                PathSegment::Key(key) if position == 0 => f.write_str(key)?,
                PathSegment::Key(key) => write!(f, ".{key}")?,
                PathSegment::Index(index) => write!(f, "[{index}]")?,
            }
        }
        f.write_str("`")
    }
}
