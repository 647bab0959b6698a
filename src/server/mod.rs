//! `qu serve`: opens the ports, gives the cluster code the real world, and takes the node through its lives.

mod admission;
mod bootstrap;
pub mod config_file;
mod control_socket;
pub mod data_dir;
mod doctor;
mod environment;
pub mod go_migration;
mod hooks;
mod key_rotation;
mod lifecycle;
mod local_stats;
mod maintenance;
mod peer_handler;
pub mod probe_node;
mod role;
mod service;
pub mod settings;
mod test_notifications;
mod vip;
mod web_backend;

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};

use anyhow::{Result, bail};
use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use self::{
    bootstrap::address_hints::AddressHints,
    control_socket::ControlSocket,
    data_dir::Setup,
    environment::RealEnvironment,
    go_migration::data_dir::GoDataDir,
    hooks::Hooks,
    lifecycle::{Invitation, Phase},
    settings::{DataDir, HttpAddr, Settings, env_var, socket_path},
};
use crate::{
    cluster::transport::{self, Dialer},
    engine::membership::bootstrap::Pledge,
    model::Secret,
    net::listen,
    os::{
        files,
        threads::{self, RuntimeThread},
    },
    protocol::status::OperatorReport,
    web,
};

const DEFAULT_HTTP: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 9902);

struct Daemon {
    settings: Settings,
    /// The secret came from the environment, so whatever gave it may have given it to other nodes too.
    has_shared_secret: bool,
    dir: DataDir,
    dialer: Dialer,
    host: Arc<RealEnvironment>,
    life: watch::Sender<Phase>,
    /// Until a node of Go qu has become a member.
    legacy: Mutex<Option<Arc<GoDataDir>>>,
    hints: Mutex<AddressHints>,
    hooks: Hooks,
    pledge: Mutex<Pledge>,
    invitation: watch::Sender<Option<Invitation>>,
    /// The version of the configuration that `cluster.yaml` shows.
    mirrored: watch::Sender<u64>,
    rotating: tokio::sync::Mutex<()>,
    using_latencies: tokio::sync::Mutex<()>,
    /// What the operator beside it last said, and when.
    operator: Mutex<Option<(jiff::Timestamp, OperatorReport)>>,
    /// Warnings for `qu status`, by topic.
    notices: Mutex<BTreeMap<&'static str, String>>,
}

/// Runs until `stop`. `on_listening` is started once the control socket is open.
pub async fn serve(
    dir: DataDir,
    mut setup: Setup,
    stop: CancellationToken,
    on_listening: impl FnOnce(&DataDir),
) -> Result<()> {
    if setup.settings.join.is_some() && setup.settings.cluster_secret.is_none() {
        bail!("joining needs the cluster secret; set QUPTIME_CLUSTER_SECRET to what `qu cluster secret show` prints");
    }
    let _lock = dir.lock()?;
    let peer_port = listen(setup.settings.bind, "choose another with --port or QUPTIME_BIND_PORT").await?;
    let http_way_out = "set QUPTIME_HTTP_ADDR to another address, or to off";
    let http_port = match setup.settings.http_addr {
        Some(HttpAddr::Off) => Ok(None),
        Some(HttpAddr::On(address)) => Ok(Some(listen(address, http_way_out).await?)),
        // Several nodes may share a host, and a port that nobody asked for must not stop one.
        None => listen(DEFAULT_HTTP, http_way_out).await.map(Some),
    };
    let public_port = match setup.settings.public_addr {
        Some(HttpAddr::On(address)) => {
            Some(listen(address, "set QUPTIME_PUBLIC_ADDR to another address, or to off").await?)
        }
        _ => None,
    };
    let (control, _socket_file) = ControlSocket::bind(&socket_path())?;

    files::remove_temp_files(dir.path());
    if setup.is_new {
        setup.initialise(&dir)?;
    }
    data_dir::recover::recover_if_requested(&dir, &setup.settings).await?;
    let daemon = Arc::new(Daemon::new(setup.settings, dir)?);
    let Settings { node_id, bind, advertise, .. } = &daemon.settings;
    info!("node {node_id} listens on {bind} as {advertise}, with its data in {}", daemon.dir.path().display());
    on_listening(&daemon.dir);
    crate::os::systemd::notify_ready();

    let http_port = http_port.inspect_err(|why| daemon.notice("http", Some(format!("there is no HTTP view: {why}"))));
    let view = http_port.ok().flatten().map(|port| RuntimeThread::run("web", web::serve_private(port, daemon.clone())));
    let public = public_port
        .map(|port| RuntimeThread::run("public", threads::at_low_priority(web::serve_public(port, daemon.clone()))));
    let handler = daemon.clone();
    let commands = async move { control.serve(move |request| handler.clone().handle(request)).await };
    let lives = async {
        let ended = daemon.live(&stop).await;
        daemon.finish_hooks().await;
        ended
    };
    tokio::select! {
        ended = lives => ended.inspect(|()| info!("stopped")),
        never = daemon.run_hooks() => match never {},
        never = transport::listen(peer_port, daemon.dialer.tls.clone(), daemon.clone()) => match never {},
        failure = RuntimeThread::run("control", commands) => Err(failure.into()),
        Some(failure) = OptionFuture::from(view) => Err(failure.into()),
        Some(failure) = OptionFuture::from(public) => Err(failure.into()),
    }
}

impl Daemon {
    fn new(settings: Settings, dir: DataDir) -> Result<Self> {
        let dialer = data_dir::dialer(&settings, data_dir::load_or_create_identity(&dir, &settings.node_id)?);
        Ok(Self {
            legacy: Mutex::new(GoDataDir::open(&dir, &dialer.tls.identity())?.map(Arc::new)),
            has_shared_secret: env_var::<Secret>("QUPTIME_CLUSTER_SECRET")?.is_some(),
            host: Arc::new(RealEnvironment::new(
                dir.clone(),
                dialer.dns.with_denied_ranges(settings.deny_ranges.clone()),
            )?),
            life: watch::Sender::new(Phase::Starting),
            settings,
            dir,
            dialer,
            hints: Default::default(),
            hooks: Default::default(),
            pledge: Default::default(),
            invitation: Default::default(),
            mirrored: Default::default(),
            rotating: Default::default(),
            using_latencies: Default::default(),
            operator: Default::default(),
            notices: Default::default(),
        })
    }

    /// Shows a warning in `qu status` until it is withdrawn, and logs it once.
    fn notice(&self, topic: &'static str, warning: Option<String>) {
        let mut notices = self.notices.lock();
        match warning {
            None => drop(notices.remove(topic)),
            Some(warning) if notices.get(topic) == Some(&warning) => {}
            Some(warning) => {
                warn!("{warning}");
                notices.insert(topic, warning);
            }
        }
    }
}
