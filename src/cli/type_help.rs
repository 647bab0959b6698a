//! Help for one type of check or alert: `qu check add http --help` lists only the options of http checks.
//!
//! The type is a positional argument and not a subcommand, because flags may come before it. So clap has one help text
//! for all types, which is narrowed here.

use std::ffi::OsString;

use clap::{Arg, ArgMatches, Command};

use super::{flags, manual, shorthand};
use crate::model::{Alert, AlertKind, Check, CheckKind, Record, options::KindInfo};

/// The help for the type that `args` name, or `None` if they name none. `args` must ask for help.
pub fn render(program: Command, args: &[OsString]) -> Option<String> {
    // clap stops at the help flag, so parse without it. The rest may well be incomplete.
    let without_help = args.iter().filter(|arg| *arg != "-h" && *arg != "--help");
    let matches = program.clone().ignore_errors(true).try_get_matches_from(without_help).ok()?;
    let program = match matches.subcommand()? {
        ("check", check) => {
            let kind = check_kind(check.subcommand_matches("add")?)?;
            narrow::<Check>(program, &["check", "add"], kind.info())
        }
        ("alert", alert) => {
            let kind = alert.subcommand_matches("add")?.get_one::<AlertKind>("kind")?;
            narrow::<Alert>(program, &["alert", "add"], kind.info())
        }
        ("probe", probe) => narrow::<Check>(program, &["probe"], probe.get_one::<CheckKind>("kind")?.info()),
        _ => return None,
    };
    program.try_get_matches_from(args).err().map(|help| help.to_string())
}

/// The type in either form of `qu check add`.
fn check_kind(add: &ArgMatches) -> Option<CheckKind> {
    let first = add.get_one::<String>("kind_or_target")?;
    first.parse().ok().or_else(|| shorthand::infer_kind(first))
}

/// Leaves only the summary, the options and the examples of `kind` in the help of the subcommand at `path`.
fn narrow<T: Record>(program: Command, path: &[&str], kind: &KindInfo) -> Command {
    let prefix = format!("{} {} ", path.join(" "), kind.word);
    let describe_type = |arg: Arg| match arg.get_value_names() {
        Some([name]) if name == "TYPE" => arg.help(format!("{}: {}", kind.word, kind.summary)),
        _ => arg,
    };
    change_subcommand(program, path, &|command| {
        manual::set_examples(flags::show_only::<T>(command, kind.word).mut_args(describe_type), &prefix)
    })
}

fn change_subcommand(command: Command, path: &[&str], change: &dyn Fn(Command) -> Command) -> Command {
    match path {
        [] => change(command),
        [name, rest @ ..] => command.mut_subcommand(name, |subcommand| change_subcommand(subcommand, rest, change)),
    }
}
