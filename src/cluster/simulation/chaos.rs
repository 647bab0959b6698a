//! Injects random faults, heals them, and then checks the guarantees.

use std::time::Duration;

use futures_util::FutureExt;
use jiff::{SignedDuration, Timestamp};
use tokio::task::JoinHandle;

use super::{Sim, disks::HUNG, millis, notification_log::SUBJECT, reporters::EDGE, seconds, seeds::for_each_seed};
use crate::{
    engine::{
        outbox::FailureKind,
        state::{ApplyResult, Diff, Mutation},
    },
    fixtures::{alert, check, node},
    model::{Alert, Check, Enrollment, FeatureLevel, Health, Period, Release, Silence, yaml},
    server::config_file::ConfigDocument,
};

const DEFAULT_SEEDS: &str = "0..200";
const FAULT_PERIOD: Duration = Duration::from_secs(40);
/// `pager` has a delay for outages and for recoveries.
const ALERTS: [&str; 2] = ["chat", "pager"];
/// The checks that go down and up at random. `cart` depends on `shop`.
const FLAPPING: [&str; 3] = ["shop", "bank", "cart"];
const DELAY: Period = Period::seconds(2);
/// A check that is never down, though each node's probe of it fails now and then.
const STEADY: &str = "steady";

/// A push check.
const JOB: &str = "job";

/// One run of the random test.
struct Chaos {
    sim: Sim,
    /// Whether only planned changes happen. Then no notification may be repeated.
    is_fault_free: bool,
    writes: Vec<JoinHandle<ApplyResult>>,
    stopping: Vec<(usize, JoinHandle<()>)>,
    change: Option<MemberChange>,
    last_blip: Duration,
}

/// A join or a removal in progress. There is one at a time, so that the cluster never loses its majority for good.
struct MemberChange {
    host: usize,
    is_join: bool,
    attempt: Option<(usize, JoinHandle<ApplyResult>)>,
}

impl Sim {
    /// Adds these checks, with an interval of one second, and these default alerts.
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
            let (target, second) = (format!("http://shop.test/{name}"), Period::seconds(1));
            let check = Check { depends_on, target, interval: second, timeout: second, ..check(name) };
            self.write(0, Mutation::AddCheck(check.into())).unwrap();
        }
    }

    /// Starts or ends the outage of a check, and says which.
    fn toggle_outage(&self, check: &str) -> String {
        let outages = &mut self.world.lock().outages;
        if outages.remove(check) {
            return format!("{check} is up");
        }
        outages.insert(check.into());
        format!("{check} is down")
    }

    pub(super) fn health(&self, host: usize, check: &str) -> Option<Health> {
        let state = self.node(host).replica.read();
        Some(state.verdicts.get(&state.config.checks.key_by_name(check)?)?.health)
    }
}

/// A write that leaves two records if it is applied twice. Adding a check twice would leave one.
fn numbered_write(number: usize) -> Mutation {
    Mutation::CreateEnrollment(Enrollment {
        id: number.to_string(),
        name: String::new(),
        secret_hash: Default::default(),
        auto_approve: false,
        created_by: node("n0"),
        created_at: Timestamp::UNIX_EPOCH,
        expires_at: Timestamp::MAX,
        pending_join: None,
    })
}

impl Chaos {
    fn run(seed: u64) -> Vec<String> {
        // One cluster in four starts at feature level 1, and is upgraded as its nodes restart.
        let release = if seed % 4 == 1 { Release::default() } else { Release::current() };
        let mut sim = Sim::of_release(release, seed, [3, 5, 3][(seed % 3) as usize], seconds(8));
        sim.monitor(&[FLAPPING[0], FLAPPING[1], FLAPPING[2], STEADY], &ALERTS);
        // A schedule needs level 2, and takes a minute to be missed, so few runs have one.
        if seed % 8 == 2 {
            sim.add_scheduled_job(JOB);
        } else {
            sim.add_job(JOB, seconds(5));
        }
        sim.add_probe_node();
        // One in four shares its checks, among the voters and up to two workers.
        if seed % 4 == 3 {
            let diff = Diff { probers: Some(1 + (seed / 4 % 2) as u8), ..Diff::default() };
            let base_version = sim.node(0).replica.read().config.version;
            sim.write(0, Mutation::ReplaceConfig { base_version, diff }).unwrap();
            for _ in 0..seed / 8 % 3 {
                sim.add_worker("cluster");
            }
        }
        let mut chaos = Self {
            sim,
            is_fault_free: seed.is_multiple_of(5),
            writes: Vec::new(),
            stopping: Vec::new(),
            change: None,
            last_blip: Duration::ZERO,
        };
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
        // Half of all faults hit the leader.
        let victim = sim.leader().filter(|_| sim.rng.below(2) == 0).unwrap_or(anyone);
        let event = match (sim.rng.below(200), sim.rng.pick(&active)) {
            (0..50, Some(host)) if self.writes.len() < 200 => {
                let mutation = numbered_write(self.writes.len());
                return self.writes.push(sim.spawn(host, async |node| node.mutate(mutation, None).await));
            }
            (50..58, _) => {
                let check = FLAPPING[sim.rng.below(3) as usize];
                sim.toggle_outage(check)
            }
            (102..104, _) => {
                let check = [JOB, EDGE][sim.rng.below(2) as usize];
                sim.toggle_outage(check)
            }
            (58, _) if sim.now - self.last_blip > seconds(15) => {
                self.last_blip = sim.now;
                sim.world.lock().blips.extend(active.iter().map(|host| (*host, STEADY.into())));
                "one probe fails on each node".into()
            }
            (59..61, Some(host)) => {
                sim.spawn(host, async |node| node.step_down(None).await);
                "the leader is asked to step down".into()
            }
            (61..63, _)
                if active.contains(&victim)
                    && self.stopping.is_empty()
                    && (!self.is_fault_free || active.len() == members) =>
            {
                self.stopping.push((victim, self.sim.spawn(victim, async |node| node.prepare_to_stop().await)));
                format!("n{victim} is asked to stop")
            }
            (63..65, _) if self.change.is_none() && sim.members_are_settled() => self.change_members(victim),
            (65..77, _) => {
                sim.change_release(anyone);
                return sim.start(anyone);
            }
            (77..81, _) => {
                self.clear_faults();
                "the network, the channels and the disks are healed".into()
            }
            (97..99, Some(host)) => {
                let check = FLAPPING[sim.rng.below(3) as usize];
                let length = millis(sim.rng.below(8000));
                let id = format!("silence-{check}");
                let ends = Some(sim.world.lock().notifications.wall + length);
                let silence = Silence { name: id.clone(), id, checks: vec![check.into()], ends, ..Silence::default() };
                sim.spawn(host, async |node| node.mutate(Mutation::AddSilence(silence.into()), None).await);
                format!("{check} is silenced for {length:?}")
            }
            (190..196, Some(host)) => sim.acknowledge_at_random(host),
            (fault @ 81..97, _) if !self.is_fault_free => self.inject_fault(fault - 81, victim, anyone),
            (99..102, _) if !self.is_fault_free => self.slow_down_disks(victim),
            _ => return,
        };
        self.sim.log_event(event);
    }

    fn inject_fault(&mut self, fault: u64, victim: usize, other: usize) -> String {
        let sim = &mut self.sim;
        let everyone = 0..sim.hosts.len();
        let length = millis(200 + sim.rng.below(6000));
        let network = sim.network.clone();
        let world = sim.world.clone();
        match fault {
            0 | 1 => sim.crash(victim),
            2 | 3 => sim.pause(victim, length),
            4 | 5 => everyone.for_each(|host| network.lock().separate(victim, host)),
            6 => network.lock().separate(victim, other),
            7 => everyone.filter(|host| ![victim, other].contains(host)).for_each(|host| {
                network.lock().separate(victim, host);
                network.lock().separate(other, host);
            }),
            8 => network.lock().cut.extend(everyone.map(|host| (host, victim))),
            9 => network.lock().cut.extend(everyone.map(|host| (victim, host))),
            10 => drop(network.lock().firewalled.insert((other, victim))),
            11 => {
                let network = &mut *network.lock();
                network.jitter = length / 8;
                network.loss_percent = sim.rng.below(20);
            }
            12 => world.lock().skews.extend([(victim, SignedDuration::from_hours(sim.rng.below(200) as i64 - 100))]),
            13 => drop(world.lock().cut_off_from_channels.insert(victim)),
            14 => world.lock().send_failures = vec![FailureKind::Temporary, FailureKind::Throttled(length)],
            _ => drop(world.lock().full_disks.insert(victim)),
        }
        let names = [
            "crash",
            "crash",
            "pause",
            "pause",
            "isolation",
            "isolation",
            "cut link",
            "split",
            "no incoming packets",
            "no outgoing packets",
        ];
        let more = ["firewall", "bad network", "clock jump", "unreachable channels", "refusing channels", "full disk"];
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
        self.sim.leader().map_or(0, |leader| self.sim.node(leader).members().peers.len())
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

    /// Finishes shutdowns and retries the change of members, as the server or a user would.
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
        let world = &mut *self.sim.world.lock();
        world.cut_off_from_channels.clear();
        world.send_failures.clear();
        world.full_disks.clear();
    }

    fn heal(&mut self) {
        self.clear_faults();
        self.sim.log_event("everything is healed".into());
        // The cluster must stay settled for a while, since a verdict may be about to change.
        let start = self.sim.now;
        let mut quiet_since = start;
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

    /// Does what the server's rediscovery does for a node that was down while its peers were replaced.
    fn share_member_lists(&self) {
        let nodes = || self.sim.hosts.iter().filter_map(|host| Some(&host.process.as_ref()?.node));
        let has_no_leader = |host: &usize| self.sim.inspect(*host, |node| node.leader().is_none());
        let running = (0..self.sim.hosts.len()).filter(|host| self.sim.hosts[*host].process.is_some());
        for node in running.filter(has_no_leader).map(|host| self.sim.node(host)) {
            nodes()
                .map(|caller| caller.members())
                .filter(|its| its.is_member(node.raft_id))
                .for_each(|its| node.learn_members(&its));
        }
    }

    /// Removes the silences that have ended. A leader whose clock is behind would keep them active for hours.
    fn remove_ended_silences(&mut self) {
        let Some(leader) = self.sim.leader() else { return };
        let silences = self.sim.node(leader).replica.read().config.silences.items();
        for silence in silences.iter().filter(|silence| silence.has_ended(self.sim.world.lock().notifications.wall)) {
            let removal = Mutation::RemoveSilence(silence.name.clone());
            self.sim.spawn(leader, async |node| node.mutate(removal, None).await);
        }
    }

    /// What the cluster has still to do after healing, if anything.
    fn why_unsettled(&self) -> Option<String> {
        let sim = &self.sim;
        let Some(leader) = sim.leader() else { return Some("there is no leader".into()) };
        if self.change.is_some()
            || !self.stopping.is_empty()
            || !sim.members_are_settled()
            || sim.active().len() != self.members()
        {
            return Some(format!(
                "the members are changing: {:?}",
                sim.inspect(leader, |node| node.context.consensus.status())
            ));
        }
        if sim.node(leader).level() < FeatureLevel::LATEST {
            return Some("the feature level has not risen".into());
        }
        let truth = |check: &str| if sim.world.lock().outages.contains(check) { Health::Down } else { Health::Up };
        if let Some(check) =
            FLAPPING.iter().chain(&[JOB, EDGE]).find(|check| sim.health(leader, check) != Some(truth(check)))
        {
            return Some(format!("the verdict on {check} is wrong"));
        }
        let state = sim.node(leader).replica.read().clone();
        if let Some(host) = sim.active().into_iter().find(|host| *sim.node(*host).replica.read() != state) {
            return Some(format!("n{host} has another state"));
        }
        if !state.config.silences.is_empty() || !state.inhibitions.is_empty() {
            return Some("notifications are suppressed".into());
        }
        if state.incidents.open().any(|incident| incident.acknowledged.is_some()) {
            return Some("an acknowledgement has not expired".into());
        }
        if state.outbox.alerts_with_pending().next().is_some() {
            return Some("notifications are pending".into());
        }
        if self.writes.iter().any(|write| !write.is_finished()) {
            return Some("a write has no result".into());
        }
        None
    }

    fn assert_guarantees(&mut self) {
        let sim = &self.sim;
        let leader = sim.leader().unwrap();
        let text = |host: usize| yaml::render_go_style(&ConfigDocument::of(&sim.node(host).replica.read().config));
        assert!(sim.active().into_iter().all(|host| text(host) == text(leader)), "cluster.yaml differs");

        let applied = sim.node(leader).replica.read().config.enrollments.clone();
        for (number, write) in self.writes.drain(..).enumerate() {
            let times = applied.iter().filter(|applied| applied.id == number.to_string()).count();
            let allowed = match write.now_or_never().unwrap() {
                Ok(Ok(_version)) => 1..=1,
                Ok(Err(refusal)) if !refusal.message.contains("may still take effect") => 0..=0,
                Ok(Err(_)) | Err(_) => 0..=1,
            };
            assert!(allowed.contains(&times), "write {number} was applied {times} times, and not {allowed:?}");
        }

        let world = sim.world.lock();
        world.notifications.assert_no_violations();
        assert!(
            !self.is_fault_free || world.notifications.repeats == 0,
            "a message was repeated, though nothing failed"
        );
        for alert in ALERTS {
            assert_eq!(
                world.notifications.notified(alert, STEADY),
                [""; 0],
                "{alert} was notified of a check that was never down"
            );
            for check in FLAPPING.into_iter().chain([JOB, EDGE]) {
                let believes_down =
                    world.notifications.notified(alert, check).last().is_some_and(|verb| verb == "DOWN");
                let is_held_back =
                    check == "cart" && ["shop", "cart"].iter().all(|check| world.outages.contains(*check));
                assert!(
                    is_held_back || believes_down == world.outages.contains(check),
                    "{alert} has the wrong last notification for {check}"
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
#[cfg_attr(not(tokio_unstable), ignore = "tokio can be seeded only with --cfg tokio_unstable")]
fn a_seed_repeats_exactly() {
    assert_eq!(Chaos::run(7), Chaos::run(7));
}
