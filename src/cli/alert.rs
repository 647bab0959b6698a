//! `qu alert`.

use anyhow::Result;
use clap::{Subcommand, builder::BoolishValueParser};
use jiff::Timestamp;
use serde_json::json;

use super::{
    flags::Flags,
    item::{Edited, add, edit, enable_or_disable, mutate, read_config_offline, set_if_given, show},
    output::{Format, say, table, version_suffix},
};
use crate::{
    client::Client,
    engine::{outbox::Delivery, state::Mutation},
    model::{Alert, AlertKind, Check, Notification, SenderInfo, text::format_timestamp},
    notify::{Message, compose},
    os::random,
    protocol::{
        control::{GetAlert, GetCheck, GetOccasion, ListAlerts, ListDeliveries, TestAlert, Transition},
        status::AlertStatus,
    },
};

#[derive(Subcommand)]
pub enum Command {
    /// Add an alert, or replace the one of that name
    Add {
        /// smtp, discord, slack, pagerduty, alertmanager, ntfy, telegram, teams, webhook or deadman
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
    /// Show its options, without credentials
    Show {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
        #[command(flatten)]
        format: Format,
    },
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
    /// Show the messages that are pending, sent and failed, and why
    Log {
        /// Only this alert's
        #[arg(value_name = "ID_OR_NAME")]
        alert: Option<String>,
        /// How many rows at most
        #[arg(long, default_value = "50")]
        limit: usize,
        #[command(flatten)]
        format: Format,
    },
    /// Print a message without sending it. The flags of `edit` try a change, and with no alert or check it needs no daemon
    Preview {
        #[arg(value_name = "ID_OR_NAME")]
        alert: Option<String>,
        /// The check that it is about [default: an example]
        #[arg(long, value_name = "ID_OR_NAME")]
        check: Option<String>,
        /// The change to act out
        #[arg(long, default_value = "down", value_parser = ["down", "degraded", "up", "recovered"])]
        state: String,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        options: Flags<Alert>,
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
                    set_if_given(&mut alert.name, &name);
                    options.apply(alert)
                };
                let Edited { name, version, .. } = edit(daemon, &alert, change).await?;
                say!("updated alert {name} {}", version_suffix(version));
            }
            Self::List(format) => format.print(&list(daemon).await?, |alerts| alerts_table(alerts))?,
            Self::Show { alert, format } => show::<Alert>(daemon, alert, format).await?,
            Self::Remove { alert } => {
                let version = mutate(daemon, Mutation::RemoveAlert(alert.clone())).await?;
                say!("removed alert {alert} {}", version_suffix(version));
            }
            Self::Enable { alert } => enable_or_disable::<Alert>(daemon, &alert, false).await?,
            Self::Disable { alert } => enable_or_disable::<Alert>(daemon, &alert, true).await?,
            Self::Default { alert, default } => {
                let change = |alert: &mut Alert| {
                    alert.default = default;
                    Ok(())
                };
                let Edited { name, version, .. } = edit(daemon, &alert, change).await?;
                say!("alert {name} default={default} — cluster version {version}");
            }
            Self::Log { alert, limit, format } => {
                let mut deliveries = daemon.call(ListDeliveries { alert }).await?;
                deliveries.truncate(limit);
                format.print(&deliveries, |deliveries| log_table(deliveries))?
            }
            Self::Preview { alert, check, state, format, options } => {
                let transition = serde_json::from_value(state.into())?;
                let Message { subject, body, .. } = preview(daemon, alert, check, transition, &options).await?;
                format.print(&json!({ "subject": subject, "body": body }), |_| {
                    format!("{subject}\n\n{}", body.trim_end())
                })?
            }
            Self::Test { alert } => {
                daemon.with_long_timeout().call(TestAlert { reference: alert.clone() }).await?;
                say!("test alert sent via {alert}");
            }
        }
        Ok(())
    }
}

async fn list(daemon: &Client) -> Result<Vec<AlertStatus>> {
    daemon
        .call(ListAlerts {})
        .await
        .or_else(|error| Ok(read_config_offline(error)?.alerts().map(AlertStatus::from).collect()))
}

async fn preview(
    daemon: &Client,
    alert: Option<String>,
    check: Option<String>,
    transition: Transition,
    flags: &Flags<Alert>,
) -> Result<Message> {
    let occasion = match alert.is_some() || check.is_some() {
        true => daemon.call(GetOccasion {}).await?,
        false => SenderInfo { node: "node-1".into(), ..SenderInfo::default() },
    };
    let mut alert = match alert {
        Some(reference) => Alert::clone(&daemon.call(GetAlert { reference }).await?.value),
        None => Alert::default(),
    };
    let check = match check {
        Some(reference) => daemon.call(GetCheck { reference }).await?.value,
        None => Check::example().into(),
    };
    flags.apply_unchecked(&mut alert)?;
    let (from, to) = transition.states();
    match compose(
        &alert,
        String::new(),
        vec![Notification::example(&check, from, to, 3, Timestamp::now()).into()],
        &occasion,
    ) {
        (letter, None) => Ok(letter),
        (_, Some(fault)) => Err(fault.into()),
    }
}

fn log_table(deliveries: &[Delivery]) -> String {
    let row = |Delivery { at, alert, state, what, detail }: &Delivery| {
        [format_timestamp(*at), alert.clone(), format!("{state:?}").to_lowercase(), what.clone(), detail.clone()]
    };
    table(["TIME", "ALERT", "STATE", "MESSAGE", "DETAIL"], deliveries.iter().map(row))
}

fn alerts_table(alerts: &[AlertStatus]) -> String {
    let row = |AlertStatus { id, kind, disabled, default, name, .. }: &AlertStatus| {
        [id.clone(), kind.to_string(), (!disabled).to_string(), default.to_string(), name.clone()]
    };
    table(["ID", "TYPE", "ENABLED", "DEFAULT", "NAME"], alerts.iter().map(row))
}
