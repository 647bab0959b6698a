//! Start-up and shutdown of a voter or witness: builds the server's parts, connects them and runs them.

use std::sync::Arc;

use anyhow::{Result, bail};
use futures_util::future::OptionFuture;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::info;

use super::{
    access_reviews::AccessReviews,
    bootstrap::{Bootstrap, Inbox},
    data_dir::{self, Setup},
    doctor::Doctor,
    environment::RealEnvironment,
    go_migration::{PendingMigration, data_dir::GoDataDir},
    hooks::{HookQueue, HookRunner},
    key_rotation::KeyRotation,
    lifecycle::Lifecycle,
    listeners::Listeners,
    local_stats::LatencyStore,
    member_changes::MemberChanges,
    member_runner::MemberRunner,
    on_demand_probes::OnDemandProbes,
    operator_reports::OperatorReports,
    peer_handler::PeerService,
    phase::CurrentPhase,
    service::Service,
    settings::{DataDir, Settings, env_var},
    warnings::Warnings,
    web_backend::WebBackend,
};
use crate::{
    cluster::transport::{self, PeerTls},
    model::Secret,
    net::Dns,
    os::{
        files, systemd,
        threads::{RuntimeThread, at_low_priority},
    },
    web,
};

/// Runs the server until `stop` is cancelled. It calls `on_listening` once the control socket is open.
pub async fn serve(
    dir: DataDir,
    mut setup: Setup,
    stop: CancellationToken,
    on_listening: impl FnOnce(&DataDir),
) -> Result<()> {
    if setup.settings.join.is_some() && setup.settings.cluster_secret.is_none() {
        bail!("joining needs the cluster secret; set QUPTIME_CLUSTER_SECRET to the output of `qu cluster secret show`");
    }
    let _lock = dir.lock()?;
    let Listeners { peer, http, public, control, socket_file: _socket_file } = Listeners::bind(&setup.settings).await?;

    files::remove_temp_files(dir.path());
    if setup.is_new {
        setup.initialise(&dir)?;
    }
    data_dir::recover::recover_if_requested(&dir, &setup.settings).await?;
    let settings = Arc::new(setup.settings);
    let Parts { lifecycle, hooks, peer_service, service, tls, warnings } = Parts::build(&settings, &dir)?;
    info!(
        node = %settings.node_id,
        bind = %settings.bind,
        advertise = %settings.advertise,
        dir = %dir.path().display(),
        "listening"
    );
    on_listening(&dir);
    systemd::notify_ready();

    let http = http.unwrap_or_else(|error| {
        warnings.set("http", format!("the dashboard, the API and the metrics are off: {error}"));
        None
    });
    let backend = Arc::new(WebBackend { service: service.clone(), options: settings.web.clone() });
    let dns = Dns::default().with_servers(settings.dns_servers.clone());
    let private_web =
        http.map(|listener| RuntimeThread::run("web", web::serve_private(listener, backend.clone(), dns)));
    let public_web =
        public.map(|listener| RuntimeThread::run("public", at_low_priority(web::serve_public(listener, backend))));
    let run_to_end = async {
        let result = lifecycle.run(&stop).await;
        hooks.drain().await;
        result
    };
    tokio::select! {
        result = run_to_end => result.inspect(|()| info!("stopped")),
        never = hooks.run() => match never {},
        never = transport::listen(peer, tls, peer_service) => match never {},
        error = RuntimeThread::run("control", control.serve(service)) => Err(error.into()),
        Some(error) = OptionFuture::from(private_web) => Err(error.into()),
        Some(error) = OptionFuture::from(public_web) => Err(error.into()),
    }
}

/// The parts that live as long as the process.
pub(super) struct Parts {
    lifecycle: Lifecycle<Bootstrap, MemberRunner>,
    hooks: HookRunner,
    peer_service: Arc<PeerService>,
    pub service: Arc<Service>,
    tls: Arc<PeerTls>,
    warnings: Warnings,
}

impl Parts {
    /// Creates the shared handles, and gives each part those that it needs.
    pub fn build(settings: &Arc<Settings>, dir: &DataDir) -> Result<Self> {
        let dialer = data_dir::dialer(settings, data_dir::load_or_create_identity(dir, &settings.node_id)?);
        let migration = PendingMigration::new(GoDataDir::open(dir, &dialer.tls.identity())?);
        // Whatever put the secret into the environment may have given it to other nodes too.
        let has_shared_secret = env_var::<Secret>("QUPTIME_CLUSTER_SECRET")?.is_some() || settings.join.is_some();
        let operator = OperatorReports::default();
        let dns = dialer.dns.with_denied_ranges(settings.deny_ranges.clone());
        let on_demand_probes = OnDemandProbes::new(&dns, settings.error_bodies);
        let environment = Arc::new(RealEnvironment::start(dir, dns, settings, operator.clone())?);
        let key_rotation = Arc::new(KeyRotation::new(settings.node_id.clone(), dir.keys_dir(), dialer.tls.clone()));
        let latencies = Arc::new(LatencyStore::new(dir.latency_file()));
        let phase = CurrentPhase::default();
        let inbox = Inbox::default();
        let warnings = Warnings::default();
        let hook_queue = HookQueue::default();
        let file_version = watch::Sender::new(0);

        let service = Service {
            node_id: settings.node_id.clone(),
            sender: settings.sender_info(),
            phase: phase.clone(),
            warnings: warnings.clone(),
            file_version: file_version.subscribe(),
            operator,
            data_dir: dir.path().to_owned(),
            disk: environment.disk.clone(),
            notifier: environment.notifier.clone(),
            latencies: latencies.clone(),
            key_rotation: key_rotation.clone(),
            member_changes: MemberChanges {
                phase: phase.clone(),
                dialer: dialer.clone(),
                advertise: settings.advertise.clone(),
            },
            on_demand_probes,
            doctor: Doctor::new(settings, dir.clone()),
            access_reviews: AccessReviews::default(),
            web_url: settings.web_url(),
        };
        let peer_service = PeerService {
            node_id: settings.node_id.clone(),
            configured_secret: settings.cluster_secret.clone(),
            phase: phase.clone(),
            inbox: inbox.clone(),
            migration: migration.clone(),
            latencies: latencies.clone(),
        };
        let bootstrap = Bootstrap {
            settings: settings.clone(),
            has_shared_secret,
            dir: dir.clone(),
            dialer: dialer.clone(),
            phase: phase.clone(),
            inbox: inbox.clone(),
            migration: migration.clone(),
        };
        let member = MemberRunner {
            settings: settings.clone(),
            has_shared_secret,
            dir: dir.clone(),
            dialer: dialer.clone(),
            environment,
            phase: phase.clone(),
            inbox: inbox.clone(),
            warnings: warnings.clone(),
            hooks: hook_queue.clone(),
            key_rotation,
            latencies,
            file_version,
        };
        let lifecycle = Lifecycle {
            dir: dir.clone(),
            has_join_targets: settings.join.is_some(),
            phase,
            invitations: inbox.invitations,
            migration,
            bootstrap,
            member,
        };
        Ok(Self {
            lifecycle,
            hooks: HookRunner::new(settings, hook_queue, warnings.clone()),
            peer_service: Arc::new(peer_service),
            service: Arc::new(service),
            tls: dialer.tls,
            warnings,
        })
    }
}
