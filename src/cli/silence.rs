//! `qu silence`: manages silences, which suppress the notifications of some checks.

use std::io::Write;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use jiff::Timestamp;

use super::{
    flags::{Flags, with_flag_names},
    item::{AddedSilence, add_silence, mutate, new_silence, set_if_given},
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

/// The subcommands of `qu silence`.
#[derive(Subcommand)]
pub enum Command {
    /// Suppress notifications for some checks, or replace the silence with the same name
    Add {
        /// The silence's name [default: a generated name]
        name: Option<String>,
        /// How long the silence lasts
        #[arg(long = "for", value_name = "DURATION", conflicts_with = "ends")]
        duration: Option<Period>,
        #[command(flatten)]
        options: Flags<Silence>,
    },
    /// List the silences, and whether each is active
    List(Format),
    /// End a silence. Checks whose state changed during it then notify their alerts
    Remove {
        #[arg(value_name = "ID_OR_NAME")]
        silence: String,
    },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Add { name, duration, options } => {
                let silence = silence_from_flags(&name, duration, &options)?;
                let id = silence.id.clone();
                let AddedSilence { name, version, matches_no_check } = add_silence(daemon, silence).await?;
                say!("added silence {name} id={id} — cluster version {version}");
                if matches_no_check {
                    writeln!(std::io::stderr(), "warning: it matches no check; `qu check list` shows the checks")?;
                }
            }
            Self::List(format) => {
                let silences = daemon.call(ListSilences {}).await?;
                let header = ["NAME", "STATE", "CHECKS", "WHEN", "COMMENT"];
                format.print(&silences, |silences| table(header, silences.iter().map(row)))?
            }
            Self::Remove { silence } => {
                let version = mutate(daemon, Mutation::RemoveSilence(silence.clone())).await?;
                say!("removed silence {silence} {}", version_suffix(version));
            }
        }
        Ok(())
    }
}

/// Builds and validates the silence of `qu silence add`.
fn silence_from_flags(name: &Option<String>, duration: Option<Period>, options: &Flags<Silence>) -> Result<Silence> {
    let mut silence = new_silence();
    set_if_given(&mut silence.name, name);
    options.apply_unchecked(&mut silence)?;
    if let Some(Period(duration)) = duration {
        let next_second = Timestamp::from_second(Timestamp::now().as_second() + 1)?;
        let start = silence.starts.unwrap_or(next_second);
        silence.ends = Some(start.checked_add(duration).context("--for is too long")?);
    }
    ensure!(
        silence.ends.is_some() || silence.is_recurring(),
        "the silence needs an end; use --for or --ends, or --from and --to for a recurring window"
    );
    silence.validate().map_err(with_flag_names::<Silence>)?;
    Ok(silence)
}

/// The cells of a silence in `qu silence list` and the terminal UI.
pub fn row(status: &SilenceStatus) -> [String; 5] {
    let silence = &status.silence;
    let state = if status.active {
        "active"
    } else if status.ended {
        "ended"
    } else {
        "waiting"
    };
    let mut checks = describe_checks(silence);
    if !status.matches_checks {
        checks += " (matches none)";
    }
    [silence.name.clone(), state.into(), checks, or_dash(describe_schedule(silence)), one_line(&silence.comment)]
}

/// Which checks a silence covers, such as `shop,cart team=db`.
fn describe_checks(silence: &Silence) -> String {
    if silence.all {
        return "(all)".into();
    }
    join_non_empty(vec![silence.checks.join(","), silence.selector.to_string()])
}

/// When a silence applies, such as `sat 22:00-02:00 Europe/Berlin until 2027-01-31T22:00:00Z`.
fn describe_schedule(silence: &Silence) -> String {
    let mut parts = Vec::new();
    if silence.is_recurring() {
        parts.push(silence.days.join(","));
        parts.push(format!("{}-{}", silence.from, silence.to));
        parts.push(silence.time_zone.clone());
    }
    if let Some(start) = silence.starts {
        parts.push(format!("from {}", format_timestamp(start)));
    }
    if let Some(end) = silence.ends {
        parts.push(format!("until {}", format_timestamp(end)));
    }
    join_non_empty(parts)
}

fn join_non_empty(mut parts: Vec<String>) -> String {
    parts.retain(|part| !part.is_empty());
    parts.join(" ")
}
