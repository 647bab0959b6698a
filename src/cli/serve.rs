//! `qu init` and `qu serve`: sets up a node, and runs it.

use std::{
    collections::HashMap,
    io::IsTerminal,
    net::IpAddr,
    num::{NonZeroU16, NonZeroUsize},
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, ensure};
use clap::Args;
use tokio::{
    signal::unix::{SignalKind, signal},
    time::sleep,
};
use tokio_util::sync::CancellationToken;

use super::{
    access::LoginLink,
    item::mutate,
    logging::Logging,
    output::say,
    shorthand::{MAX_DERIVED_NAME_LENGTH, derive_name},
};
use crate::{
    client::Client,
    engine::state::Mutation,
    model::{
        Address, Check, CheckKind, FeatureLevel, Health, Item, Location, Period, Secret, UrlNames, redact_for_state,
        text::shorten,
    },
    os::random,
    protocol::{
        control::{GetCheck, GetCluster, ListEvents, Watch},
        status::{CheckStatus, Cursor},
    },
    server::{
        self,
        data_dir::Setup,
        probe_node,
        settings::{DataDir, HttpAddr, JoinTargets, NodeRole, SettingsLayer},
    },
};

/// How long `--check` waits before it calls the daemon again after an error.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// The flags that set a node's peer address.
#[derive(Args)]
pub struct Listen {
    /// The address that peers use to reach this node [env: QUPTIME_ADVERTISE] [default: the bind address, or 127.0.0.1]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<Address>,
    /// The address to listen on for peers [env: QUPTIME_BIND_ADDR] [default: 0.0.0.0, meaning all IPv4 and IPv6 addresses]
    #[arg(long, value_name = "IP")]
    bind: Option<IpAddr>,
    /// The port to listen on for peers [env: QUPTIME_BIND_PORT] [default: 9901]
    #[arg(long)]
    port: Option<NonZeroU16>,
}

impl Listen {
    /// The settings that these flags give.
    pub fn into_layer(self) -> SettingsLayer {
        SettingsLayer {
            advertise: self.advertise,
            bind_addr: self.bind,
            bind_port: self.port,
            ..SettingsLayer::default()
        }
    }
}

/// The arguments of `qu init`.
#[derive(Args)]
pub struct Init {
    #[command(flatten)]
    listen: Listen,
    /// The secret of the cluster that this node will join [env: QUPTIME_CLUSTER_SECRET] [default: a new secret]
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

/// The arguments of `qu serve`.
#[derive(Args)]
pub struct Serve {
    /// Add an HTTP check for this URL, and print every state change; can be repeated
    #[arg(long = "check", value_name = "URL")]
    checks: Vec<String>,
    #[command(flatten)]
    listen: Listen,
    /// Where to find peers: host:port,…, dns://name:port, srv://name, etcd://host/key or consul://host/key [env: QUPTIME_JOIN]
    #[arg(long)]
    join: Option<JoinTargets>,
    /// How many nodes to wait for before bootstrapping a new cluster [env: QUPTIME_BOOTSTRAP_EXPECT]
    #[arg(long, value_name = "COUNT")]
    bootstrap_expect: Option<NonZeroUsize>,
    /// The node with the highest priority is the preferred master [env: QUPTIME_PRIORITY] [default: 0]
    #[arg(long, allow_negative_numbers = true)]
    priority: Option<i32>,
    /// How long a preferred node must be live before it takes over as master [env: QUPTIME_MASTER_COOLDOWN] [default: 2m]
    #[arg(long, value_name = "DURATION")]
    master_cooldown: Option<Period>,
    /// voter, witness (votes in elections, but does not probe) or probe (only runs its location's checks) [env: QUPTIME_ROLE] [default: voter]
    #[arg(long)]
    role: Option<NodeRole>,
    /// Where this node probes from, such as eu-west [env: QUPTIME_LOCATION] [default: cluster]
    #[arg(long)]
    location: Option<Location>,
    /// The address for the dashboard, API, metrics and health endpoints, or off [env: QUPTIME_HTTP_ADDR] [default: 127.0.0.1:9902]
    #[arg(long, value_name = "IP:PORT")]
    http_addr: Option<HttpAddr>,
    #[command(flatten)]
    logging: Logging,
}

impl Serve {
    /// Runs the node until it gets SIGINT or SIGTERM. `client` connects to this same process, for `--check`.
    pub async fn run(self, client: Client) -> Result<()> {
        let checks = http_checks(self.checks)?;
        self.logging.start()?;
        let flags = SettingsLayer {
            join: self.join,
            bootstrap_expect: self.bootstrap_expect,
            priority: self.priority,
            master_cooldown: self.master_cooldown,
            role: self.role,
            location: self.location,
            http_addr: self.http_addr,
            ..self.listen.into_layer()
        };
        let dir = DataDir::from_environment();
        let setup = Setup::read(&dir, flags)?;
        if setup.settings.role == NodeRole::Probe {
            ensure!(checks.is_empty(), "a probe node gets its checks from the cluster, and takes no --check");
            return probe_node::serve(setup.settings, stop_signal()?).await;
        }
        let is_first_start = !dir.store_file().exists() && setup.settings.join.is_none();
        let offers_link = is_first_start && setup.settings.web_url().is_some() && std::io::stdout().is_terminal();
        let on_start = |dir: &DataDir| {
            if offers_link {
                tokio::spawn(print_login_link(client.clone()));
            }
            if !checks.is_empty() {
                say!("data dir: {}", dir.path().display());
                tokio::spawn(async move {
                    add_missing_checks(&client, checks).await;
                    print_state_changes(&client).await;
                });
            }
        };
        server::serve(dir, setup, stop_signal()?, on_start).await
    }
}

/// Prints a link for an admin, unless that would raise the feature level, as after a migration.
async fn print_login_link(client: Client) {
    // This call waits for the cluster to be created.
    let is_member = client.call(ListEvents {}).await.is_ok();
    if is_member
        && client.call(GetCluster {}).await.is_ok_and(|cluster| cluster.feature_level >= FeatureLevel::V2)
        && let Ok(link) = LoginLink::FOR_ADMIN.create(&client).await
    {
        say!("sign in to the web app, once: {}", link.expose());
    }
}

/// A valid check for each URL of `--check`, named after the URL without its credentials.
fn http_checks(urls: Vec<String>) -> Result<Vec<Check>> {
    let mut names = UrlNames::default();
    let mut checks = Vec::new();
    for url in urls {
        let name = names.unique(derive_name(&url), &url);
        let check = Check::new(random::uuid(), name, CheckKind::Http, url);
        // The target comes first: a bad one also makes a bad name, and that error would be misleading.
        check.validate_target()?;
        check.validate()?;
        checks.push(check);
    }
    Ok(checks)
}

/// Adds the checks that an earlier run has not added, retrying until the cluster accepts them.
async fn add_missing_checks(client: &Client, checks: Vec<Check>) {
    for check in checks.into_iter().map(Arc::new) {
        if check_exists(client, &check).await {
            continue;
        }
        while let Err(error) = mutate(client, Mutation::AddCheck(check.clone())).await {
            tracing::warn!(check = %check.name, %error, "cannot add the check yet; retrying");
            sleep(RETRY_INTERVAL).await;
        }
    }
}

/// Whether the cluster has a check with this name and target.
async fn check_exists(client: &Client, check: &Check) -> bool {
    // Release 0.4.0 redacted less of the URL in the name.
    let old_name = shorten(&redact_for_state(check.target.trim()), MAX_DERIVED_NAME_LENGTH);
    for reference in [check.name.clone(), old_name] {
        if client.call(GetCheck { reference }).await.is_ok_and(|existing| existing.value.target == check.target) {
            return true;
        }
    }
    false
}

/// Prints a line whenever a check changes its state. Never returns.
async fn print_state_changes(client: &Client) {
    let mut after = Cursor::default();
    let mut leader_term = None;
    let mut printed_states = HashMap::new();
    loop {
        let Ok(changes) = client.call(Watch { after, master_term: leader_term, only_managed: None }).await else {
            sleep(RETRY_INTERVAL).await;
            continue;
        };
        after = changes.cursor;
        leader_term = changes.leader_term;
        for CheckStatus { name, state, count, .. } in changes.checks {
            let previous = printed_states.insert(name.clone(), state).unwrap_or(Health::Unknown);
            if state != previous {
                say!("{name} is {state} ({count})");
            }
        }
    }
}

/// A token that is cancelled when the process gets SIGTERM or SIGINT.
pub fn stop_signal() -> Result<CancellationToken> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let stop = CancellationToken::new();
    let cancel_on_drop = stop.clone().drop_guard();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        drop(cancel_on_drop);
    });
    Ok(stop)
}
