//! `qu check`.

use std::io::Write;

use anyhow::Result;
use clap::Subcommand;

use super::{
    explain,
    flags::Flags,
    item::{Edited, add, edit, enable_or_disable, mutate, new_push_token, set_if_given, show},
    output::{Format, say, version_suffix},
    report,
    status::checks_table,
};
use crate::{
    client::Client,
    engine::state::Mutation,
    model::{Check, CheckKind},
    os::random,
    protocol::control::{ExplainCheck, GetCheck, ListChecks, TestCheck, Transition},
};

#[derive(Subcommand)]
pub enum Command {
    /// Add a check, or replace the one of that name
    Add {
        /// http, tcp, icmp, tls, dns, grpc or push
        #[arg(value_name = "TYPE")]
        kind: CheckKind,
        name: String,
        /// A URL for http; host:port for tcp and grpc; a host for icmp; any of those for tls; a name for dns
        target: Option<String>,
        #[command(flatten)]
        options: Flags<Check>,
    },
    /// Change what the flags name, and nothing else
    Edit {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
        /// A new name
        #[arg(long)]
        name: Option<String>,
        /// A new target
        #[arg(long)]
        target: Option<String>,
        #[command(flatten)]
        options: Flags<Check>,
    },
    /// Show every check and its state
    List(Format),
    /// Show its options, without credentials
    Show {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
        #[command(flatten)]
        format: Format,
    },
    /// Show each node's last result, and why the state is what it is
    Explain {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
        #[command(flatten)]
        format: Format,
    },
    /// Show its uptime and its incidents
    History {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
        #[command(flatten)]
        when: report::TimeRange,
        #[command(flatten)]
        format: Format,
    },
    /// Remove a check, with its history
    Remove {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
    },
    /// Probe a disabled check again
    Enable {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
    },
    /// Stop probing a check, and keep it
    Disable {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
    },
    /// Send a made-up change of state to the check's alerts
    Test {
        #[arg(value_name = "ID_OR_NAME")]
        check: String,
        /// The change to act out
        #[arg(long, default_value = "down", value_parser = ["down", "degraded", "up", "recovered"])]
        state: String,
    },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Add { kind, name, target, options } => {
                let id = random::uuid();
                let mut check = Check::new(id.clone(), name.clone(), kind, target.unwrap_or_default());
                if kind == CheckKind::Push {
                    // A script that is run again must not cut the job off.
                    let before = daemon
                        .call(GetCheck { reference: name.clone() })
                        .await
                        .map(|it| it.value.options.push_token.clone());
                    check.options.push_token =
                        before.ok().filter(|token| !token.is_empty()).unwrap_or_else(new_push_token);
                }
                options.apply(&mut check)?;
                let token = check.options.push_token.clone();
                let is_canary = check.canary;
                let version = add(daemon, check, Mutation::AddCheck).await?;
                say!("added check {name} ({kind}) id={id} — cluster version {version}");
                if !token.is_empty() {
                    writeln!(
                        std::io::stderr(),
                        "have the job call this path on any node's HTTP port: /push/{}",
                        token.expose()
                    )?;
                }
                if !is_canary {
                    warn_if_no_alert(daemon, &name).await?;
                }
            }
            Self::Edit { check, name, target, options } => {
                let change = |check: &mut Check| {
                    set_if_given(&mut check.name, &name);
                    set_if_given(&mut check.target, &target);
                    options.apply(check)
                };
                let Edited { name, version, .. } = edit(daemon, &check, change).await?;
                say!("updated check {name} {}", version_suffix(version));
            }
            Self::List(format) => format.print(&daemon.call(ListChecks {}).await?, |checks| checks_table(checks))?,
            Self::Show { check, format } => show::<Check>(daemon, check, format).await?,
            Self::Explain { check, format } => explain::check(daemon, check, format).await?,
            Self::History { check, when, format } => report::history(daemon, check, when, format).await?,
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

/// The check has been added by now, so a daemon that cannot say is no error.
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
