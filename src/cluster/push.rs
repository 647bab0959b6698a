//! Accepts a job's push for a push check, on any node.

use std::{collections::HashMap, time::Duration};

use jiff::Timestamp;
use parking_lot::Mutex;

use super::{context::Context, writes::Writer};
use crate::{
    engine::state::{Command, Config, Refusal, State},
    model::{CheckKind, ItemKey, Outcome, sha256_digest},
};

/// The time within which a repeated push is dropped, so that a job in a loop cannot flood the log.
const MIN_PUSH_SPACING: Duration = Duration::from_secs(1);

/// Finds the checks of a push token, and commits the push.
#[derive(Default)]
pub struct PushReceiver {
    tokens: Mutex<TokenIndex>,
}

impl PushReceiver {
    /// Records a push. On success it is on the disks of a majority. `is_ready` says whether the replica is complete.
    pub async fn record(&self, writer: &Writer, token: &str, outcome: Outcome, is_ready: bool) -> Result<(), Refusal> {
        let context: &Context = &writer.context;
        let now = context.cluster_time();
        let checks = {
            let state = context.replica.read();
            let mut checks = self.tokens.lock().lookup(&state.config, token);
            if checks.is_empty() && is_ready && context.leader().is_some() {
                return Err(Refusal::invalid("no push check has this token"));
            } else if checks.is_empty() {
                return Err(Refusal::unavailable("this node cannot tell whether the token is known; try another node"));
            }
            checks.retain(|key| !is_redundant(&state, *key, &outcome, now));
            checks
        };
        if !checks.is_empty() {
            writer.submit(Command::Push { checks, outcome }).await?;
        }
        Ok(())
    }
}

/// The push checks by the digest of their token. With digests, the time that a lookup takes reveals no token.
#[derive(Default)]
struct TokenIndex {
    config_version: u64,
    checks: HashMap<String, Vec<ItemKey>>,
}

impl TokenIndex {
    fn lookup(&mut self, config: &Config, token: &str) -> Vec<ItemKey> {
        if config.checks_changed_since(self.config_version) {
            self.checks.clear();
            for (key, check) in config.checks.iter().filter(|(_, check)| check.kind() == CheckKind::Push) {
                self.checks.entry(sha256_digest(check.push_token().expose().as_bytes())).or_default().push(key);
            }
        }
        self.config_version = config.version;
        self.checks.get(&sha256_digest(token.as_bytes())).cloned().unwrap_or_default()
    }
}

/// Whether a push would change nothing: the check is disabled, or has just had the same result.
fn is_redundant(state: &State, key: ItemKey, outcome: &Outcome, now: Timestamp) -> bool {
    let (Some(last_push), Some(check)) = (state.last_pushes.get(&key), state.config.checks.get(key)) else {
        return true;
    };
    let spacing = MIN_PUSH_SPACING.min(check.item.interval.0 / 10);
    let is_recent = Duration::try_from(now.duration_since(*last_push)).is_ok_and(|elapsed| elapsed < spacing);
    is_recent && state.verdicts.get(&key).is_some_and(|verdict| verdict.health == outcome.health())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::fixtures::{WALL_CLOCK, apply, check_key, mutate, push_check, state},
        engine::state::Mutation,
    };

    #[test]
    fn the_index_follows_the_configuration() {
        let token = "a-token-of-enough-characters";
        let mut state = state([Mutation::AddCheck(push_check("backup", token).into())]);
        let mut index = TokenIndex::default();
        assert_eq!(index.lookup(&state.config, token), [check_key(&state, "backup")]);
        assert_eq!(index.lookup(&state.config, "another"), []);
        mutate(&mut state, Mutation::RemoveCheck("backup".into()));
        assert_eq!(index.lookup(&state.config, token), []);
    }

    #[test]
    fn only_an_immediate_repeat_is_dropped() {
        let mut state = state([Mutation::AddCheck(push_check("backup", "a-token-of-enough-characters").into())]);
        let key = check_key(&state, "backup");
        apply(&mut state, Command::Push { checks: vec![key], outcome: Outcome::Pass });
        assert!(is_redundant(&state, key, &Outcome::Pass, WALL_CLOCK));
        assert!(!is_redundant(&state, key, &Outcome::fail("exit status 1"), WALL_CLOCK));
        assert!(!is_redundant(&state, key, &Outcome::Pass, WALL_CLOCK + MIN_PUSH_SPACING));
    }
}
