//! The part of `qu doctor` that only the daemon can do, since it has the keys, the permissions and the network.

use std::{net::SocketAddr, time::Duration};

use futures_util::future::join_all;

use super::{Daemon, data_dir::doctor};
use crate::{
    cluster::{Node, storage::run_blocking},
    model::{Address, Check, CheckKind, Outcome, Peer, Period},
    net::{self, Dns},
    probe::Probe,
    protocol::doctor::{Diagnosis, DiagnosisResult},
};

const PATIENCE: Duration = Duration::from_secs(3);
/// More shifts silences, push deadlines and the times in history by enough to be noticed.
const TOLERATED_SKEW_MILLIS: u64 = 1000;

impl Daemon {
    pub(super) async fn examine(&self) -> Vec<Diagnosis> {
        let (node, status, dir) = (self.member().ok(), self.cluster_status().await, self.dir.clone());
        let peers = async { Some(self.examine_peers(node.as_ref()?).await) };
        let (files, peers, ping, resolvers) = tokio::join!(
            run_blocking(move || doctor::diagnose(&dir)),
            peers,
            examine_ping(),
            self.examine_resolvers(&status.resolvers)
        );
        let quorum = match &status.leader {
            Some(master) if status.quorum => {
                Diagnosis::ok("cluster", format!("it has quorum, and the master is {master}"))
            }
            _ => Diagnosis::fail(
                "cluster",
                "this node finds no master, so no alert is sent",
                "bring back a majority of the voters",
            ),
        };
        let warnings = status
            .warnings
            .iter()
            .map(|warning| Diagnosis { result: DiagnosisResult::Warn, ..Diagnosis::ok("status", warning) });
        [files, vec![quorum], peers.unwrap_or_default(), vec![ping], resolvers, warnings.collect()].concat()
    }

    async fn examine_peers(&self, node: &Node) -> Vec<Diagnosis> {
        let (mut found, limit) = (Vec::new(), self.settings.raft_heartbeat);
        for (Peer { node_id, advertise, .. }, sounding) in node.ping_peers(PATIENCE).await {
            let (round_trip, lead) = match sounding {
                Ok(measured) => measured,
                Err(why) => {
                    let fix = format!(
                        "start qu there, and let this host reach {advertise} over TCP; or `qu node remove {node_id}`"
                    );
                    found.push(Diagnosis::fail("peer", format!("{node_id} does not answer: {why}"), fix));
                    continue;
                }
            };
            let trip = format!("{node_id} answers in {:.1} ms", round_trip.as_secs_f64() * 1000.0);
            found.push(match round_trip > limit * 4 / 5 {
                true => Diagnosis::warn(
                    "peer",
                    trip,
                    format!("raise QUPTIME_RAFT_HEARTBEAT from {} on every voter", Period(limit)),
                ),
                false => Diagnosis::ok("peer", trip),
            });
            let skew =
                format!("{node_id}'s is {} ms {} this one", lead.abs(), if lead < 0 { "behind" } else { "ahead of" });
            found.push(match lead.unsigned_abs() > TOLERATED_SKEW_MILLIS + round_trip.as_millis() as u64 / 2 {
                true => Diagnosis::warn("clock", skew, "keep both in time with NTP, as by `timedatectl set-ntp true`"),
                false => Diagnosis::ok("clock", skew),
            });
        }
        found
    }

    async fn examine_resolvers(&self, of_cluster: &[String]) -> Vec<Diagnosis> {
        let own = if self.settings.dns_servers.is_empty() {
            net::system_resolvers()
        } else {
            self.settings.dns_servers.clone()
        };
        let own = own
            .into_iter()
            .map(|server| (server, "correct /etc/resolv.conf or QUPTIME_DNS_SERVERS, or let UDP through to it"));
        let shared = of_cluster.iter().flat_map(|text| Address::parse_resolver(text));
        let shared =
            shared.map(|server| (server, "replace it with `qu cluster resolvers set`, or let UDP through to it"));
        let ask = async |(server, fix): (SocketAddr, &str)| match net::ping_resolver(server, PATIENCE).await {
            Ok(time) => Diagnosis::ok("resolver", format!("{server} answers in {:.1} ms", time.as_secs_f64() * 1000.0)),
            Err(why) => Diagnosis::fail("resolver", why, fix),
        };
        let servers: Vec<_> = own.chain(shared).map(ask).collect();
        let found = join_all(servers).await;
        if found.is_empty() {
            vec![Diagnosis::warn("resolver", "none is set, so no name resolves", "add one to /etc/resolv.conf")]
        } else {
            found
        }
    }
}

async fn examine_ping() -> Diagnosis {
    let check = Check {
        timeout: Period(PATIENCE),
        ..Check::new("doctor".into(), "doctor".into(), CheckKind::Icmp, "127.0.0.1".into())
    };
    let outcome = match Probe::new(check.into()) {
        Ok(probe) => probe.run(&Dns::default(), &[]).await.outcome,
        Err(why) => Outcome::abstain(why),
    };
    let group = rustix::process::getegid().as_raw();
    let fix =
        format!("for icmp checks, `sysctl -w net.ipv4.ping_group_range='{group} {group}'`, or give qu CAP_NET_RAW");
    if outcome == Outcome::Pass {
        Diagnosis::ok("icmp", "this node may ping")
    } else {
        Diagnosis::warn("icmp", outcome.detail(), fix)
    }
}
