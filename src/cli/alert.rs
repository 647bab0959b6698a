//! `qu alert`: manages alerts, and previews and tests their notifications.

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
    model::{
        Alert, AlertKind, Check, Notification, SenderInfo,
        text::{format_timestamp, or_list},
    },
    notify::{Message, compose},
    os::random,
    protocol::{
        control::{GetAlert, GetCheck, GetOccasion, ListAlerts, ListDeliveries, TestAlert, Transition},
        status::AlertStatus,
    },
};

/// How many nodes vote in the example event of a preview.
const PREVIEW_NODES: usize = 3;

/// The subcommands of `qu alert`.
#[derive(Subcommand)]
pub enum Command {
    /// Add an alert, or replace the alert with the same name. `qu alert add TYPE --help` lists the options of one type
    Add {
        #[arg(value_name = "TYPE", help = or_list(AlertKind::WORDS))]
        kind: AlertKind,
        /// The alert's name
        name: String,
        #[command(flatten)]
        options: Flags<Alert>,
    },
    /// Change an alert; options that you do not pass keep their values
    Edit {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
        /// Rename the alert
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        options: Flags<Alert>,
    },
    /// List the alerts; also works without a daemon
    List(Format),
    /// Show an alert's options, with credentials hidden
    Show {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
        #[command(flatten)]
        format: Format,
    },
    /// Remove an alert and its pending notifications
    Remove {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
    },
    /// Enable a disabled alert
    Enable {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
    },
    /// Stop sending notifications through an alert, without removing it
    Disable {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
    },
    /// Set whether an alert is attached to every check
    Default {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
        #[arg(value_name = "on|off", value_parser = BoolishValueParser::new(), action = clap::ArgAction::Set, hide_possible_values = true)]
        default: bool,
    },
    /// List pending, sent and failed notifications, with any errors
    Log {
        /// List only this alert's notifications
        #[arg(value_name = "ID_OR_NAME")]
        alert: Option<String>,
        /// Maximum number of rows
        #[arg(long, default_value = "50")]
        limit: usize,
        #[command(flatten)]
        format: Format,
    },
    /// Print a notification without sending it. Pass the options of `edit` to try a change. Needs no daemon unless you name an alert or a check
    Preview {
        #[arg(value_name = "ID_OR_NAME")]
        alert: Option<String>,
        /// The check that the notification is about [default: an example check]
        #[arg(long, value_name = "ID_OR_NAME")]
        check: Option<String>,
        /// The state change to simulate
        #[arg(long, default_value = "down", value_parser = ["down", "degraded", "up", "recovered"])]
        state: String,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        options: Flags<Alert>,
    },
    /// Send a test notification from this node
    Test {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
    },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Add { kind, name, options } => {
                let id = random::uuid();
                let mut alert = Alert::new(id.clone(), name.clone(), kind);
                options.apply(&mut alert)?;
                let version = add(daemon, alert, Mutation::AddAlert).await?;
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
            Self::List(format) => format.print(&list_alerts(daemon).await?, |alerts| alerts_table(alerts))?,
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
                format.print(&deliveries, |deliveries| deliveries_table(deliveries))?
            }
            Self::Preview { alert, check, state, format, options } => {
                let transition = serde_json::from_value(state.into())?;
                let Message { subject, body, .. } = preview(daemon, alert, check, transition, &options).await?;
                let json = json!({ "subject": subject, "body": body });
                format.print(&json, |_| format!("{subject}\n\n{}", body.trim_end()))?
            }
            Self::Test { alert } => {
                daemon.with_long_timeout().call(TestAlert { reference: alert.clone() }).await?;
                say!("test alert sent via {alert}");
            }
        }
        Ok(())
    }
}

/// Asks the daemon for the alerts, or reads them from `cluster.yaml` if no daemon is running.
async fn list_alerts(daemon: &Client) -> Result<Vec<AlertStatus>> {
    match daemon.call(ListAlerts {}).await {
        Ok(alerts) => Ok(alerts),
        Err(error) => Ok(read_config_offline(error)?.alerts().map(AlertStatus::from).collect()),
    }
}

/// Renders the message that an alert would send. A template error is returned, though delivery would fall back to the
/// default template.
async fn preview(
    daemon: &Client,
    alert: Option<String>,
    check: Option<String>,
    transition: Transition,
    flags: &Flags<Alert>,
) -> Result<Message> {
    let context = if alert.is_some() || check.is_some() {
        daemon.call(GetOccasion {}).await?
    } else {
        SenderInfo { node: "node-1".into(), ..SenderInfo::default() }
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
    let notification = Notification::example(&check, from, to, PREVIEW_NODES, Timestamp::now());
    match compose(&alert, String::new(), vec![notification.into()], &context) {
        (message, None) => Ok(message),
        (_, Some(template_error)) => Err(template_error.into()),
    }
}

fn deliveries_table(deliveries: &[Delivery]) -> String {
    let row = |delivery: &Delivery| {
        let state = format!("{:?}", delivery.state).to_lowercase();
        [format_timestamp(delivery.at), delivery.alert.clone(), state, delivery.what.clone(), delivery.detail.clone()]
    };
    table(["TIME", "ALERT", "STATE", "MESSAGE", "DETAIL"], deliveries.iter().map(row))
}

fn alerts_table(alerts: &[AlertStatus]) -> String {
    let row = |AlertStatus { id, kind, disabled, default, name, .. }: &AlertStatus| {
        [id.clone(), kind.to_string(), (!disabled).to_string(), default.to_string(), name.clone()]
    };
    table(["ID", "TYPE", "ENABLED", "DEFAULT", "NAME"], alerts.iter().map(row))
}
