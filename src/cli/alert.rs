//! `qu alert`.

use anyhow::Result;
use clap::{Subcommand, builder::BoolishValueParser};

use super::{
    flags::Flags,
    item::{Edited, add, edit, mutate, offline, set, switch},
    output::{Format, now_at, say, table},
};
use crate::{
    control::Client,
    model::{Alert, AlertKind},
    protocol::{
        control::{ListAlerts, TestAlert},
        status::AlertStatus,
    },
    random,
    state::Mutation,
};

#[derive(Subcommand)]
pub enum Command {
    /// Add an alert, or replace the one of that name
    Add {
        /// smtp or discord
        #[arg(value_name = "TYPE")]
        kind: AlertKind,
        name: String,
        #[command(flatten)]
        options: Flags<Alert>,
    },
    /// Change what the flags name, and nothing else
    Edit {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
        /// A new name
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        options: Flags<Alert>,
    },
    /// Show every alert; works without a daemon too
    List(Format),
    /// Remove an alert, with the messages that wait for it
    Remove {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
    },
    /// Use a disabled alert again
    Enable {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
    },
    /// Send nothing through an alert, and keep it
    Disable {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
    },
    /// Attach an alert to every check, or stop doing so
    Default {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
        #[arg(value_name = "on|off", value_parser = BoolishValueParser::new(), action = clap::ArgAction::Set, hide_possible_values = true)]
        default: bool,
    },
    /// Send a test message from this node
    Test {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
    },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Add { kind, name, options } => {
                let mut alert = Alert::new(random::uuid(), name.clone(), kind);
                options.apply(&mut alert)?;
                let (id, version) = (alert.id.clone(), add(daemon, alert, Mutation::AddAlert).await?);
                say!("added {kind} alert {name} id={id} — cluster version {version}");
            }
            Self::Edit { alert, name, options } => {
                let change = |alert: &mut Alert| {
                    set(&mut alert.name, &name);
                    options.apply(alert)
                };
                let Edited { name, version, .. } = edit(daemon, &alert, change).await?;
                say!("updated alert {name} {}", now_at(version));
            }
            Self::List(format) => format.print(&list(daemon).await?, |alerts| alerts_table(alerts))?,
            Self::Remove { alert } => {
                let version = mutate(daemon, Mutation::RemoveAlert(alert.clone())).await?;
                say!("removed alert {alert} {}", now_at(version));
            }
            Self::Enable { alert } => switch::<Alert>(daemon, &alert, false).await?,
            Self::Disable { alert } => switch::<Alert>(daemon, &alert, true).await?,
            Self::Default { alert, default } => {
                let change = |alert: &mut Alert| {
                    alert.default = default;
                    Ok(())
                };
                let Edited { name, version, .. } = edit(daemon, &alert, change).await?;
                say!("alert {name} default={default} — cluster version {version}");
            }
            Self::Test { alert } => {
                daemon.patient().call(TestAlert { reference: alert.clone() }).await?;
                say!("test alert sent via {alert}");
            }
        }
        Ok(())
    }
}

async fn list(daemon: &Client) -> Result<Vec<AlertStatus>> {
    daemon.call(ListAlerts {}).await.or_else(|error| Ok(offline(error)?.alerts().map(AlertStatus::from).collect()))
}

fn alerts_table(alerts: &[AlertStatus]) -> String {
    let row = |AlertStatus { id, kind, enabled, default, name, .. }: &AlertStatus| {
        [id.clone(), kind.to_string(), enabled.to_string(), default.to_string(), name.clone()]
    };
    table(["ID", "TYPE", "ENABLED", "DEFAULT", "NAME"], alerts.iter().map(row))
}
