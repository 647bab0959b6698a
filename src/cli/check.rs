//! `qu check` and `qu probe`.

use anyhow::{Result, bail};
use clap::{Args, Subcommand};

use super::{
    item::{Edited, add, edit, mutate, set, set_list, switch},
    output::{Format, now_at, say},
    status::checks_table,
};
use crate::{
    control::Client,
    home::Setup,
    model::{Check, CheckKind, DownWhen, Item, Outcome, Period},
    net::Dns,
    probe::probe,
    protocol::control::{ListChecks, TestCheck, Transition},
    random,
    settings::{DataDir, Layer, Settings},
    state::Mutation,
};

#[derive(Subcommand)]
pub enum Command {
    /// Add a check, or replace the one of that name
    Add {
        /// http, tcp or icmp
        #[arg(value_name = "TYPE")]
        kind: CheckKind,
        name: String,
        /// A URL for http, host:port for tcp, a host for icmp
        target: String,
        #[command(flatten)]
        options: Options,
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
        options: Options,
    },
    /// Show every check and its state
    List(Format),
    /// Remove a check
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
        #[arg(long, default_value = "down", value_parser = ["down", "up", "recovered"])]
        state: String,
    },
}

#[derive(Args)]
pub struct Options {
    /// How often each node probes [default: 30s]
    #[arg(long, value_name = "DURATION")]
    interval: Option<Period>,
    /// How long a whole probe may take [default: 10s]
    #[arg(long, value_name = "DURATION")]
    timeout: Option<Period>,
    /// The alerts to tell besides the default ones; '' for none
    #[arg(long, value_name = "ID_OR_NAME,…", value_delimiter = ',')]
    alerts: Option<Vec<String>>,
    /// The DNS servers to ask instead of the system's
    #[arg(long, value_name = "IP[:PORT],…", value_delimiter = ',')]
    resolvers: Option<Vec<String>>,
    /// Probe only from these locations, each of which votes within itself; '' for all voters
    #[arg(long, value_name = "LOCATION,…", value_delimiter = ',')]
    locations: Option<Vec<String>>,
    /// How many of the locations must fail: any, most or all [default: any]
    #[arg(long, value_name = "RULE")]
    down_when: Option<DownWhen>,
    /// How long a new check may fail before its first up [default: 0s]
    #[arg(long, value_name = "DURATION")]
    grace_period: Option<Period>,
    /// http: the final status [default: 200]
    #[arg(long, value_name = "STATUS")]
    expect: Option<u16>,
    /// http: text that the first 1 MiB of the body must contain
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    body_match: Option<String>,
}

impl Options {
    fn apply(&self, check: &mut Check) -> Result<()> {
        if check.kind != CheckKind::Http && (self.expect.is_some() || self.body_match.is_some()) {
            bail!("--expect and --body-match are for http checks, and this one is {}", check.kind);
        }
        set(&mut check.interval, &self.interval);
        set(&mut check.timeout, &self.timeout);
        set(&mut check.expect_status, &self.expect);
        set(&mut check.body_match, &self.body_match);
        set_list(&mut check.alert_ids, &self.alerts);
        set_list(&mut check.resolvers, &self.resolvers);
        set(&mut check.down_when, &self.down_when);
        set(&mut check.grace_period, &self.grace_period);
        if let Some(locations) = &self.locations {
            check.locations = locations
                .iter()
                .map(|name| name.trim())
                .filter(|name| !name.is_empty())
                .map(str::parse)
                .collect::<Result<_, _>>()?;
        }
        if self.down_when.is_some() && check.locations.is_empty() {
            bail!("--down-when needs --locations");
        }
        Ok(())
    }
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Add { kind, name, target, options } => {
                let id = random::uuid();
                let mut check = Check::new(id.clone(), name.clone(), kind, target);
                options.apply(&mut check)?;
                let version = add(daemon, check, Mutation::AddCheck).await?;
                say!("added check {name} ({kind}) id={id} — cluster version {version}");
            }
            Self::Edit { check, name, target, options } => {
                let change = |check: &mut Check| {
                    set(&mut check.name, &name);
                    set(&mut check.target, &target);
                    options.apply(check)
                };
                let Edited { name, version, .. } = edit(daemon, &check, change).await?;
                say!("updated check {name} {}", now_at(version));
            }
            Self::List(format) => format.print(&daemon.call(ListChecks {}).await?, |checks| checks_table(checks))?,
            Self::Remove { check } => {
                let version = mutate(daemon, Mutation::RemoveCheck(check.clone())).await?;
                say!("removed check {check} {}", now_at(version));
            }
            Self::Enable { check } => switch::<Check>(daemon, &check, false).await?,
            Self::Disable { check } => switch::<Check>(daemon, &check, true).await?,
            Self::Test { check, state } => {
                let transition: Transition = serde_json::from_value(state.as_str().into())?;
                daemon.patient().call(TestCheck { reference: check.clone(), transition }).await?;
                say!("test {state} transition fired for check {check}");
            }
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct Probe {
    /// http, tcp or icmp
    #[arg(value_name = "TYPE")]
    kind: CheckKind,
    /// A URL for http, host:port for tcp, a host for icmp
    target: String,
    #[command(flatten)]
    options: Options,
}

impl Probe {
    pub async fn run(self) -> Result<()> {
        let mut check = Check::new("probe".into(), "probe".into(), self.kind, self.target);
        self.options.apply(&mut check)?;
        check.validate()?;
        let Settings { dns_servers, deny_ranges, .. } =
            Setup::read(&DataDir::from_environment(), Layer::default())?.settings;
        match probe(&check, &Dns::default().asking(dns_servers).denying(deny_ranges)).await {
            Outcome::Pass => say!("passed"),
            Outcome::Fail(detail) | Outcome::Abstain(detail) => bail!(detail),
        }
        Ok(())
    }
}
