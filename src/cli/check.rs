//! `qu check`: manages checks. `explain` and `history` are in [`explain`] and [`report`].

use std::io::Write;

use anyhow::{Result, bail};
use clap::Subcommand;

use super::{
    check_probe::CheckProbe,
    explain,
    flags::Flags,
    item::{Edited, add, edit, enable_or_disable, mutate, new_push_token, set_if_given, show},
    output::{Format, say, version_suffix},
    report,
    shorthand::{FULL_FORM, NewCheck},
    status::list_checks,
};
use crate::{
    client::Client,
    engine::state::Mutation,
    model::{
        Check, CheckKind, Secret, TargetForm,
        text::{abbreviated_list, or_list},
    },
    os::random,
    protocol::control::{ExplainCheck, GetCheck, ListChecksWithSameDisplayName, TestCheck, Transition},
};

/// The subcommands of `qu check`.
#[derive(Subcommand)]
pub enum Command {
    /// Add a check, or replace the check with the same name. `qu check add TYPE --help` lists the options of one type
    #[command(override_usage = "qu check add [OPTIONS] <TYPE> <NAME> [TARGET]\n       qu check add [OPTIONS] <TARGET>")]
    Add {
        #[arg(value_name = "TYPE", help = format!(
            "{}. Or give only a URL, whose scheme says the type, or host:port (tcp), which is also the name",
            or_list(CheckKind::WORDS)
        ))]
        kind_or_target: String,
        /// The check's name
        name: Option<String>,
        #[arg(help = TargetForm::help())]
        target: Option<String>,
        #[command(flatten)]
        options: Flags<Check>,
    },
    /// Change a check; options that you do not pass keep their values
    Edit {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
        /// Rename the check
        #[arg(long)]
        name: Option<String>,
        /// Change the target
        #[arg(long)]
        target: Option<String>,
        #[command(flatten)]
        options: Flags<Check>,
    },
    /// List the checks and their states
    List(Format),
    /// Show a check's options, with credentials hidden
    Show {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
        #[command(flatten)]
        format: Format,
    },
    /// Explain a check's state, with each node's latest result
    Explain {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
        #[command(flatten)]
        format: Format,
    },
    /// Probe a check now from all its nodes. Exits with 0 if it is up, 2 if down, 3 if degraded, and 1 if qu cannot tell
    Probe(CheckProbe),
    /// Show a check's uptime and incidents
    History {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
        #[command(flatten)]
        range: report::TimeRange,
        #[command(flatten)]
        format: Format,
    },
    /// Remove a check
    Remove {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
    },
    /// Resume probing a disabled check
    Enable {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
    },
    /// Stop probing a check, without removing it
    Disable {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
    },
    /// Send a simulated state change to a check's alerts
    Test {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
        /// The state change to simulate
        #[arg(long, default_value = "down", value_parser = ["down", "degraded", "up", "recovered"])]
        state: String,
    },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Add { kind_or_target, name, target, options } => {
                add_check(daemon, NewCheck::parse(kind_or_target, name, target)?, &options).await?
            }
            Self::Edit { check, name, target, options } => {
                let change = |check: &mut Check| {
                    set_if_given(&mut check.name, &name);
                    set_if_given(&mut check.target, &target);
                    options.apply(check)
                };
                let Edited { name, version, .. } = edit(daemon, &check, change).await?;
                say!("updated check {name} {}", version_suffix(version));
                warn_if_display_name_is_shared(daemon, &name).await?;
            }
            Self::List(format) => list_checks(daemon, format).await?,
            Self::Show { check, format } => show::<Check>(daemon, check, format).await?,
            Self::Explain { check, format } => explain::check(daemon, check, format).await?,
            Self::Probe(probe) => probe.run(daemon).await?,
            Self::History { check, range, format } => report::history(daemon, check, range, format).await?,
            Self::Remove { check } => {
                let version = mutate(daemon, Mutation::RemoveCheck(check.clone())).await?;
                say!("removed check {check} {}", version_suffix(version));
            }
            Self::Enable { check } => enable_or_disable::<Check>(daemon, &check, false).await?,
            Self::Disable { check } => enable_or_disable::<Check>(daemon, &check, true).await?,
            Self::Test { check, state } => {
                let transition: Transition = serde_json::from_value(state.as_str().into())?;
                daemon.with_long_timeout().call(TestCheck { reference: check.clone(), transition }).await?;
                say!("test {state} transition fired for check {check}");
            }
        }
        Ok(())
    }
}

async fn add_check(daemon: &Client, new: NewCheck, options: &Flags<Check>) -> Result<()> {
    let NewCheck { kind, name, target, is_name_derived } = new;
    let id = random::uuid();
    let mut check = Check::new(id.clone(), name.clone(), kind, target);
    if kind == CheckKind::Push {
        check.set_push_token(push_token_for(daemon, &name).await);
    }
    options.apply(&mut check)?;
    if is_name_derived {
        ensure_no_other_target(daemon, &check).await?;
    }
    let push_path = check.push_path();
    let (is_canary, is_public) = (check.canary, check.public);

    let version = add(daemon, check, Mutation::AddCheck).await?;
    say!("added check {name} ({kind}) id={id} — cluster version {version}");
    if let Some(path) = push_path {
        writeln!(std::io::stderr(), "have the job call this path on any node's HTTP port: {path}")?;
    }
    if is_public {
        warn_if_display_name_is_shared(daemon, &name).await?;
    }
    if !is_canary {
        warn_if_no_alert(daemon, &name).await?;
    }
    Ok(())
}

/// Fails if `check` would replace a check of another target. Two targets can give the same derived name, because it is
/// cut short and has no credentials.
async fn ensure_no_other_target(daemon: &Client, check: &Check) -> Result<()> {
    let existing = daemon.call(GetCheck { reference: check.name.clone() }).await;
    if existing.is_ok_and(|existing| existing.value.target != check.target) {
        bail!("a check named {} exists with a different target; choose a name with `{FULL_FORM}`", check.name);
    }
    Ok(())
}

/// The token of the push check that is being replaced, or else a new one. Running a setup script again must not
/// change the URL that the job calls.
async fn push_token_for(daemon: &Client, name: &str) -> Secret {
    match daemon.call(GetCheck { reference: name.to_owned() }).await {
        Ok(existing) if !existing.value.push_token().is_empty() => existing.value.push_token().clone(),
        _ => new_push_token(),
    }
}

/// Warns if the check notifies nobody. The check has already been added, so an error from the daemon is ignored.
async fn warn_if_no_alert(daemon: &Client, name: &str) -> Result<()> {
    let explanation = daemon.call(ExplainCheck { reference: name.to_owned() }).await;
    if explanation.is_ok_and(|explanation| explanation.check.alerts.is_empty()) {
        writeln!(
            std::io::stderr(),
            "warning: no alert is notified when {name} fails; use --alerts, or add an alert with --default"
        )?;
    }
    Ok(())
}

/// Warns if other public checks have the same display name. Errors are ignored, since release 0.4.0 lacks the call.
pub async fn warn_if_display_name_is_shared(daemon: &Client, name: &str) -> Result<()> {
    let others = daemon.call(ListChecksWithSameDisplayName { reference: name.to_owned() }).await.unwrap_or_default();
    if !others.is_empty() {
        writeln!(
            std::io::stderr(),
            "warning: {name} has the same display name as {}; a status page shows checks of one namespace with the \
             same display name as one row, and numbers the others",
            abbreviated_list(&others)
        )?;
    }
    Ok(())
}
