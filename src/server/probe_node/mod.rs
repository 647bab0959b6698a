//! `qu serve` in the role `probe`. Such a node stores nothing and has no peer port. It polls any voter for its checks,
//! and reports its results in the same call.

mod reporter;
mod startup_grace;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use anyhow::{Context, Result};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use self::reporter::{Reporter, Voters};
use super::{
    data_dir,
    settings::{HttpAddr, Settings},
};
use crate::{
    cluster::identity::Identity,
    net,
    os::systemd,
    prober::{AssignedProber, Assignment, ProbeQueues, runner},
    web,
};

/// Runs a probe node until `stop` is cancelled.
pub async fn serve(settings: Settings, stop: CancellationToken) -> Result<()> {
    let targets =
        settings.join.clone().context("a probe node needs QUPTIME_JOIN, with the address of at least one voter")?;
    let credential = settings.probe_credential.clone().context(
        "a probe node needs QUPTIME_PROBE_CREDENTIAL; create one with `qu enroll create --role probe --location NAME`",
    )?;
    let http_listener = match settings.http_addr {
        Some(HttpAddr::On(address)) => Some(net::listen(address, "set QUPTIME_HTTP_ADDR to another address").await?),
        Some(HttpAddr::Off) | None => None,
    };

    let dialer = data_dir::dialer(&settings, Identity::generate(&settings.node_id));
    let dns = Arc::new(dialer.dns.without_stale_fallback().with_denied_ranges(settings.deny_ranges.clone()));
    let queues = Arc::new(ProbeQueues::new(1));
    let assignment = watch::Sender::new(Assignment::none());
    let is_ready = Arc::new(AtomicBool::new(false));
    let http_listener = http_listener.map(|socket| web::Listener::new(socket, &settings.web.private)).transpose()?;
    let keeps_error_bodies = settings.error_bodies;
    let node_id = settings.node_id.clone();
    let prepare = move |check| runner(check, &node_id, dns.clone(), keeps_error_bodies);
    let prober = AssignedProber::new(prepare, net::max_concurrent_probes(), queues.clone(), assignment.subscribe());
    let reporter = Reporter::new(&settings, queues, assignment, is_ready.clone());
    let voters = Voters { targets, credential, dialer };
    systemd::notify_ready();

    let readiness = move || {
        if is_ready.load(Ordering::Relaxed) {
            Ok(())
        } else {
            Err("no voter has accepted this node; see its log".into())
        }
    };
    let health_endpoints = async {
        let Some(listener) = http_listener else { return std::future::pending().await };
        web::serve_health(listener, readiness).await
    };
    tokio::select! {
        () = stop.cancelled() => Ok(()),
        result = reporter.run(&voters) => result.map(|never| match never {}),
        never = prober.run() => match never {},
        never = health_endpoints => match never {},
    }
}
