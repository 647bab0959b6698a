//! Clusters whose nodes support different feature levels.

use std::time::Duration;

use super::{Sim, reporters::EDGE, seconds};
use crate::{
    engine::state::{Command, Mutation, envelope::format_of},
    fixtures::alert,
    model::{Alert, FeatureLevel, Health, Release},
    protocol::{
        consensus::{self, EntryPayload},
        peer::Request,
    },
};

pub const AUTO_FINALIZE: Duration = Duration::from_secs(3);

impl Sim {
    /// Chooses the release for a host's next start: mostly the new release, and the old one only while its store
    /// allows.
    pub(super) fn change_release(&mut self, host: usize) {
        let format = self.hosts[host].store.read(|tables| tables.format()).unwrap();
        let may_go_back = format == FeatureLevel::V1 && self.release.feature_level == FeatureLevel::V1;
        if self.hosts[host].process.is_none() {
            let goes_back = may_go_back && self.rng.below(4) == 0;
            self.hosts[host].release = if goes_back { Release::default() } else { Release::current() };
        }
    }

    /// Whether the release on host `to` could decode `request`. If not, it must have been rolled back since an upgrade.
    pub(super) fn can_read(&self, from: usize, to: usize, request: &Request) -> bool {
        if level_of(request) <= self.node(to).context.config.release.feature_level {
            return true;
        }
        let is_founder = to < self.initial_size;
        assert!(
            self.hosts[to].was_upgraded || !is_founder,
            "n{from} sent n{to}, which was never upgraded, {request:?}"
        );
        false
    }
}

fn level_of(request: &Request) -> FeatureLevel {
    match request {
        Request::Submit { command, .. } => command.level(),
        Request::Consensus(consensus::Request::Append { entries, .. }) => {
            let commands = entries.iter().filter_map(|entry| match &entry.payload {
                EntryPayload::Proposal(proposal) => Some(&proposal.command),
                _ => None,
            });
            commands.map(Command::level).max().unwrap_or_default()
        }
        Request::Consensus(consensus::Request::SnapshotChunk { base64, offset: 0, .. }) => {
            let snapshot = base64::Engine::decode(&base64::prelude::BASE64_STANDARD, base64).unwrap();
            format_of(&snapshot).unwrap()
        }
        _ => FeatureLevel::V1,
    }
}

fn restart_as(sim: &mut Sim, host: usize, release: Release) {
    sim.crash(host);
    sim.hosts[host].release = release;
    sim.start(host);
}

#[test]
fn the_level_rises_only_after_every_member_has_supported_it_for_the_delay() {
    let mut sim = Sim::of_release(Release::default(), 1, 3, seconds(600));
    (0..2).for_each(|host| restart_as(&mut sim, host, Release::current()));
    sim.run_for(seconds(30));
    sim.crash(2);
    sim.run_for(seconds(30));
    let refusal = sim.finish(sim.spawn(1, async |node| node.finalize_upgrade().await)).unwrap_err();
    assert!(refusal.message.contains("while n2 is not live"), "{refusal}");

    restart_as(&mut sim, 2, Release::current());
    sim.finish(sim.spawn(2, async |node| node.prepare_to_stop().await));
    sim.run_for(AUTO_FINALIZE * 3);
    assert_eq!(sim.node(1).level(), FeatureLevel::V1, "it rose while n2 was stopping");

    restart_as(&mut sim, 2, Release::current());
    let waited = sim.run_until("the level rises", seconds(10), |sim| sim.node(2).level() == FeatureLevel::V2);
    assert!(waited >= AUTO_FINALIZE);
}

#[test]
fn an_option_of_a_higher_level_is_refused_while_a_member_is_old_and_then_raises_the_level() {
    let mut sim = Sim::of_release(Release::default(), 1, 3, seconds(600));
    let ca = rcgen::generate_simple_self_signed(["ca.test".to_owned()]).unwrap().cert.pem();
    let add = || Mutation::AddAlert(Alert { tls_ca: ca.clone(), ..alert("chat") }.into());
    restart_as(&mut sim, 1, Release::current());
    sim.run_for(seconds(5));
    let refusal = sim.write(1, add()).unwrap_err();
    assert!(refusal.message.contains("while n0 runs qu 0.4.0, n2 runs qu 0.4.0"), "{refusal}");

    [0, 2].into_iter().for_each(|host| restart_as(&mut sim, host, Release::current()));
    sim.run_until("there is a leader", seconds(10), |sim| sim.leader().is_some());
    assert_eq!(sim.node(1).level(), FeatureLevel::V1);
    sim.write(1, add()).unwrap();
    assert_eq!(sim.node(1).level(), FeatureLevel::V2);
}

#[test]
fn a_probe_node_gets_no_check_that_it_cannot_read_and_holds_up_no_verdict() {
    let mut sim = Sim::new(1, 3, seconds(600));
    sim.add_probe_node();
    // This check needs only level 1, so the node claims a level below that.
    sim.probe_nodes[0].release.feature_level = FeatureLevel(0);
    sim.add_probe_node();
    sim.world.lock().outages.insert(EDGE.into());
    sim.run_until("it is down", seconds(10), |sim| sim.health(0, EDGE) == Some(Health::Down));
    assert_eq!([0, 1].map(|node| sim.probe_nodes[node].assigned_checks()), [0, 1]);
}
