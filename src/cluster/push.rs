//! Taking a job's beat for a push check, on any node.

use std::{collections::HashMap, time::Duration};

use super::Node;
use crate::{
    engine::state::{Command, Refusal},
    model::{CheckKind, ItemKey, Outcome, sha256_digest},
};

/// A beat that repeats one this recent adds nothing, so a job in a loop cannot flood the log.
const LEAST_SPACING: Duration = Duration::from_secs(1);

/// The push checks by the digest of their token, which gives nothing away by the time that a lookup takes.
#[derive(Default)]
pub struct Tokens {
    version: u64,
    checks: HashMap<String, Vec<ItemKey>>,
}

impl Node {
    /// When this succeeds, the beat is on a majority's disks.
    pub async fn record_push(&self, token: &str, outcome: Outcome) -> Result<(), Refusal> {
        let Some(mut checks) = self.holders_of(token) else {
            return Err(match self.is_ready() && self.leader().is_some() {
                true => Refusal::invalid("no push check has this token"),
                false => Refusal::unavailable("this node cannot tell whether the token is known; try another"),
            });
        };
        checks.retain(|key| !self.has_just_heard(*key, &outcome));
        if checks.is_empty() { Ok(()) } else { self.submit(Command::Push { checks, outcome }).await.map(drop) }
    }

    fn holders_of(&self, token: &str) -> Option<Vec<ItemKey>> {
        let (mut tokens, state) = (self.tokens.lock(), self.replica.read());
        if state.config.checks_changed_since(std::mem::replace(&mut tokens.version, state.config.version)) {
            tokens.checks.clear();
            for (key, check) in state.config.checks.iter().filter(|(_, check)| check.kind() == CheckKind::Push) {
                tokens.checks.entry(sha256_digest(check.push_token().expose().as_bytes())).or_default().push(key);
            }
        }
        tokens.checks.get(&sha256_digest(token.as_bytes())).cloned()
    }

    /// A check that is disabled needs no beat at all.
    fn has_just_heard(&self, key: ItemKey, outcome: &Outcome) -> bool {
        let (wall, state) = (self.cluster_time(), self.replica.read());
        let Some((last, check)) = state.last_pushes.get(&key).zip(state.config.checks.get(key)) else { return true };
        let spacing = LEAST_SPACING.min(check.item.interval.0 / 10);
        Duration::try_from(wall.duration_since(*last)).is_ok_and(|silence| silence < spacing)
            && state.verdicts.get(&key).is_some_and(|verdict| verdict.health == outcome.health())
    }
}
