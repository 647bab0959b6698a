//! `qu silence`.

use std::io::Write;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use jiff::Timestamp;

use super::{
    flags::{Flags, with_flag_names},
    item::{add_silence, mutate, new_silence, set_if_given},
    output::{Format, or_dash, say, table, version_suffix},
};
use crate::{
    client::Client,
    engine::state::Mutation,
    model::{
        Item, Period, Silence,
        text::{format_timestamp, one_line},
    },
    protocol::{control::ListSilences, status::SilenceStatus},
};

#[derive(Subcommand)]
pub enum Command {
    /// Send nothing about some checks for a while, or replace the silence of that name
    Add {
        /// [default: a new one]
        name: Option<String>,
        /// How long it lasts
        #[arg(long = "for", value_name = "DURATION", conflicts_with = "ends")]
        length: Option<Period>,
        #[command(flatten)]
        options: Flags<Silence>,
    },
    /// Show every silence, and whether it is in force
    List(Format),
    /// End a silence. What has changed meanwhile is then sent
    Remove {
        #[arg(value_name = "ID_OR_NAME")]
        silence: String,
    },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Add { name, length, options } => {
                let (mut silence, now) = (new_silence(), Timestamp::from_second(Timestamp::now().as_second() + 1)?);
                set_if_given(&mut silence.name, &name);
                options.apply_unchecked(&mut silence)?;
                if let Some(Period(length)) = length {
                    silence.ends =
                        Some(silence.starts.unwrap_or(now).checked_add(length).context("--for is too long")?);
                }
                ensure!(
                    silence.ends.is_some() || silence.is_recurring(),
                    "say how long: --for, --ends, or --from and --to"
                );
                silence.validate().map_err(with_flag_names::<Silence>)?;
                let (name, id) = (silence.name.clone(), silence.id.clone());
                let (version, warning) = add_silence(daemon, silence).await?;
                say!("added silence {name} id={id} — cluster version {version}");
                if let Some(warning) = warning {
                    writeln!(std::io::stderr(), "warning: {warning}; `qu check list` shows those there are")?;
                }
            }
            Self::List(format) => {
                let header = ["NAME", "STATE", "CHECKS", "WHEN", "COMMENT"];
                format
                    .print(&daemon.call(ListSilences {}).await?, |silences| table(header, silences.iter().map(row)))?
            }
            Self::Remove { silence } => {
                let version = mutate(daemon, Mutation::RemoveSilence(silence.clone())).await?;
                say!("removed silence {silence} {}", version_suffix(version));
            }
        }
        Ok(())
    }
}

pub fn row(SilenceStatus { silence, active, ended, matches_checks }: &SilenceStatus) -> [String; 5] {
    let Silence { name, checks, selector, all, starts, ends, days, from, to, time_zone, comment, .. } = &**silence;
    let join = |parts: &[String]| parts.iter().filter(|part| !part.is_empty()).cloned().collect::<Vec<_>>().join(" ");
    let bound = |word: &str, time: &Option<Timestamp>| {
        time.map(|time| format!("{word} {}", format_timestamp(time))).unwrap_or_default()
    };
    let window = if silence.is_recurring() {
        join(&[days.join(","), format!("{from}-{to}"), time_zone.clone()])
    } else {
        String::new()
    };
    let state = if *active {
        "active"
    } else if *ended {
        "ended"
    } else {
        "waiting"
    };
    let covered = if *all { "(all)".into() } else { join(&[checks.join(","), selector.to_string()]) };
    [
        name.clone(),
        state.into(),
        if *matches_checks { covered } else { format!("{covered} (matches none)") },
        or_dash(join(&[window, bound("from", starts), bound("until", ends)])),
        one_line(comment),
    ]
}
