//! The flags of a check or an alert, which follow from the fields of its record.

use std::marker::PhantomData;

use anyhow::{Context, Result, bail};
use clap::{
    Arg, ArgAction, ArgMatches, Args, FromArgMatches,
    builder::{Resettable, Str},
};
use serde_json::{Map, Value};

use crate::{
    model::{
        Field, Invalid, Item, Record, Secrecy, Shape,
        text::{or_list, parse_bool},
        yaml,
    },
    os::files,
};

const MAX_FILE_BYTES: u64 = 1 << 20;

pub struct Flags<T> {
    /// Each flag that was given, with its values.
    given: Vec<(&'static str, Vec<String>)>,
    of: PhantomData<T>,
}

/// Several types may each have a field behind one flag.
fn fields_of_flag<T: Record>(flag: &str) -> impl Iterator<Item = &'static Field> {
    T::fields().iter().filter(move |field| field.flag == flag)
}

/// The first field behind each flag.
fn flag_fields<T: Record>() -> impl Iterator<Item = &'static Field> {
    T::fields().iter().filter(|field| {
        !field.flag.is_empty() && fields_of_flag::<T>(field.flag).next().is_some_and(|first| first.key == field.key)
    })
}

fn file_flag(field: &Field) -> Option<String> {
    (matches!(field.shape, Shape::Document(_)) || field.secrecy == Secrecy::Secret)
        .then(|| format!("{}-file", field.flag))
}

fn help<T: Record>(flag: &str) -> String {
    let part = |Field { key, kinds, help, shape, .. }: &Field| {
        let help = if key.replace('_', "-") == flag { help.to_string() } else { format!("{help} [key: {key}]") };
        let choices =
            if let Shape::Choice(words) = shape { format!(" [one of: {}]", words.join(", ")) } else { String::new() };
        if (1..=3).contains(&kinds.len()) {
            format!("{}: {help}{choices}", kinds.join(", "))
        } else {
            format!("{help}{choices}")
        }
    };
    fields_of_flag::<T>(flag).map(part).collect::<Vec<_>>().join("\n")
}

impl<T: Record> Args for Flags<T> {
    fn augment_args(mut command: clap::Command) -> clap::Command {
        for field in flag_fields::<T>() {
            let group = field
                .path
                .split_once('.')
                .filter(|_| fields_of_flag::<T>(field.flag).count() == 1)
                .map(|(group, _)| group);
            let heading = Resettable::from(group.map(|group| Str::from(format!("Options for {group}"))));
            let flag = Arg::new(field.flag).long(field.flag).help(help::<T>(field.flag)).help_heading(heading.clone());
            command = command.arg(match field.shape {
                Shape::Switch => {
                    flag.value_name("BOOL").num_args(0..=1).require_equals(true).default_missing_value("true")
                }
                Shape::Number(..) => flag.value_name("NUMBER"),
                Shape::Duration(..) => flag.value_name("DURATION"),
                Shape::Timestamp => flag.value_name("TIME"),
                Shape::Choice(_) | Shape::Kind(_) => flag.value_name("WORD"),
                Shape::Record(_) => flag.value_name("JSON"),
                Shape::Records(..) => flag.value_name("JSON").action(ArgAction::Append),
                Shape::Words(_) | Shape::References(_) => flag.value_name("A,B,…").action(ArgAction::Append),
                Shape::Phrases(_) => flag.value_name("TEXT").action(ArgAction::Append).allow_hyphen_values(true),
                Shape::Map(_) => flag.value_name("NAME=VALUE").action(ArgAction::Append),
                Shape::Text(_) | Shape::Document(_) | Shape::Statuses => {
                    flag.value_name("TEXT").allow_hyphen_values(true)
                }
            });
            if let Some(name) = file_flag(field) {
                let from_file = Arg::new(name.clone())
                    .long(name)
                    .value_name("FILE")
                    .conflicts_with(field.flag)
                    .help("The same, from a file, or - for standard input");
                command = command.arg(from_file.help_heading(heading));
            }
        }
        command
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl<T: Record> FromArgMatches for Flags<T> {
    /// It reads each file once, since that may be a pipe.
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut given = Vec::new();
        for field in flag_fields::<T>() {
            if let Some(values) = matches.get_many::<String>(field.flag) {
                given.push((field.flag, values.cloned().collect()));
            } else if let Some(path) = file_flag(field).and_then(|name| matches.get_one::<String>(&name)) {
                let text = read_value_file(field, path)
                    .map_err(|why| clap::Error::raw(clap::error::ErrorKind::Io, format!("{why:#}")))?;
                given.push((field.flag, vec![text]));
            }
        }
        Ok(Self { given, of: PhantomData })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|flags| *self = flags)
    }
}

fn read_value_file(field: &Field, path: &str) -> Result<String> {
    let bytes = files::read_input(path.as_ref(), MAX_FILE_BYTES)?;
    let text = yaml::decode(&bytes).with_context(|| path.to_owned())?;
    // A file with a password nearly always ends in a line break that nobody meant.
    Ok(if matches!(field.shape, Shape::Document(_)) { &text } else { text.trim_end_matches(['\r', '\n']) }.to_owned())
}

impl<T: Item> Flags<T> {
    /// Sets what the flags name, and then checks the whole. An empty value restores the usual one.
    pub fn apply(&self, item: &mut T) -> Result<()> {
        self.apply_unchecked(item)?;
        Ok(item.validate().map_err(with_flag_names::<T>)?)
    }

    pub fn apply_unchecked(&self, item: &mut T) -> Result<()> {
        let kind = item.kind_name();
        for (flag, values) in &self.given {
            let Some(field) = fields_of_flag::<T>(flag).find(|field| field.applies_to(kind)) else {
                let kinds: Vec<&str> = fields_of_flag::<T>(flag).flat_map(|field| field.kinds).copied().collect();
                let own =
                    T::fields().iter().filter(|field| field.kinds == [kind]).map(|field| format!("--{}", field.flag));
                let own = Some(Vec::from_iter(own)).filter(|own| (1..=4).contains(&own.len()));
                let hint = own.map(|own| format!(", which takes {}", own.join(", "))).unwrap_or_default();
                bail!("--{flag} is for {} {}s, and this one is {kind}{hint}", or_list(&kinds), T::NOUN);
            };
            item.set(field, parse_value(field, values).with_context(|| format!("--{flag}"))?)
                .map_err(with_flag_names::<T>)?;
        }
        Ok(())
    }
}

pub fn with_flag_names<T: Record>(invalid: Invalid) -> Invalid {
    T::reword(invalid, |field| (!field.flag.is_empty()).then(|| format!("--{}", field.flag)))
}

pub fn parse_value(field: &Field, values: &[String]) -> Result<Value> {
    let (last, filled) =
        (values.last().map_or("", String::as_str), values.iter().filter(|value| !value.trim().is_empty()));
    Ok(match field.shape {
        _ if values.iter().all(String::is_empty) => Value::Null,
        Shape::Switch => parse_bool(last).context("use true or false")?.into(),
        Shape::Number(least, most) => {
            let number =
                last.trim().trim_end_matches('%').parse().ok().filter(|number| (least..=most).contains(number));
            number.with_context(|| format!("use a number from {least} to {most}"))?.into()
        }
        Shape::Words(_) | Shape::References(_) => {
            filled.flat_map(|words| words.split(',')).map(str::trim).filter(|word| !word.is_empty()).collect()
        }
        Shape::Timestamp => {
            last.parse::<jiff::Timestamp>().ok().context("write it like 2027-01-31T22:00:00+01:00")?.to_string().into()
        }
        Shape::Record(_) => serde_json::from_str(last).context("write a JSON object")?,
        Shape::Records(..) => {
            let records: Result<Value, _> = filled.map(|text| serde_json::from_str::<Value>(text)).collect();
            records.context("write one JSON object for each flag")?
        }
        Shape::Phrases(_) => filled.cloned().collect(),
        Shape::Map(_) => {
            let mut entries = Map::new();
            for entry in filled {
                let (name, value) = entry.split_once(['=', ':']).context("write NAME=VALUE, or NAME: VALUE")?;
                if entries.insert(name.trim().into(), value.trim().into()).is_some() {
                    bail!("a name is given twice");
                }
            }
            entries.into()
        }
        _ => last.into(),
    })
}
