//! Scenarios about sending: several messages at a time, and a channel whose code panics.

use crate::{
    cluster::simulation::{Sim, notification_log::SUBJECT, seconds},
    engine::state::Mutation,
    fixtures::{alert, alert_with, deadman},
    model::{Alert, ChannelSpec, alert::WebhookSpec},
};

/// Three voters that report `checks` to a webhook named `hook`.
fn cluster_with_webhook(checks: &[&str]) -> Sim {
    let mut sim = Sim::new(1, 3, seconds(120));
    let spec = WebhookSpec { url: "http://hook.test/".into(), ..WebhookSpec::default() };
    let hook = Alert { subject_template: SUBJECT.into(), ..alert_with("hook", ChannelSpec::Webhook(spec)) };
    sim.write(0, Mutation::AddAlert(hook.into())).unwrap();
    sim.monitor(checks, &[]);
    sim.run_for(seconds(5));
    sim
}

#[test]
fn a_handover_waits_for_every_send_that_is_under_way() {
    let names: Vec<String> = (0..20).map(|number| format!("c{number}")).collect();
    let mut sim = cluster_with_webhook(&names.iter().map(String::as_str).collect::<Vec<_>>());
    let notified = |sim: &Sim| {
        names.iter().filter(|name| sim.world.lock().notifications.notified("hook", name) == ["DOWN"]).count()
    };
    let committed = |sim: &Sim| sim.node(0).replica.read().outbox.log.len();
    sim.world.lock().outages.extend(names.clone());
    sim.run_until("several sends are under way", seconds(10), |sim| notified(sim) >= committed(sim) + 4);
    sim.finish(sim.spawn(0, async |node| node.step_down(None).await)).unwrap();
    sim.run_for(seconds(10));
    assert_eq!((notified(&sim), sim.world.lock().notifications.repeats), (names.len(), 0));
}

#[test]
fn a_send_that_panics_stops_no_node_on_any_path() {
    let mut sim = cluster_with_webhook(&["shop"]);
    let watcher = Alert { default: false, cluster_alerts: true, ..alert("watcher") };
    let panics = |sim: &Sim, host: usize, alert: &str| sim.world.lock().panics.contains(&(host, alert.into()));
    sim.world.lock().sends_panic = true;
    for alert in [deadman("switch"), watcher] {
        sim.write(0, Mutation::AddAlert(alert.into())).unwrap();
    }
    sim.run_until("the dead man's switch is called", seconds(5), |sim| panics(sim, 0, "switch"));

    sim.world.lock().outages.insert("shop".into());
    sim.run_until("the outbox is sent", seconds(10), |sim| panics(sim, 0, "hook"));
    sim.world.lock().cut_off_from_channels.insert(0);
    sim.run_until("a send is relayed", seconds(10), |sim| panics(sim, 1, "hook") || panics(sim, 2, "hook"));
    sim.world.lock().cut_off_from_channels.clear();
    sim.world.lock().sends_panic = false;
    sim.run_until("it is sent after all", seconds(30), |sim| {
        sim.world.lock().notifications.notified("hook", "shop") == ["DOWN"]
    });
    assert_eq!(sim.leaders.len(), 1);

    sim.world.lock().sends_panic = true;
    sim.crash(0);
    sim.crash(1);
    sim.run_until("the survivor reports that it has no quorum", seconds(120), |sim| panics(sim, 2, "watcher"));
    sim.run_for(seconds(2));
}
