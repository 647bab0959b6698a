//! The part of `qu doctor` that runs in the daemon, because it needs the daemon's keys, permissions and network.

use std::{net::SocketAddr, time::Duration};

use futures_util::future::join_all;

use super::{
    data_dir,
    settings::{DataDir, Settings},
};
use crate::{
    cluster::Node,
    model::{Address, Check, CheckKind, NodeId, Outcome, Peer, Period},
    net::{self, Dns},
    os::threads::run_blocking,
    probe::Probe,
    protocol::{
        doctor::{Diagnosis, DiagnosisResult},
        status::ClusterStatus,
    },
};

/// The timeout of each test.
const TEST_TIMEOUT: Duration = Duration::from_secs(3);
/// A larger clock skew noticeably shifts silences, push deadlines and the times in the history.
const MAX_SKEW_MILLIS: u64 = 1000;

/// Tests this node's files, peers, clock, ICMP permission and DNS resolvers.
pub struct Doctor {
    dir: DataDir,
    raft_heartbeat: Duration,
    dns_servers: Vec<SocketAddr>,
}

impl Doctor {
    pub fn new(settings: &Settings, dir: DataDir) -> Self {
        Self { dir, raft_heartbeat: settings.raft_heartbeat, dns_servers: settings.dns_servers.clone() }
    }

    /// Runs all tests at once. `node` is `None` outside a cluster.
    pub async fn diagnose(&self, node: Option<&Node>, status: &ClusterStatus) -> Vec<Diagnosis> {
        let dir = self.dir.clone();
        let (files, peers, icmp, resolvers) = tokio::join!(
            run_blocking(move || data_dir::doctor::diagnose(&dir)),
            self.diagnose_peers(node),
            diagnose_icmp(),
            self.diagnose_resolvers(&status.resolvers)
        );
        let warnings = status
            .warnings
            .iter()
            .map(|warning| Diagnosis { result: DiagnosisResult::Warn, ..Diagnosis::ok("status", warning) });
        [files, vec![diagnose_quorum(status)], peers, vec![icmp], resolvers, warnings.collect()].concat()
    }

    async fn diagnose_peers(&self, node: Option<&Node>) -> Vec<Diagnosis> {
        let Some(node) = node else { return Vec::new() };
        let mut diagnoses = Vec::new();
        for (Peer { node_id, advertise, .. }, ping) in node.ping_peers(TEST_TIMEOUT).await {
            match ping {
                Ok((round_trip, skew_millis)) => {
                    diagnoses.push(diagnose_round_trip(&node_id, round_trip, self.raft_heartbeat));
                    diagnoses.push(diagnose_clock(&node_id, skew_millis, round_trip));
                }
                Err(error) => diagnoses.push(Diagnosis::fail(
                    "peer",
                    format!("{node_id} does not answer: {error}"),
                    format!(
                        "start qu there, and let this host reach {advertise} over TCP; or `qu node remove {node_id}`"
                    ),
                )),
            }
        }
        diagnoses
    }

    /// Tests this node's own resolvers, and then the cluster's.
    async fn diagnose_resolvers(&self, cluster_resolvers: &[String]) -> Vec<Diagnosis> {
        let own = if self.dns_servers.is_empty() { net::system_resolvers() } else { self.dns_servers.clone() };
        let mut tests = Vec::new();
        for server in own {
            tests
                .push(diagnose_resolver(server, "correct /etc/resolv.conf or QUPTIME_DNS_SERVERS, or allow UDP to it"));
        }
        for server in cluster_resolvers.iter().flat_map(|text| Address::parse_resolver(text)) {
            tests.push(diagnose_resolver(server, "replace it with `qu cluster resolvers set`, or allow UDP to it"));
        }
        if tests.is_empty() {
            return vec![Diagnosis::warn(
                "resolver",
                "none is set, so no name resolves",
                "add one to /etc/resolv.conf",
            )];
        }
        join_all(tests).await
    }
}

fn diagnose_quorum(status: &ClusterStatus) -> Diagnosis {
    match &status.leader {
        Some(leader) if status.quorum => Diagnosis::ok("cluster", format!("it has quorum, and the master is {leader}")),
        _ => Diagnosis::fail(
            "cluster",
            "this node sees no master, so no notifications are sent",
            "bring back a majority of the voters",
        ),
    }
}

/// Warns if the round trip comes close to Raft's heartbeat timeout.
fn diagnose_round_trip(peer: &NodeId, round_trip: Duration, raft_heartbeat: Duration) -> Diagnosis {
    let detail = format!("{peer} answers in {:.1} ms", round_trip.as_secs_f64() * 1000.0);
    if round_trip <= raft_heartbeat * 4 / 5 {
        return Diagnosis::ok("peer", detail);
    }
    Diagnosis::warn(
        "peer",
        detail,
        format!("raise QUPTIME_RAFT_HEARTBEAT from {} on every voter", Period(raft_heartbeat)),
    )
}

/// `skew_millis` is how far the peer's clock is ahead. It may be off by half the round trip.
fn diagnose_clock(peer: &NodeId, skew_millis: i64, round_trip: Duration) -> Diagnosis {
    let direction = if skew_millis < 0 { "behind" } else { "ahead of" };
    let detail = format!("the clock of {peer} is {} ms {direction} this node's", skew_millis.abs());
    if skew_millis.unsigned_abs() <= MAX_SKEW_MILLIS + round_trip.as_millis() as u64 / 2 {
        return Diagnosis::ok("clock", detail);
    }
    Diagnosis::warn("clock", detail, "synchronise both with NTP, for example with `timedatectl set-ntp true`")
}

async fn diagnose_resolver(server: SocketAddr, fix: &'static str) -> Diagnosis {
    match net::ping_resolver(server, TEST_TIMEOUT).await {
        Ok(time) => Diagnosis::ok("resolver", format!("{server} answers in {:.1} ms", time.as_secs_f64() * 1000.0)),
        Err(error) => Diagnosis::fail("resolver", error, fix),
    }
}

/// Pings the loopback address, to find out whether this process may send ICMP.
async fn diagnose_icmp() -> Diagnosis {
    let check = Check {
        timeout: Period(TEST_TIMEOUT),
        ..Check::new("doctor".into(), "doctor".into(), CheckKind::Icmp, "127.0.0.1".into())
    };
    let outcome = match Probe::new(check.into()) {
        Ok(probe) => probe.run(&Dns::default(), &[]).await.outcome,
        Err(error) => Outcome::abstain(error),
    };
    if outcome == Outcome::Pass {
        return Diagnosis::ok("icmp", "this node can ping");
    }
    let group = rustix::process::getegid().as_raw();
    let fix =
        format!("for icmp checks, `sysctl -w net.ipv4.ping_group_range='{group} {group}'`, or give qu CAP_NET_RAW");
    Diagnosis::warn("icmp", outcome.detail(), fix)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    #[test]
    fn a_round_trip_near_the_heartbeat_timeout_is_a_warning() {
        let result =
            |millis| diagnose_round_trip(&node("b"), Duration::from_millis(millis), Duration::from_secs(1)).result;
        assert_eq!(result(800), DiagnosisResult::Ok);
        assert_eq!(result(801), DiagnosisResult::Warn);
    }

    #[test]
    fn a_clock_skew_is_a_warning_only_beyond_the_error_of_its_measurement() {
        let diagnose = |skew_millis| diagnose_clock(&node("b"), skew_millis, Duration::from_millis(200));
        assert_eq!(diagnose(1100).result, DiagnosisResult::Ok);
        assert_eq!(diagnose(-1101).result, DiagnosisResult::Warn);
        assert_eq!(diagnose(-1101).detail, "the clock of b is 1101 ms behind this node's");
    }
}
