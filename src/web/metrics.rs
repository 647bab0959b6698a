//! The status as Prometheus gauges. Anyone may read them, so they hold names, but no target and no error.

use std::fmt::Write;

use crate::{
    model::Health,
    protocol::status::{AlertStatus, Status},
};

type Sample<'a> = (Option<(&'a str, &'a str)>, u64);

pub fn render(Status { cluster, checks }: &Status, alerts: &[AlertStatus]) -> String {
    let mut text = String::new();
    let mut gauge = |name: &str, help: &str, samples: Vec<Sample<'_>>| {
        let _ = writeln!(text, "# HELP {name} {help}\n# TYPE {name} gauge");
        for (label, value) in samples {
            let label = label.map(|(key, text)| format!("{{{key}=\"{}\"}}", escape(text))).unwrap_or_default();
            let _ = writeln!(text, "{name}{label} {value}");
        }
    };
    let is_master = cluster.master.as_ref() == Some(&cluster.node_id);
    gauge("qu_quorum", "Whether this node hears a majority of the voters.", vec![(None, cluster.quorum.into())]);
    gauge("qu_master", "Whether this node is the master.", vec![(None, is_master.into())]);
    gauge(
        "qu_has_master",
        "Whether this node is, or follows, a master.",
        vec![(None, cluster.master.is_some().into())],
    );
    gauge("qu_term", "Rises whenever the master changes.", vec![(None, cluster.term)]);
    gauge("qu_config_version", "The version of the configuration.", vec![(None, cluster.config_version)]);
    gauge("qu_warnings", "How many warnings `qu status` shows.", vec![(None, cluster.warnings.len() as u64)]);

    let peers = cluster.peers.iter().map(|peer| (Some(("peer", peer.node_id.as_str())), peer.live.into()));
    gauge("qu_peer_live", "Whether this node hears a member.", peers.collect());
    let decided = checks.iter().filter(|check| check.state != Health::Unknown);
    let verdicts = decided.map(|check| (Some(("check", check.name.as_str())), (check.state != Health::Down).into()));
    gauge("qu_check_up", "The verdict on a check; absent while it is unknown.", verdicts.collect());
    let queues = alerts.iter().map(|alert| (Some(("alert", alert.name.as_str())), alert.pending as u64));
    gauge("qu_alert_pending_messages", "Messages that have not been delivered yet.", queues.collect());
    text
}

fn escape(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}
