//! `qu init`, `qu serve` and `qu operator`.

use std::{
    collections::HashMap,
    net::IpAddr,
    num::{NonZeroU16, NonZeroUsize},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use clap::Args;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::{logging::Logging, output::say};
use crate::{
    control::Client,
    daemon,
    home::Setup,
    model::{Address, Check, CheckKind, Health, Item, Period, Secret, redact, text::shorten},
    operator,
    protocol::{
        control::{GetCheck, Mutate, Watch},
        status::{CheckStatus, Cursor},
    },
    random,
    settings::{DataDir, HttpAddr, Join, Layer, variable},
    state::Mutation,
};

#[derive(Args)]
pub struct Listen {
    /// The address that peers dial [env: QUPTIME_ADVERTISE] [default: the bind address, or 127.0.0.1]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<Address>,
    /// The address to listen on for peers [env: QUPTIME_BIND_ADDR] [default: 0.0.0.0]
    #[arg(long, value_name = "IP")]
    bind: Option<IpAddr>,
    /// The port to listen on for peers [env: QUPTIME_BIND_PORT] [default: 9901]
    #[arg(long)]
    port: Option<NonZeroU16>,
}

impl Listen {
    pub fn into_layer(self) -> Layer {
        Layer { advertise: self.advertise, bind_addr: self.bind, bind_port: self.port, ..Layer::default() }
    }
}

#[derive(Args)]
pub struct Init {
    #[command(flatten)]
    listen: Listen,
    /// The secret of the cluster that this node is to join [env: QUPTIME_CLUSTER_SECRET] [default: a new one]
    #[arg(long, allow_hyphen_values = true)]
    secret: Option<Secret>,
}

impl Init {
    pub fn run(self) -> Result<()> {
        let dir = DataDir::from_environment();
        let mut setup = Setup::read_new(&dir, Layer { cluster_secret: self.secret, ..self.listen.into_layer() })?;
        let _lock = dir.lock()?;
        setup.initialise(&dir)?;
        say!("initialised node {}", setup.settings.node_id);
        say!("data dir: {}", dir.path().display());
        say!("advertise: {}", setup.settings.advertise);
        Ok(())
    }
}

#[derive(Args)]
pub struct Serve {
    /// Add an HTTP check of this URL, and print every verdict; may be repeated
    #[arg(long = "check", value_name = "URL")]
    checks: Vec<String>,
    #[command(flatten)]
    listen: Listen,
    /// Where to find peers: host:port,… or dns://name:port or srv://name [env: QUPTIME_JOIN]
    #[arg(long)]
    join: Option<Join>,
    /// How many nodes found a new cluster [env: QUPTIME_BOOTSTRAP_EXPECT]
    #[arg(long, value_name = "COUNT")]
    bootstrap_expect: Option<NonZeroUsize>,
    /// The node with the highest is the preferred master [env: QUPTIME_PRIORITY] [default: 0]
    #[arg(long, allow_negative_numbers = true)]
    priority: Option<i32>,
    /// How long a preferred node must be live before it displaces the master [env: QUPTIME_MASTER_COOLDOWN] [default: 2m]
    #[arg(long, value_name = "DURATION")]
    master_cooldown: Option<Period>,
    /// Where to serve health and status, or off [env: QUPTIME_HTTP_ADDR] [default: 127.0.0.1:9902]
    #[arg(long, value_name = "IP:PORT")]
    http_addr: Option<HttpAddr>,
    #[command(flatten)]
    logging: Logging,
}

impl Serve {
    pub async fn run(self, daemon: Client) -> Result<()> {
        let Self { checks, listen, join, bootstrap_expect, priority, master_cooldown, http_addr, logging } = self;
        let check_of = |url: String| {
            let check = Check::new(random::uuid(), shorten(&redact(url.trim()), 80), CheckKind::Http, url);
            check.parsed_target().and_then(|_| check.validate()).map(|()| check)
        };
        let checks: Vec<Check> = checks.into_iter().map(check_of).collect::<Result<_, _>>()?;
        logging.start()?;
        let flags = Layer { join, bootstrap_expect, priority, master_cooldown, http_addr, ..listen.into_layer() };
        let narrate = |dir: &DataDir| {
            if !checks.is_empty() {
                say!("data dir: {}", dir.path().display());
                tokio::spawn(add_and_narrate(daemon, checks));
            }
        };
        daemon::serve(flags, stop_signal()?, narrate).await
    }
}

async fn add_and_narrate(daemon: Client, checks: Vec<Check>) {
    let pause = || tokio::time::sleep(Duration::from_secs(1));
    for check in checks.into_iter().map(Arc::new) {
        let known = daemon.call(GetCheck { reference: check.name.clone() }).await;
        while !known.as_ref().is_ok_and(|known| known.value.target == check.target)
            && let Err(why) = daemon.call(Mutate { mutation: Mutation::AddCheck(check.clone()), manager: None }).await
        {
            tracing::warn!("the check of {} is not added yet: {why}", check.name);
            pause().await;
        }
    }
    let (mut after, mut master_term, mut told) = (Cursor::default(), None, HashMap::new());
    loop {
        let Ok(changes) = daemon.call(Watch { after, master_term }).await else {
            pause().await;
            continue;
        };
        (after, master_term) = (changes.cursor, changes.master_term);
        for CheckStatus { name, state, count, .. } in changes.checks {
            if told.insert(name.clone(), state).unwrap_or(Health::Unknown) != state {
                say!("{name} is {state} ({count})");
            }
        }
    }
}

#[derive(Args)]
pub struct Operate {
    /// Watch only these namespaces [env: QUPTIME_NAMESPACES] [default: all]
    #[arg(long = "namespace", value_name = "NAME", value_delimiter = ',')]
    namespaces: Vec<String>,
    #[command(flatten)]
    logging: Logging,
}

impl Operate {
    pub async fn run(mut self, daemon: Client) -> Result<()> {
        self.logging.start()?;
        if self.namespaces.is_empty() {
            self.namespaces.extend(
                variable::<String>("QUPTIME_NAMESPACES")?.iter().flat_map(|names| names.split(',')).map(String::from),
            );
        }
        let options = operator::Options::new(&self.namespaces)?;
        stop_signal()?.run_until_cancelled(operator::run(daemon, options)).await.unwrap_or(Ok(()))
    }
}

fn stop_signal() -> Result<CancellationToken> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = CancellationToken::new();
    let cancel_on_exit = stop.clone().drop_guard();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        drop(cancel_on_exit);
    });
    Ok(stop)
}
