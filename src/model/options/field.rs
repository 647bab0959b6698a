//! The declaration of one option: its key, flag, resource path, shape and bounds.

use std::time::Duration;

use super::{Keyword, KindInfo, Record};
use crate::model::FeatureLevel;

/// Everything that is declared about one option. Start with [`Shape::at`], and add the other properties by method.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Field {
    /// The key in `cluster.yaml`, in the store and between nodes.
    pub key: &'static str,
    pub help: &'static str,
    pub shape: Shape,
    /// The flag without its dashes. Empty if there is none.
    pub flag: &'static str,
    /// The path in a resource's spec, such as `http.method`. Empty if there is none.
    pub path: &'static str,
    /// The types of check or alert that it applies to. Empty if it applies to all.
    pub kinds: &'static [&'static str],
    pub presence: Presence,
    pub secrecy: Secrecy,
    /// The lowest feature level at which it may be set.
    pub level: FeatureLevel,
    /// Recognizes the values that need feature level 2, in an option that level 1 has too.
    pub level_2_values: Option<ValueTest>,
    /// The command line takes it as a positional argument, so a form asks for it although it has no flag.
    pub is_argument: bool,
    /// The value may be a URL, whose credentials are hidden wherever it is shown.
    pub is_url: bool,
    /// The value may be an image as a data URL, which a flag or a form can make from a file.
    pub is_image: bool,
    /// It affects who gets the record's credentials, so whoever changes it through the API must enter them again.
    pub is_destination: bool,
    /// A form shows it at once, as it does a required option, and not among the further options.
    pub is_common: bool,
    /// The resource schema also lists the words of this choice in capitals.
    pub allows_uppercase: bool,
    /// The resource schema gives this switch the default `false`, so that `kubectl get` always has a value to print.
    pub has_schema_default: bool,
    /// An exported manifest includes it even at its default, because a new resource starts from another value.
    pub is_always_exported: bool,
    /// An option of one kind that notifications show, and that the outbox therefore stores with them.
    pub is_in_notifications: bool,
    /// For [`Shape::References`], the noun of the items that it names.
    pub refers_to: &'static str,
}

/// A test of a text, or of each text in a list.
#[derive(Debug, Clone, Copy)]
pub struct ValueTest(pub fn(&str) -> bool);

/// Functions cannot be compared, and a field's key already tells it from the others.
impl PartialEq for ValueTest {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// The type of an option's value, with its bounds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Shape {
    Switch,
    /// An integer from a minimum to a maximum.
    Number(u64, u64),
    /// A percentage with decimals, as a number or as text such as `99.9%`.
    Percent,
    /// A duration from a minimum to a maximum.
    Duration(Duration, Duration),
    /// Text of at most this many bytes.
    Text(usize),
    /// Like `Text`, but it may have several lines and come from a file.
    Document(usize),
    /// One of these words.
    Choice(&'static [&'static str]),
    /// The `type` of a check or an alert: one of these kinds.
    Kind(&'static [KindInfo]),
    /// HTTP statuses, such as `200,301-302,4xx`.
    Statuses,
    /// A time in RFC 3339.
    Timestamp,
    /// A list of at most this many words. One flag can give several, separated by commas.
    Words(usize),
    /// Like `Words`, but an entry may contain commas, so each takes its own flag.
    Phrases(usize),
    /// At most this many names of other items. In a resource, each is an object with a name and a namespace.
    References(usize),
    /// At most this many names, each with a text value.
    Map(usize),
    /// A nested record with these fields.
    Record(&'static [Field]),
    /// A list of at most this many records with these fields.
    Records(usize, &'static [Field]),
}

/// Whether an option must be set, and whether it is written at its default.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Presence {
    /// Left out when it has its default value.
    Optional,
    /// Optional, but written even when it has its default value.
    AlwaysWritten,
    /// It must be set for the types that it applies to.
    Required,
}

/// Whether an option's value may be shown.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Secrecy {
    Public,
    /// Never shown. A resource may give it inline or take it from a Secret.
    Sensitive,
    /// Never shown. A resource can only take it from a Secret.
    Secret,
}

impl Shape {
    pub const fn millis(min: u64, max: u64) -> Self {
        Self::Duration(Duration::from_millis(min), Duration::from_millis(max))
    }

    pub const fn up_to_hours(hours: u64) -> Self {
        Self::millis(0, hours * 3_600_000)
    }

    /// The shape of a member of type `Option<T>`.
    pub fn record<T: Record>() -> Self {
        Self::Record(T::fields())
    }

    /// The shape of a member of type `Vec<T>`.
    pub fn records<T: Record>(max: usize) -> Self {
        Self::Records(max, T::fields())
    }

    /// The fields of a nested record, or of each record in a list. Empty for other shapes.
    pub fn members(self) -> &'static [Field] {
        match self {
            Self::Record(members) | Self::Records(_, members) => members,
            _ => &[],
        }
    }

    /// An optional, public field of this shape. [`record!`](super::record!) fills in its key and its help.
    pub const fn at(self, flag: &'static str, path: &'static str) -> Field {
        Field {
            key: "",
            help: "",
            shape: self,
            flag,
            path,
            kinds: &[],
            presence: Presence::Optional,
            secrecy: Secrecy::Public,
            level: FeatureLevel::V1,
            level_2_values: None,
            is_argument: false,
            is_url: false,
            is_image: false,
            is_destination: false,
            is_common: false,
            allows_uppercase: false,
            has_schema_default: false,
            is_always_exported: false,
            is_in_notifications: false,
            refers_to: "",
        }
    }
}

impl Field {
    /// A field with no flag, resource path or bounds, such as an id. Commands and resources set it in their own ways.
    pub const INTERNAL: Self = Shape::Text(usize::MAX).at("", "");

    /// Adds what the macros know: the key, and the doc comment as help text if there is one.
    pub const fn named(self, key: &'static str, doc: &'static str) -> Self {
        let help = if doc.is_empty() { self.help } else { doc.trim_ascii() };
        Self { key, help, ..self }
    }

    /// Sets help text that is computed, for a member without a doc comment.
    pub fn with_help(self, help: String) -> Self {
        Self { help: help.leak(), ..self }
    }

    /// Limits an option that several kinds share to those for which `applies` is true.
    pub fn only_if<K: Keyword>(self, applies: impl Fn(K) -> bool) -> Self {
        let kinds: Vec<_> = K::VARIANTS.iter().filter(|(kind, _)| applies(*kind)).map(|(_, word)| *word).collect();
        // Fields are built once and live as long as the process.
        Self { kinds: kinds.leak(), ..self }
    }

    pub const fn always_written(self) -> Self {
        Self { presence: Presence::AlwaysWritten, ..self }
    }

    pub const fn required(self) -> Self {
        Self { presence: Presence::Required, ..self }
    }

    pub const fn sensitive(self) -> Self {
        Self { secrecy: Secrecy::Sensitive, ..self }
    }

    pub const fn secret(self) -> Self {
        Self { secrecy: Secrecy::Secret, ..self }
    }

    /// Marks an option that nodes below `level` cannot read.
    pub const fn since(self, level: FeatureLevel) -> Self {
        Self { level, ..self }
    }

    /// Marks an option of which nodes at feature level 1 cannot read the values that `is_new` accepts.
    pub const fn with_level_2_values(self, is_new: fn(&str) -> bool) -> Self {
        Self { level_2_values: Some(ValueTest(is_new)), ..self }
    }

    pub const fn argument(self) -> Self {
        Self { is_argument: true, ..self }
    }

    pub const fn url(self) -> Self {
        Self { is_url: true, ..self.destination() }
    }

    pub const fn image(self) -> Self {
        Self { is_image: true, ..self }
    }

    pub const fn destination(self) -> Self {
        Self { is_destination: true, ..self }
    }

    pub const fn common(self) -> Self {
        Self { is_common: true, ..self }
    }

    pub const fn allow_uppercase(self) -> Self {
        Self { allows_uppercase: true, ..self }
    }

    pub const fn schema_default(self) -> Self {
        Self { has_schema_default: true, ..self }
    }

    pub const fn always_exported(self) -> Self {
        Self { is_always_exported: true, ..self }
    }

    pub const fn in_notifications(self) -> Self {
        Self { is_in_notifications: true, ..self }
    }

    pub const fn refers_to(self, noun: &'static str) -> Self {
        Self { refers_to: noun, ..self }
    }

    /// Whether a form asks for it at all.
    pub fn is_in_forms(&self) -> bool {
        !self.flag.is_empty() || self.is_argument
    }

    /// Whether a form shows it before the user asks for more options.
    pub fn is_shown_first(&self) -> bool {
        self.is_common || self.presence == Presence::Required
    }

    /// Its name in a form: its flag as words, as in `Body match`.
    pub fn label(&self) -> String {
        let spell = |word| match word {
            "ca" | "id" | "ip" | "http" | "json" | "rdap" | "sni" | "starttls" | "tls" | "url" => word.to_uppercase(),
            "oauth2" => "OAuth2".to_owned(),
            _ => word.to_owned(),
        };
        let name = if self.flag.is_empty() { self.key } else { self.flag };
        let mut label = name.split(['-', '_']).map(spell).collect::<Vec<_>>().join(" ");
        label[..1].make_ascii_uppercase();
        label
    }

    /// Whether it is a map of HTTP headers.
    pub fn holds_headers(&self) -> bool {
        self.key.ends_with("headers")
    }

    pub fn applies_to(&self, kind: &str) -> bool {
        self.kinds.is_empty() || self.kinds.contains(&kind)
    }

    /// Whether every record must have it, whatever its type. Decoding fails without it.
    pub fn is_always_required(&self) -> bool {
        self.presence == Presence::Required && self.kinds.is_empty()
    }

    /// Whether it is written even when it has its default value.
    pub fn is_always_written(&self) -> bool {
        self.presence == Presence::AlwaysWritten || self.is_always_required()
    }
}
