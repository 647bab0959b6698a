//! `qu alert`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand, builder::BoolishValueParser};

use super::{
    item::{Edited, add, edit, mutate, set, set_list, switch},
    output::{Format, now_at, say, table},
};
use crate::{
    control::{Client, ControlError},
    document::{Edit, yaml},
    model::{Alert, AlertKind, Secret},
    protocol::{
        control::{ListAlerts, TestAlert},
        status::AlertStatus,
    },
    random,
    settings::DataDir,
    state::Mutation,
    storage::files,
};

const SUBMISSION_PORT: u16 = 587;
const LARGEST_TEMPLATE_FILE: u64 = 1 << 20;

#[derive(Subcommand)]
pub enum Command {
    /// Add an alert, or replace the one of that name
    Add {
        /// smtp or discord
        #[arg(value_name = "TYPE")]
        kind: AlertKind,
        name: String,
        #[command(flatten)]
        options: Options,
    },
    /// Change what the flags name, and nothing else
    Edit {
        #[arg(value_name = "ID_OR_NAME")]
        alert: String,
        /// A new name
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        options: Options,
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

#[derive(Args)]
pub struct Options {
    /// smtp: the mail server
    #[arg(long)]
    host: Option<String>,
    /// smtp: its port, of which 465 means TLS from the start [default: 587]
    #[arg(long)]
    port: Option<u16>,
    /// smtp: the login
    #[arg(long)]
    user: Option<String>,
    /// smtp: its password
    #[arg(long, allow_hyphen_values = true)]
    password: Option<Secret>,
    /// smtp: the sender
    #[arg(long, value_name = "ADDRESS")]
    from: Option<String>,
    /// smtp: the recipients
    #[arg(long, value_name = "ADDRESS,…", value_delimiter = ',')]
    to: Option<Vec<String>>,
    /// smtp: insist on STARTTLS [default: true]
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    starttls: Option<bool>,
    /// discord: the webhook
    #[arg(long, value_name = "URL")]
    webhook: Option<Secret>,
    /// Attach it to every check
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    default: Option<bool>,
    /// A Go template for the subject
    #[arg(long, value_name = "TEMPLATE", allow_hyphen_values = true)]
    subject: Option<String>,
    /// The same, from a file
    #[arg(long, value_name = "FILE")]
    subject_file: Option<PathBuf>,
    /// A Go template for the body
    #[arg(long, value_name = "TEMPLATE", allow_hyphen_values = true)]
    body: Option<String>,
    /// The same, from a file
    #[arg(long, value_name = "FILE")]
    body_file: Option<PathBuf>,
}

impl Options {
    /// Reads each file once, since it may be a pipe.
    fn with_files_read(mut self) -> Result<Self> {
        for (inline, file) in [(&mut self.subject, &self.subject_file), (&mut self.body, &self.body_file)] {
            if let (None, Some(path)) = (&inline, file) {
                let bytes = files::read_input(path, LARGEST_TEMPLATE_FILE)?;
                *inline = Some(yaml::decode(&bytes).with_context(|| path.display().to_string())?.into_owned());
            }
        }
        Ok(self)
    }

    fn require_for(&self, kind: AlertKind) -> Result<()> {
        match kind {
            AlertKind::Smtp if self.host.is_none() || self.from.is_none() || self.to.is_none() => {
                bail!("an smtp alert needs --host, --from and --to")
            }
            AlertKind::Discord if self.webhook.is_none() => bail!("a discord alert needs --webhook"),
            _ => Ok(()),
        }
    }

    fn apply(&self, alert: &mut Alert) -> Result<()> {
        let Self { host, port, user, password, from, to, starttls, webhook, .. } = self;
        let has_smtp_flag = [host, user, from].iter().any(|flag| flag.is_some())
            || port.is_some()
            || password.is_some()
            || to.is_some()
            || starttls.is_some();
        match alert.kind {
            AlertKind::Smtp if webhook.is_some() => bail!("--webhook is for discord alerts, and this one is smtp"),
            AlertKind::Discord if has_smtp_flag => bail!("the mail flags are for smtp alerts, and this one is discord"),
            _ => {}
        }
        set(&mut alert.smtp_host, host);
        set(&mut alert.smtp_port, port);
        set(&mut alert.smtp_user, user);
        set(&mut alert.smtp_password, password);
        set(&mut alert.smtp_from, from);
        set_list(&mut alert.smtp_to, to);
        set(&mut alert.smtp_starttls, starttls);
        set(&mut alert.discord_webhook, webhook);
        set(&mut alert.default, &self.default);
        set(&mut alert.subject_template, &self.subject);
        set(&mut alert.body_template, &self.body);
        Ok(())
    }
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Add { kind, name, options } => {
                options.require_for(kind)?;
                let mut alert = Alert { id: random::uuid(), name: name.clone(), kind, ..Alert::default() };
                if kind == AlertKind::Smtp {
                    (alert.smtp_port, alert.smtp_starttls) = (SUBMISSION_PORT, true);
                }
                options.with_files_read()?.apply(&mut alert)?;
                let (id, version) = (alert.id.clone(), add(daemon, alert, Mutation::AddAlert).await?);
                say!("added {kind} alert {name} id={id} — cluster version {version}");
            }
            Self::Edit { alert, name, options } => {
                let options = options.with_files_read()?;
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
    let no_daemon = match daemon.call(ListAlerts {}).await {
        Err(no_daemon @ ControlError::NoDaemon(_)) => no_daemon,
        listed => return Ok(listed?),
    };
    let path = DataDir::from_environment().cluster_file();
    let bytes = files::read(&path, yaml::LARGEST_FILE)?.ok_or(no_daemon)?;
    Ok(Edit::parse(&bytes).with_context(|| path.display().to_string())?.alerts().map(AlertStatus::from).collect())
}

fn alerts_table(alerts: &[AlertStatus]) -> String {
    let row = |AlertStatus { id, kind, enabled, default, name, .. }: &AlertStatus| {
        [id.clone(), kind.to_string(), enabled.to_string(), default.to_string(), name.clone()]
    };
    table(["ID", "TYPE", "ENABLED", "DEFAULT", "NAME"], alerts.iter().map(row))
}
