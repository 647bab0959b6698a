//! `qu init` and `qu serve`.

use std::{
    collections::HashMap,
    net::IpAddr,
    num::{NonZeroU16, NonZeroUsize},
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, ensure};
use clap::Args;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::{logging::Logging, output::say};
use crate::{
    client::Client,
    engine::state::Mutation,
    model::{
        Address, Check, CheckKind, Health, Item, Location, Period, Secret, UrlNames, redact, redact_for_state,
        text::shorten,
    },
    os::random,
    protocol::{
        control::{GetCheck, Mutate, Watch},
        status::{CheckStatus, Cursor},
    },
    server::{
        self,
        data_dir::Setup,
        probe_node,
        settings::{DataDir, HttpAddr, JoinTargets, NodeRole, SettingsLayer},
    },
};

const MAX_CHECK_NAME_LENGTH: usize = 80;

#[derive(Args)]
pub struct Listen {
    /// The address that peers dial [env: QUPTIME_ADVERTISE] [default: the bind address, or 127.0.0.1]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<Address>,
    /// The address to listen on for peers [env: QUPTIME_BIND_ADDR] [default: 0.0.0.0, for all in IPv4 and IPv6]
    #[arg(long, value_name = "IP")]
    bind: Option<IpAddr>,
    /// The port to listen on for peers [env: QUPTIME_BIND_PORT] [default: 9901]
    #[arg(long)]
    port: Option<NonZeroU16>,
}

impl Listen {
    pub fn into_layer(self) -> SettingsLayer {
        SettingsLayer {
            advertise: self.advertise,
            bind_addr: self.bind,
            bind_port: self.port,
            ..SettingsLayer::default()
        }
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
        let mut setup =
            Setup::read_new(&dir, SettingsLayer { cluster_secret: self.secret, ..self.listen.into_layer() })?;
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
    /// Where to find peers: host:port,…, dns://name:port, srv://name, etcd://host/key or consul://host/key [env: QUPTIME_JOIN]
    #[arg(long)]
    join: Option<JoinTargets>,
    /// How many nodes found a new cluster [env: QUPTIME_BOOTSTRAP_EXPECT]
    #[arg(long, value_name = "COUNT")]
    bootstrap_expect: Option<NonZeroUsize>,
    /// The node with the highest is the preferred master [env: QUPTIME_PRIORITY] [default: 0]
    #[arg(long, allow_negative_numbers = true)]
    priority: Option<i32>,
    /// How long a preferred node must be live before it displaces the master [env: QUPTIME_MASTER_COOLDOWN] [default: 2m]
    #[arg(long, value_name = "DURATION")]
    master_cooldown: Option<Period>,
    /// voter; witness, which only helps to elect; or probe, which only runs the checks of its location [env: QUPTIME_ROLE] [default: voter]
    #[arg(long)]
    role: Option<NodeRole>,
    /// Where this node probes from, such as eu-west [env: QUPTIME_LOCATION] [default: cluster]
    #[arg(long)]
    location: Option<Location>,
    /// Where to serve health and status, or off [env: QUPTIME_HTTP_ADDR] [default: 127.0.0.1:9902]
    #[arg(long, value_name = "IP:PORT")]
    http_addr: Option<HttpAddr>,
    #[command(flatten)]
    logging: Logging,
}

impl Serve {
    pub async fn run(self, daemon: Client) -> Result<()> {
        let Self {
            checks,
            listen,
            join,
            bootstrap_expect,
            priority,
            master_cooldown,
            role,
            location,
            http_addr,
            logging,
        } = self;
        let mut names = UrlNames::default();
        let check_of = |url: String| {
            let name = names.unique(shorten(&redact(url.trim()), MAX_CHECK_NAME_LENGTH), &url);
            let check = Check::new(random::uuid(), name, CheckKind::Http, url);
            check.parsed_target().and_then(|_| check.validate()).map(|()| check)
        };
        let checks: Vec<Check> = checks.into_iter().map(check_of).collect::<Result<_, _>>()?;
        logging.start()?;
        let flags = SettingsLayer {
            join,
            bootstrap_expect,
            priority,
            master_cooldown,
            role,
            location,
            http_addr,
            ..listen.into_layer()
        };
        let dir = DataDir::from_environment();
        let setup = Setup::read(&dir, flags)?;
        if setup.settings.role == NodeRole::Probe {
            ensure!(checks.is_empty(), "a probe node gets its checks from the cluster, and takes no --check");
            return probe_node::serve(setup.settings, stop_signal()?).await;
        }
        let narrate = |dir: &DataDir| {
            if !checks.is_empty() {
                say!("data dir: {}", dir.path().display());
                tokio::spawn(add_checks_and_print_verdicts(daemon, checks));
            }
        };
        server::serve(dir, setup, stop_signal()?, narrate).await
    }
}

async fn add_checks_and_print_verdicts(daemon: Client, checks: Vec<Check>) {
    let pause = || tokio::time::sleep(Duration::from_secs(1));
    for check in checks.into_iter().map(Arc::new) {
        // Release 0.4.0 hid less of the URL in the name.
        let former_name = shorten(&redact_for_state(check.target.trim()), MAX_CHECK_NAME_LENGTH);
        let mut is_known = false;
        for reference in [check.name.clone(), former_name] {
            is_known |= daemon.call(GetCheck { reference }).await.is_ok_and(|known| known.value.target == check.target);
        }
        while !is_known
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
        (after, master_term) = (changes.cursor, changes.leader_term);
        for CheckStatus { name, state, count, .. } in changes.checks {
            if told.insert(name.clone(), state).unwrap_or(Health::Unknown) != state {
                say!("{name} is {state} ({count})");
            }
        }
    }
}

pub fn stop_signal() -> Result<CancellationToken> {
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
