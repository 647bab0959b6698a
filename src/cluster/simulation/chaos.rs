//! Random faults, then healing, then the promises.

use std::time::Duration;

use futures_util::FutureExt;
use jiff::{SignedDuration, Timestamp};
use tokio::task::JoinHandle;

use super::{Sim, disks::HUNG, millis, notification_log::SUBJECT, reporters::EDGE, seconds, seeds::for_each_seed};
use crate::{
    engine::{
        outbox::FailureKind,
        state::{ApplyResult, Mutation},
    },
    fixtures::{alert, check, node},
    model::{Alert, Check, Enrollment, FeatureLevel, Health, Period, Release, Silence, yaml},
    server::config_file::ConfigDocument,
};

const DEFAULT_SEEDS: &str = "0..200";
const FAULT_PERIOD: Duration = Duration::from_secs(40);
/// The last waits before it is told of an outage, and of its end.
const ALERTS: [&str; 2] = ["chat", "pager"];
/// The last depends on the first.
const FLAPPING: [&str; 3] = ["shop", "bank", "cart"];
const DELAY: Period = Period::seconds(2);
/// Never down, though each node's probe of it fails now and then.
const STEADY: &str = "steady";

/// A push check.
const JOB: &str = "job";

struct Chaos {
    sim: Sim,
    /// Nothing fails; all that happens is planned. Then not even a repeat is allowed.
    is_fault_free: bool,
    writes: Vec<JoinHandle<ApplyResult>>,
    stopping: Vec<(usize, JoinHandle<()>)>,
    change: Option<MemberChange>,
    last_blip: Duration,
}

/// One at a time, so that the cluster is never made to lose its majority for good.
struct MemberChange {
    host: usize,
    is_join: bool,
    attempt: Option<(usize, JoinHandle<ApplyResult>)>,
}

impl Sim {
    pub(super) fn monitor(&mut self, checks: &[&str], alerts: &[&str]) {
        for name in alerts {
            let delay = (*name == "pager").then_some(DELAY);
            self.write(
                0,
                Mutation::AddAlert(
                    Alert { delay, recovery_delay: delay, subject_template: SUBJECT.into(), ..alert(name) }.into(),
                ),
            )
            .unwrap();
        }
        for name in checks {
            let depends_on = Vec::from_iter((*name == "cart").then(|| "shop".into()));
            let check = Check { depends_on, interval: Period::seconds(1), timeout: Period::seconds(1), ..check(name) };
            self.write(0, Mutation::AddCheck(check.into())).unwrap();
        }
    }

    pub(super) fn health(&self, host: usize, check: &str) -> Option<Health> {
        let state = self.node(host).replica.read();
        Some(state.verdicts.get(&state.config.checks.key_by_name(check)?)?.health)
    }
}

/// A write that shows if it is applied twice, which adding a check would not.
fn numbered_write(number: usize) -> Mutation {
    let (name, secret_hash, auto_approve, created_at, pending_join) = Default::default();
    let (id, created_by, expires_at) = (number.to_string(), node("n0"), Timestamp::MAX);
    Mutation::CreateEnrollment(Enrollment {
        id,
        name,
        secret_hash,
        auto_approve,
        created_by,
        created_at,
        expires_at,
        pending_join,
    })
}

impl Chaos {
    fn run(seed: u64) -> Vec<String> {
        // One cluster in four starts at feature level 1, and is upgraded as its nodes restart.
        let release = if seed % 4 == 1 { Release::default() } else { Release::current() };
        let mut sim = Sim::of_release(release, seed, [3, 5, 3][(seed % 3) as usize], seconds(8));
        sim.monitor(&[FLAPPING[0], FLAPPING[1], FLAPPING[2], STEADY], &ALERTS);
        sim.add_job(JOB, seconds(5));
        sim.add_probe_node();
        let (writes, stopping, change, last_blip) = Default::default();
        let mut chaos = Self { sim, is_fault_free: seed.is_multiple_of(5), writes, stopping, change, last_blip };
        let end = chaos.sim.now + FAULT_PERIOD;
        while chaos.sim.now < end {
            chaos.inject_random_event();
            chaos.follow_up();
            chaos.sim.run_for(millis(100));
        }
        chaos.heal();
        chaos.assert_guarantees();
        chaos.sim.events.clone()
    }

    fn inject_random_event(&mut self) {
        let members = self.members();
        let sim = &mut self.sim;
        let active = sim.active();
        let anyone = sim.rng.below(sim.hosts.len() as u64) as usize;
        // Half of all faults hit the master.
        let victim = sim.leader().filter(|_| sim.rng.below(2) == 0).unwrap_or(anyone);
        let event = match (sim.rng.below(200), sim.rng.pick(&active)) {
            (0..50, Some(host)) if self.writes.len() < 200 => {
                let mutation = numbered_write(self.writes.len());
                return self.writes.push(sim.spawn(host, async |node| node.mutate(mutation, None).await));
            }
            (50..58, _) => {
                let (check, outages) = (FLAPPING[sim.rng.below(3) as usize], &mut sim.world.lock().outages);
                let is_down = !outages.remove(check) && outages.insert(check.into());
                format!("{check} is {}", if is_down { "down" } else { "up" })
            }
            (102..104, _) => {
                let (check, outages) = ([JOB, EDGE][sim.rng.below(2) as usize], &mut sim.world.lock().outages);
                let is_down = !outages.remove(check) && outages.insert(check.into());
                format!("{check} is {}", if is_down { "down" } else { "up" })
            }
            (58, _) if sim.now - self.last_blip > seconds(15) => {
                self.last_blip = sim.now;
                sim.world.lock().blips.extend(active.iter().map(|host| (*host, STEADY.into())));
                "one probe fails on each node".into()
            }
            (59..61, Some(host)) => {
                sim.spawn(host, async |node| node.step_down(None).await);
                "the master is asked to step down".into()
            }
            (61..63, _)
                if active.contains(&victim)
                    && self.stopping.is_empty()
                    && (!self.is_fault_free || active.len() == members) =>
            {
                self.stopping.push((victim, self.sim.spawn(victim, async |node| node.prepare_to_stop().await)));
                format!("n{victim} is told to stop")
            }
            (63..65, _) if self.change.is_none() && sim.members_are_settled() => self.change_members(victim),
            (65..77, _) => {
                sim.change_release(anyone);
                return sim.start(anyone);
            }
            (77..81, _) => {
                self.clear_faults();
                "the network, the channels and the disks are mended".into()
            }
            (97..99, Some(host)) => {
                let (check, length) = (FLAPPING[sim.rng.below(3) as usize], millis(sim.rng.below(8000)));
                let (id, ends) = (format!("silence-{check}"), Some(sim.world.lock().notifications.wall + length));
                let silence = Silence { name: id.clone(), id, checks: vec![check.into()], ends, ..Silence::default() };
                sim.spawn(host, async |node| node.mutate(Mutation::AddSilence(silence.into()), None).await);
                format!("{check} is silenced for {length:?}")
            }
            (fault @ 81..97, _) if !self.is_fault_free => self.inject_fault(fault - 81, victim, anyone),
            (99..102, _) if !self.is_fault_free => self.slow_down_disks(victim),
            _ => return,
        };
        self.sim.log_event(event);
    }

    fn inject_fault(&mut self, fault: u64, victim: usize, other: usize) -> String {
        let sim = &mut self.sim;
        let (everyone, length) = (0..sim.hosts.len(), millis(200 + sim.rng.below(6000)));
        let (wire, outside) = (sim.network.clone(), sim.world.clone());
        match fault {
            0 | 1 => sim.crash(victim),
            2 | 3 => sim.pause(victim, length),
            4 | 5 => everyone.for_each(|host| wire.lock().separate(victim, host)),
            6 => wire.lock().separate(victim, other),
            7 => everyone.filter(|host| ![victim, other].contains(host)).for_each(|host| {
                wire.lock().separate(victim, host);
                wire.lock().separate(other, host);
            }),
            8 => wire.lock().cut.extend(everyone.map(|host| (host, victim))),
            9 => wire.lock().cut.extend(everyone.map(|host| (victim, host))),
            10 => drop(wire.lock().firewalled.insert((other, victim))),
            11 => {
                let wire = &mut *wire.lock();
                (wire.jitter, wire.loss_percent) = (length / 8, sim.rng.below(20));
            }
            12 => outside.lock().skews.extend([(victim, SignedDuration::from_hours(sim.rng.below(200) as i64 - 100))]),
            13 => drop(outside.lock().cut_off_from_channels.insert(victim)),
            14 => outside.lock().send_failures = vec![FailureKind::Temporary, FailureKind::Throttled(length)],
            _ => drop(outside.lock().full_disks.insert(victim)),
        }
        let names =
            ["crash", "crash", "pause", "pause", "isolation", "isolation", "cut link", "split", "deafness", "muteness"];
        let more = ["firewall", "bad network", "clock jump", "no way to channels", "refusing channels", "full disk"];
        format!("{}: n{victim} (n{other}, {length:?})", [&names[..], &more].concat()[fault as usize])
    }

    fn slow_down_disks(&mut self, victim: usize) -> String {
        let is_hung = self.sim.rng.below(3) == 0;
        let delay = if is_hung { HUNG } else { millis(self.sim.rng.below(2500)) };
        let fault = if is_hung { "hung disk".into() } else { format!("disk that takes {delay:?}") };
        if self.sim.rng.below(3) == 0 {
            self.sim.set_all_sync_delays(delay);
            return format!("{fault}: every node");
        }
        self.sim.set_sync_delay(victim, delay);
        format!("{fault}: n{victim}")
    }

    fn members(&self) -> usize {
        self.sim.leader().map_or(0, |master| self.sim.node(master).members().peers.len())
    }

    fn change_members(&mut self, victim: usize) -> String {
        let is_member =
            self.sim.node(self.sim.leader().unwrap()).members().is_member(self.sim.hosts[victim].peer.raft_id);
        let (host, is_join, event) = match self.sim.rng.below(3) {
            0 if is_member && self.members() > 3 => (victim, false, "is removed"),
            1 if is_member && !self.is_fault_free => {
                self.sim.wipe(victim);
                (victim, true, "loses its disk")
            }
            _ if self.members() < 6 => (self.sim.add_host(), true, "is added"),
            _ => return "the members stay".into(),
        };
        self.change = Some(MemberChange { host, is_join, attempt: None });
        format!("n{host} {event}")
    }

    /// Does what a daemon, or a person who keeps trying, would do.
    fn follow_up(&mut self) {
        let sim = &mut self.sim;
        for (host, stopped) in self.stopping.extract_if(.., |(_, stopping)| stopping.is_finished()) {
            if stopped.now_or_never().is_some_and(|stopped| stopped.is_ok()) {
                sim.crash(host);
                sim.log_event(format!("n{host} has stopped"));
            }
        }
        let Some(MemberChange { host, is_join, attempt }) = &mut self.change else { return };
        let peer = sim.hosts[*host].peer.clone();
        if let Some((through, ended)) = attempt.take_if(|(_, attempt)| attempt.is_finished()) {
            let knows = sim.hosts[through]
                .process
                .as_ref()
                .is_some_and(|process| process.node.members().is_member(peer.raft_id) == *is_join);
            let is_done = knows && (!*is_join || matches!(ended.now_or_never(), Some(Ok(Ok(_)))));
            if is_done && *is_join {
                sim.start_joiner(*host, through);
            }
            if is_done && (*is_join || sim.leader() == Some(through)) {
                self.change = None;
            }
        } else if attempt.is_none() {
            let mutation = if *is_join { Mutation::AddPeer(peer) } else { Mutation::RemovePeer(peer.node_id) };
            let active = sim.active();
            *attempt = sim
                .rng
                .pick(&active)
                .map(|through| (through, sim.spawn(through, async |node| node.mutate(mutation, None).await)));
        }
    }

    fn clear_faults(&mut self) {
        self.sim.network.lock().heal();
        self.sim.set_all_sync_delays(Duration::ZERO);
        let outside = &mut *self.sim.world.lock();
        (outside.cut_off_from_channels, outside.send_failures, outside.full_disks) = Default::default();
    }

    fn heal(&mut self) {
        self.clear_faults();
        self.sim.log_event("everything is healed".into());
        // A verdict that is about to flip must not pass for the last one.
        let (start, mut quiet_since) = (self.sim.now, self.sim.now);
        while self.sim.now - quiet_since < DELAY.0 + seconds(3) {
            assert!(self.sim.now - start < seconds(180), "the cluster did not settle: {:?}", self.why_unsettled());
            self.upgrade_a_host();
            (0..self.sim.hosts.len()).for_each(|host| self.sim.start(host));
            self.share_member_lists();
            self.remove_ended_silences();
            self.follow_up();
            self.sim.run_for(millis(300));
            if self.why_unsettled().is_some() {
                quiet_since = self.sim.now;
            }
        }
    }

    /// Stops one host that runs the old release, so that it starts again with the new one.
    fn upgrade_a_host(&mut self) {
        let sim = &mut self.sim;
        sim.release = Release::current();
        sim.hosts.iter_mut().for_each(|host| host.release = Release::current());
        let is_old = |host: &usize| sim.node(*host).context.config.release != Release::current();
        if let Some(host) = sim.active().into_iter().find(is_old).filter(|_| self.stopping.is_empty()) {
            self.stopping.push((host, sim.spawn(host, async |node| node.prepare_to_stop().await)));
        }
    }

    /// What `daemon::searching` does with the cluster secret, for a node that slept while its peers were replaced.
    fn share_member_lists(&self) {
        let nodes = || self.sim.hosts.iter().filter_map(|host| Some(&host.process.as_ref()?.node));
        let is_adrift = |host: &usize| self.sim.inspect(*host, |node| node.leader().is_none());
        let running = (0..self.sim.hosts.len()).filter(|host| self.sim.hosts[*host].process.is_some());
        for node in running.filter(is_adrift).map(|host| self.sim.node(host)) {
            nodes()
                .map(|caller| caller.members())
                .filter(|its| its.is_member(node.raft_id))
                .for_each(|its| node.learn_members(&its));
        }
    }

    /// A master whose clock is behind would keep them for hours.
    fn remove_ended_silences(&mut self) {
        let Some(master) = self.sim.leader() else { return };
        let silences = self.sim.node(master).replica.read().config.silences.items();
        for silence in silences.iter().filter(|silence| silence.has_ended(self.sim.world.lock().notifications.wall)) {
            let removal = Mutation::RemoveSilence(silence.name.clone());
            self.sim.spawn(master, async |node| node.mutate(removal, None).await);
        }
    }

    fn why_unsettled(&self) -> Option<String> {
        let sim = &self.sim;
        let Some(master) = sim.leader() else { return Some("there is no master".into()) };
        if self.change.is_some()
            || !self.stopping.is_empty()
            || !sim.members_are_settled()
            || sim.active().len() != self.members()
        {
            return Some(format!(
                "the members are changing: {:?}",
                sim.inspect(master, |node| node.context.consensus.status())
            ));
        }
        if sim.node(master).level() < FeatureLevel::LATEST {
            return Some("the feature level has not risen".into());
        }
        let truth = |check: &str| if sim.world.lock().outages.contains(check) { Health::Down } else { Health::Up };
        if let Some(check) =
            FLAPPING.iter().chain(&[JOB, EDGE]).find(|check| sim.health(master, check) != Some(truth(check)))
        {
            return Some(format!("the verdict on {check} is wrong"));
        }
        let state = sim.node(master).replica.read().clone();
        let differing = sim.active().into_iter().find(|host| *sim.node(*host).replica.read() != state);
        (differing.map(|host| format!("n{host} has another state")))
            .or_else(|| {
                (!state.config.silences.is_empty() || !state.inhibitions.is_empty()).then(|| "news is held back".into())
            })
            .or_else(|| state.outbox.alerts_with_pending().next().map(|_| "messages are waiting".into()))
            .or_else(|| self.writes.iter().any(|write| !write.is_finished()).then(|| "a write has no answer".into()))
    }

    fn assert_guarantees(&mut self) {
        let (sim, master) = (&self.sim, self.sim.leader().unwrap());
        let text = |host: usize| yaml::render_go_style(&ConfigDocument::of(&sim.node(host).replica.read().config));
        assert!(sim.active().into_iter().all(|host| text(host) == text(master)), "cluster.yaml differs");

        let applied = sim.node(master).replica.read().config.enrollments.clone();
        for (number, write) in self.writes.drain(..).enumerate() {
            let times = applied.iter().filter(|applied| applied.id == number.to_string()).count();
            let allowed = match write.now_or_never().unwrap() {
                Ok(Ok(_version)) => 1..=1,
                Ok(Err(refusal)) if !refusal.message.contains("may still take effect") => 0..=0,
                Ok(Err(_)) | Err(_) => 0..=1,
            };
            assert!(allowed.contains(&times), "write {number} was applied {times} times, and not {allowed:?}");
        }

        let outside = sim.world.lock();
        outside.notifications.assert_no_violations();
        assert!(
            !self.is_fault_free || outside.notifications.repeats == 0,
            "a message was repeated, though nothing failed"
        );
        for alert in ALERTS {
            assert_eq!(
                outside.notifications.notified(alert, STEADY),
                [""; 0],
                "{alert} heard of a check that was never down"
            );
            for check in FLAPPING.into_iter().chain([JOB, EDGE]) {
                let believes_down =
                    outside.notifications.notified(alert, check).last().is_some_and(|verb| verb == "DOWN");
                let is_held_back =
                    check == "cart" && ["shop", "cart"].iter().all(|check| outside.outages.contains(*check));
                assert!(
                    is_held_back || believes_down == outside.outages.contains(check),
                    "{alert} is left wrong about {check}"
                );
            }
        }
    }
}

#[test]
fn the_promises_hold_under_random_faults() {
    for_each_seed(DEFAULT_SEEDS, |seed| drop(Chaos::run(seed)));
}

#[test]
fn a_seed_repeats_exactly() {
    assert_eq!(Chaos::run(7), Chaos::run(7));
}
