//! Runs the shell commands that are configured for changes of this node's role, one at a time and in order.

use std::{
    collections::{BTreeMap, VecDeque},
    convert::Infallible,
    process::Stdio,
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{process::Command, sync::watch, time::timeout};
use tracing::{info, warn};

use super::{
    settings::{Settings, socket_path},
    warnings::Warnings,
};
use crate::{
    engine::membership::role::{Hook, RoleChange},
    model::{NodeId, Period, text::root_cause},
};

const MAX_QUEUED: usize = 32;

/// A role change, with the facts that its hook is given.
#[derive(Clone)]
pub struct HookEvent {
    pub change: RoleChange,
    /// The leader's node id, or empty if there is none.
    pub leader: String,
    pub term: u64,
}

/// A shared queue of the events whose hooks have not finished. The first one is running.
#[derive(Clone, Default)]
pub struct HookQueue(watch::Sender<VecDeque<HookEvent>>);

impl HookQueue {
    /// Adds an event. A full queue drops its oldest waiting one, because the last hook must see the current role.
    pub fn push(&self, event: HookEvent) {
        self.0.send_modify(|queue| {
            if queue.len() == MAX_QUEUED
                && let Some(skipped) = queue.remove(1)
            {
                warn!(hook = %skipped.change.hook, "too many hooks are waiting; skipping the oldest");
            }
            queue.push_back(event);
        });
    }

    /// Drops every event but the running one and the newest.
    fn skip_to_newest(&self) {
        self.0.send_modify(|queue| {
            if queue.len() > 2 {
                queue.drain(1..queue.len() - 1);
            }
        });
    }

    #[cfg(test)]
    pub fn events(&self) -> Vec<HookEvent> {
        self.0.borrow().iter().cloned().collect()
    }
}

/// The task that runs the hooks of a [`HookQueue`].
pub struct HookRunner {
    node_id: NodeId,
    commands: BTreeMap<Hook, String>,
    timeout: Duration,
    queue: HookQueue,
    warnings: Warnings,
}

impl HookRunner {
    pub fn new(settings: &Settings, queue: HookQueue, warnings: Warnings) -> Self {
        Self {
            node_id: settings.node_id.clone(),
            commands: settings.hooks.clone(),
            timeout: settings.hook_timeout,
            queue,
            warnings,
        }
    }

    pub async fn run(&self) -> Infallible {
        let mut queue = self.queue.0.subscribe();
        loop {
            let Ok(event) = queue.wait_for(|queue| !queue.is_empty()).await.map(|queue| queue[0].clone()) else {
                continue;
            };
            let hook = event.change.hook;
            if let Some(command) = self.commands.get(&hook) {
                info!(%hook, reason = %event.change.reason, "running a hook");
                let failure = self.run_command(command, event).await.err();
                self.warnings.update(hook.word(), failure.map(|failure| format!("the hook on_{hook} {failure}")));
            }
            self.queue.0.send_modify(|queue| drop(queue.pop_front()));
        }
    }

    /// At shutdown, waits for the running hook and the newest one, and skips those in between.
    pub async fn drain(&self) {
        self.queue.skip_to_newest();
        let _ = timeout(self.timeout * 2, self.queue.0.subscribe().wait_for(VecDeque::is_empty)).await;
    }

    async fn run_command(&self, command: &str, event: HookEvent) -> Result<(), String> {
        // qu's own variables are not passed on, because they hold secrets.
        let inherited = std::env::vars_os()
            .filter(|(name, _)| !name.to_string_lossy().starts_with("QUPTIME_") && name != "NOTIFY_SOCKET");
        let mut child = Command::new("/bin/sh")
            .args(["-c", command])
            .stdin(Stdio::null())
            .process_group(0)
            .env_clear()
            .envs(inherited)
            .envs(self.variables(event))
            .env("QUPTIME_SOCKET", socket_path())
            .spawn()
            .map_err(|error| format!("cannot be started: {}", root_cause(&error)))?;

        let mut group = KillOnDrop(child.id().and_then(|id| Pid::from_raw(id.cast_signed())));
        let Ok(exit) = timeout(self.timeout, child.wait()).await else {
            return Err(format!("was killed after {}", Period(self.timeout)));
        };
        group.disarm();
        let status = exit.map_err(|error| format!("has no exit status: {}", root_cause(&error)))?;
        if status.success() { Ok(()) } else { Err(format!("failed, with {status}")) }
    }

    /// The environment variables that describe `event` to its hook.
    fn variables(&self, event: HookEvent) -> [(&'static str, String); 7] {
        [
            ("QUPTIME_EVENT", event.change.hook.to_string()),
            ("QUPTIME_NODE_ID", self.node_id.to_string()),
            ("QUPTIME_OLD_ROLE", event.change.old.to_string()),
            ("QUPTIME_NEW_ROLE", event.change.new.to_string()),
            ("QUPTIME_MASTER", event.leader),
            ("QUPTIME_TERM", event.term.to_string()),
            ("QUPTIME_REASON", event.change.reason),
        ]
    }
}

/// Kills a process group when dropped, so that an abandoned hook leaves no children behind.
struct KillOnDrop(Option<Pid>);

impl KillOnDrop {
    fn disarm(&mut self) {
        self.0 = None;
    }
}

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        if let Some(group) = self.0 {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{engine::membership::role::HookRole, os::clock, server::fixtures::settings};

    fn promotion(term: u64) -> HookEvent {
        let change =
            RoleChange { hook: Hook::Promote, old: HookRole::Backup, new: HookRole::Master, reason: "it won".into() };
        HookEvent { change, leader: "a".into(), term }
    }

    fn runner_with_terms(terms: std::ops::RangeInclusive<u64>) -> HookRunner {
        let queue = HookQueue::default();
        terms.for_each(|term| queue.push(promotion(term)));
        HookRunner::new(&settings(), queue, Warnings::default())
    }

    fn queued_terms(runner: &HookRunner) -> Vec<u64> {
        runner.queue.events().iter().map(|event| event.term).collect()
    }

    #[test]
    fn a_full_queue_keeps_the_running_event_and_the_newest_ones() {
        let expected: Vec<u64> = [1].into_iter().chain(70..=100).collect();
        assert_eq!(queued_terms(&runner_with_terms(1..=100)), expected);
    }

    #[tokio::test(start_paused = true)]
    async fn a_shutdown_waits_for_two_hooks_at_most() {
        let runner = runner_with_terms(1..=5);
        let started = clock::now();
        runner.drain().await;
        assert_eq!(queued_terms(&runner), [1, 5]);
        assert_eq!(clock::now() - started, runner.timeout * 2);
    }

    #[tokio::test(start_paused = true)]
    async fn an_event_without_a_command_is_dropped() {
        let runner = runner_with_terms(1..=2);
        tokio::select! {
            never = runner.run() => match never {},
            () = runner.drain() => assert!(queued_terms(&runner).is_empty()),
        }
    }

    #[test]
    fn a_hook_gets_the_event_in_variables() {
        let variables = runner_with_terms(1..=1).variables(promotion(7));
        assert_eq!(
            variables.map(|(name, value)| format!("{name}={value}")).join(" "),
            "QUPTIME_EVENT=promote QUPTIME_NODE_ID=a QUPTIME_OLD_ROLE=backup QUPTIME_NEW_ROLE=master \
             QUPTIME_MASTER=a QUPTIME_TERM=7 QUPTIME_REASON=it won"
        );
    }
}
