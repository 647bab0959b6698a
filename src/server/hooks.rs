//! Runs the commands that this node's own settings name for a change of its role, one at a time and in order.

use std::{collections::VecDeque, convert::Infallible, process::Stdio};

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{process::Command, sync::watch, time::timeout};
use tracing::{info, warn};

use super::{Daemon, settings::socket_path};
use crate::{
    engine::membership::role::RoleChange,
    model::{Period, text::root_cause},
};

const MAX_QUEUED: usize = 32;

/// The first is the one that is running.
#[derive(Default)]
pub struct Hooks(watch::Sender<VecDeque<Event>>);

#[derive(Clone)]
struct Event {
    shift: RoleChange,
    master: String,
    term: u64,
}

impl Hooks {
    /// A full queue loses its oldest, since the last word must be the true one.
    pub fn push(&self, shift: RoleChange, master: String, term: u64) {
        self.0.send_modify(|queue| {
            if queue.len() == MAX_QUEUED
                && let Some(Event { shift, .. }) = queue.remove(1)
            {
                warn!("the hooks cannot keep up, so one on_{} is skipped", shift.hook);
            }
            queue.push_back(Event { shift, master, term });
        });
    }
}

/// A hook that is given up takes all that it started with it.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        let _ = self.0.map(|group| kill_process_group(group, Signal::KILL));
    }
}

impl Daemon {
    pub(super) async fn run_hooks(&self) -> Infallible {
        let mut queue = self.hooks.0.subscribe();
        loop {
            let Ok(event) = queue.wait_for(|queue| !queue.is_empty()).await.map(|queue| queue[0].clone()) else {
                continue;
            };
            let hook = event.shift.hook;
            if let Some(command) = self.settings.hooks.get(&hook) {
                info!("running on_{hook}: {}", event.shift.reason);
                self.notice(
                    hook.word(),
                    self.run_hook(command, event).await.err().map(|why| format!("the hook on_{hook} {why}")),
                );
            }
            self.hooks.0.send_modify(|queue| drop(queue.pop_front()));
        }
    }

    /// At a stop, the one that is running and the last one each get their time.
    pub(super) async fn finish_hooks(&self) {
        self.hooks.0.send_if_modified(|queue| queue.len() > 2 && queue.drain(1..queue.len() - 1).count() > 0);
        let _ = timeout(self.settings.hook_timeout * 2, self.hooks.0.subscribe().wait_for(VecDeque::is_empty)).await;
    }

    async fn run_hook(&self, command: &str, Event { shift, master, term }: Event) -> Result<(), String> {
        // qu's own variables hold secrets.
        let inherited = std::env::vars_os()
            .filter(|(name, _)| !name.to_string_lossy().starts_with("QUPTIME_") && name != "NOTIFY_SOCKET");
        let told = [
            ("EVENT", shift.hook.to_string()),
            ("NODE_ID", self.settings.node_id.to_string()),
            ("OLD_ROLE", shift.old.to_string()),
            ("NEW_ROLE", shift.new.to_string()),
            ("MASTER", master),
            ("TERM", term.to_string()),
            ("REASON", shift.reason),
        ];
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", command]).stdin(Stdio::null()).process_group(0).env_clear().envs(inherited);
        shell.envs(told.map(|(name, value)| (format!("QUPTIME_{name}"), value))).env("QUPTIME_SOCKET", socket_path());
        let mut child = shell.spawn().map_err(|why| format!("cannot be started: {}", root_cause(&why)))?;
        let mut group = Group(child.id().and_then(|id| Pid::from_raw(id.cast_signed())));
        let ended = timeout(self.settings.hook_timeout, child.wait()).await;
        let ended = ended.map_err(|_| format!("was killed after {}", Period(self.settings.hook_timeout)))?;
        group.0 = None;
        match ended.map_err(|why| format!("was lost: {}", root_cause(&why)))? {
            status if status.success() => Ok(()),
            status => Err(format!("failed, with {status}")),
        }
    }
}
