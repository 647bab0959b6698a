//! The command-line flags of an item, generated from the fields of its [`Record`].

use std::marker::PhantomData;

use anyhow::{Context, Result, anyhow};
use clap::{
    Arg, ArgAction, ArgMatches, Args, FromArgMatches,
    builder::{Resettable, Str},
};

use crate::{
    model::{
        Field, Invalid, Item, Logo, Record, Secrecy, Shape,
        text::{comma_list, or_list},
        yaml,
    },
    os::files,
};

/// The size limit of a file that a `--…-file` flag names.
const MAX_FILE_BYTES: u64 = 1 << 20;
/// A flag's help names the types that it applies to, if there are at most this many.
const MAX_KINDS_IN_HELP: usize = 3;
/// The error for a flag of another type suggests this type's own flags, if there are at most this many.
const MAX_SUGGESTED_FLAGS: usize = 4;

/// The options of a `T` that were given on the command line. Flatten it into a command to get a flag for each field.
pub struct Flags<T> {
    /// Each flag that was given, with its values.
    given: Vec<(&'static str, Vec<String>)>,
    record: PhantomData<T>,
}

/// The fields that a flag sets. Types can share a flag: `--expect` sets one field for http and another for dns.
fn fields_of_flag<T: Record>(flag: &str) -> impl Iterator<Item = &'static Field> {
    T::fields().iter().filter(move |field| field.flag == flag)
}

/// One field for each flag: the first that declares it.
fn flag_fields<T: Record>() -> impl Iterator<Item = &'static Field> {
    let is_first = |field: &Field| fields_of_flag::<T>(field.flag).next().is_some_and(|first| first.key == field.key);
    T::fields().iter().filter(move |field| !field.flag.is_empty() && is_first(field))
}

/// The name of the `--…-file` flag that secrets and long texts have as well.
fn file_flag(field: &Field) -> Option<String> {
    let has_file_flag =
        matches!(field.shape, Shape::Document(_) | Shape::Records(..)) || field.secrecy == Secrecy::Secret;
    has_file_flag.then(|| format!("{}-file", field.flag))
}

/// A field's description, with its key in `cluster.yaml` if that differs from the flag, and its possible values.
fn field_help(field: &Field) -> String {
    let mut help = field.help.to_string();
    if field.key.replace('_', "-") != field.flag {
        help += &format!(" [key: {}]", field.key);
    }
    match field.shape {
        Shape::Choice(words) => help += &format!(" [one of: {}]", words.join(", ")),
        Shape::Records(_, members) => {
            help += &format!(" [each with: {}]", comma_list(members.iter().map(|member| member.key)))
        }
        _ => {}
    }
    help
}

/// A flag's help: one line for each field that it sets.
fn flag_help<T: Record>(flag: &str) -> String {
    let line = |field: &Field| {
        if (1..=MAX_KINDS_IN_HELP).contains(&field.kinds.len()) {
            format!("{}: {}", field.kinds.join(", "), field_help(field))
        } else {
            field_help(field)
        }
    };
    fields_of_flag::<T>(flag).map(line).collect::<Vec<_>>().join("\n")
}

/// The heading of a flag in the help: the group of its field in the resource, unless several fields share the flag.
fn flag_heading<T: Record>(field: &Field) -> Resettable<Str> {
    if fields_of_flag::<T>(field.flag).count() == 1 { group_heading(field) } else { Resettable::Reset }
}

/// The heading for the group that a field has in the resource, if it is in one.
fn group_heading(field: &Field) -> Resettable<Str> {
    match field.path.split_once('.') {
        Some((group, _)) => Resettable::Value(format!("Options for {group}").into()),
        None => Resettable::Reset,
    }
}

/// The clap argument for a field, without its help.
fn flag_arg(field: &Field) -> Arg {
    let arg = Arg::new(field.flag).long(field.flag);
    match field.shape {
        Shape::Switch => arg.value_name("BOOL").num_args(0..=1).require_equals(true).default_missing_value("true"),
        Shape::Number(..) => arg.value_name("NUMBER"),
        Shape::Percent => arg.value_name("PERCENT"),
        Shape::Duration(..) => arg.value_name("DURATION"),
        Shape::Timestamp => arg.value_name("TIME"),
        Shape::Choice(_) | Shape::Kind(_) => arg.value_name("WORD"),
        Shape::Record(_) => arg.value_name("JSON"),
        Shape::Records(..) => arg.value_name("JSON").action(ArgAction::Append),
        Shape::Words(_) | Shape::References(_) => arg.value_name("A,B,…").action(ArgAction::Append),
        Shape::Phrases(_) => arg.value_name("TEXT").action(ArgAction::Append).allow_hyphen_values(true),
        Shape::Map(_) => arg.value_name("NAME=VALUE").action(ArgAction::Append),
        Shape::Text(_) | Shape::Document(_) | Shape::Statuses => arg.value_name("TEXT").allow_hyphen_values(true),
    }
}

impl<T: Record> Args for Flags<T> {
    fn augment_args(mut command: clap::Command) -> clap::Command {
        for field in flag_fields::<T>() {
            let heading = flag_heading::<T>(field);
            command = command.arg(flag_arg(field).help(flag_help::<T>(field.flag)).help_heading(heading.clone()));
            if let Some(name) = file_flag(field) {
                let from_file = Arg::new(name.clone())
                    .long(name)
                    .value_name("FILE")
                    .conflicts_with(field.flag)
                    .help(format!("Read --{} from a file, or from standard input with -", field.flag))
                    .help_heading(heading);
                command = command.arg(from_file);
            }
        }
        command
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

/// Hides the flags that do not apply to `kind` from the help of a command that has [`Flags<T>`].
pub fn show_only<T: Record>(command: clap::Command, kind: &str) -> clap::Command {
    command.mut_args(|arg| {
        let id = arg.get_id().as_str();
        let is_for_arg = |field: &&Field| field.flag == id || file_flag(field).is_some_and(|name| name == id);
        let Some(Field { flag, .. }) = flag_fields::<T>().find(is_for_arg) else { return arg };
        match fields_of_flag::<T>(flag).find(|field| field.applies_to(kind)) {
            Some(field) if field.flag == id => {
                let value_names = flag_arg(field).get_value_names().unwrap_or_default().to_vec();
                arg.value_names(value_names).help(field_help(field)).help_heading(group_heading(field))
            }
            Some(_) => arg,
            None => arg.hide(true),
        }
    })
}

impl<T: Record> FromArgMatches for Flags<T> {
    /// Collects the flags that were given. Files are read here, and only once, because they may be pipes.
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut given = Vec::new();
        for field in flag_fields::<T>() {
            if let Some(values) = matches.get_many::<String>(field.flag) {
                given.push((field.flag, values.cloned().collect()));
            } else if let Some(path) = file_flag(field).and_then(|name| matches.get_one::<String>(&name)) {
                let text = read_value_file(field, path)
                    .map_err(|error| clap::Error::raw(clap::error::ErrorKind::Io, format!("{error:#}")))?;
                given.push((field.flag, vec![text]));
            }
        }
        Ok(Self { given, record: PhantomData })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

/// Reads the value of a `--…-file` flag.
fn read_value_file(field: &Field, path: &str) -> Result<String> {
    let bytes = files::read_input(path.as_ref(), MAX_FILE_BYTES)?;
    if let Some(url) = Logo::data_url_of_file(path.as_ref(), &bytes).filter(|_| field.is_image) {
        return Ok(url);
    }
    let text = yaml::decode(&bytes).with_context(|| path.to_owned())?;
    if matches!(field.shape, Shape::Document(_)) {
        return Ok(text.to_string());
    }
    // A password file nearly always ends in a line break that is not part of the password.
    Ok(text.trim_end_matches(['\r', '\n']).to_owned())
}

impl<T: Item> Flags<T> {
    /// Sets the given options on `item`, and then validates it. An empty value restores an option's default.
    pub fn apply(&self, item: &mut T) -> Result<()> {
        self.apply_unchecked(item)?;
        Ok(super::item::validate(item).map_err(with_flag_names::<T>)?)
    }

    /// Sets the given options on `item`, without validating it as a whole.
    pub fn apply_unchecked(&self, item: &mut T) -> Result<()> {
        let kind = item.kind_name();
        for (flag, values) in &self.given {
            let Some(field) = fields_of_flag::<T>(flag).find(|field| field.applies_to(kind)) else {
                return Err(wrong_kind_error::<T>(flag, kind));
            };
            let value = field.parse(values).with_context(|| format!("--{flag}"))?;
            item.set(field, value).map_err(with_flag_names::<T>)?;
        }
        Ok(())
    }
}

/// The error for a flag that does not apply to an item of type `kind`.
fn wrong_kind_error<T: Item>(flag: &str, kind: &str) -> anyhow::Error {
    let kinds: Vec<&str> = fields_of_flag::<T>(flag).flat_map(|field| field.kinds).copied().collect();
    let own_fields = T::fields().iter().filter(|field| field.kinds == [kind]);
    let own_flags: Vec<String> = own_fields.map(|field| format!("--{}", field.flag)).collect();
    let hint = if (1..=MAX_SUGGESTED_FLAGS).contains(&own_flags.len()) {
        format!(", which takes {}", own_flags.join(", "))
    } else {
        String::new()
    };
    anyhow!("--{flag} is for {} {}s, and this one is {kind}{hint}", or_list(&kinds), T::NOUN)
}

/// Rewrites a validation error so that it names flags instead of the keys of `cluster.yaml`.
pub fn with_flag_names<T: Record>(invalid: Invalid) -> Invalid {
    T::reword(invalid, |field| (!field.flag.is_empty()).then(|| format!("--{}", field.flag)))
}
