//! Accepts a job's report for a push check, on any node.

use std::{collections::HashMap, time::Duration};

use jiff::Timestamp;
use parking_lot::Mutex;

use super::{context::Context, writes::Writer};
use crate::{
    engine::state::{Command, Config, Refusal, State},
    model::{CheckKind, FeatureLevel, ItemKey, JobAddress, JobReport, sha256_digest},
};

/// The time within which a repeated push is dropped, so that a job in a loop cannot flood the log.
const MIN_PUSH_SPACING: Duration = Duration::from_secs(1);

/// Finds the checks of a push token, and commits the push.
#[derive(Default)]
pub struct PushReceiver {
    tokens: Mutex<TokenIndex>,
}

impl PushReceiver {
    /// Records a report. On success it is on the disks of a majority. `is_ready` says whether the replica is complete.
    pub async fn record(
        &self,
        writer: &Writer,
        address: JobAddress<'_>,
        report: JobReport,
        is_ready: bool,
    ) -> Result<(), Refusal> {
        let context: &Context = &writer.context;
        let now = context.cluster_time();
        let command = {
            let state = context.replica.read();
            let with_token = self.tokens.lock().lookup(&state.config, address.token);
            let mut checks = select_by_slug(&state.config, with_token, address)?;
            if checks.is_empty() && is_ready && context.leader().is_some() {
                return Err(Refusal::invalid("no push check has this token"));
            } else if checks.is_empty() {
                return Err(Refusal::unavailable("this node cannot tell whether the token is known; try another node"));
            }
            checks.retain(|key| state.last_pushes.contains_key(key));
            // From level 2 the leader drops repeats. This replica may still lack the start of the run that a report
            // ends.
            if state.level < FeatureLevel::V2 {
                checks.retain(|key| !is_redundant(&state, *key, &report, now));
            }
            command_for(checks, report, state.level)
        };
        if let Some(command) = command {
            writer.submit(command).await?;
        }
        Ok(())
    }
}

/// The checks that `address` names, among those that have its token. A slug must name only one.
fn select_by_slug(config: &Config, mut checks: Vec<ItemKey>, address: JobAddress<'_>) -> Result<Vec<ItemKey>, Refusal> {
    let distance = |key: &ItemKey| address.distance_to(&config.checks.get(*key)?.item);
    let Some(closest) = checks.iter().filter_map(distance).min() else { return Ok(Vec::new()) };
    checks.retain(|key| distance(key) == Some(closest));
    if address.slug.is_some() && checks.len() > 1 {
        return Err(Refusal::conflict("several push checks have this token and slug"));
    }
    Ok(checks)
}

/// The command for a report, if there is anything to record.
///
/// Level 1 stores only results. The rest is dropped, because a job must neither fail over it nor raise the level.
fn command_for(checks: Vec<ItemKey>, report: JobReport, level: FeatureLevel) -> Option<Command> {
    match report {
        _ if checks.is_empty() => None,
        report if level >= FeatureLevel::V2 => Some(Command::ReportJob { checks, report }),
        JobReport::End { outcome, .. } => Some(Command::Push { checks, outcome }),
        JobReport::Start { .. } | JobReport::Log(_) => None,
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

/// Whether a report would change nothing: the check is disabled, or has just had the same report.
pub(super) fn is_redundant(state: &State, key: ItemKey, report: &JobReport, now: Timestamp) -> bool {
    let (Some(last_push), Some(check)) = (state.last_pushes.get(&key), state.config.checks.get(key)) else {
        return true;
    };
    let spacing = MIN_PUSH_SPACING.min(check.item.interval.0 / 10);
    let is_recent = |time: Timestamp| Duration::try_from(now.duration_since(time)).is_ok_and(|age| age < spacing);
    let job = state.jobs.get(&key);
    match report {
        JobReport::Start { run } => job.and_then(|job| job.start_of(run)).is_some_and(is_recent),
        JobReport::Log(text) => {
            job.and_then(|job| job.last_log.as_ref()).is_some_and(|log| log.text == *text && is_recent(log.at))
        }
        JobReport::End { .. } if job.is_some_and(|job| job.running_since().is_some()) => false,
        JobReport::End { duration_ms: Some(_), .. }
            if state.level >= FeatureLevel::V2
                && job.and_then(|job| job.last_run).is_none_or(|run| !is_recent(run.ended)) =>
        {
            false
        }
        JobReport::End { outcome, .. } => {
            is_recent(*last_push) && state.verdicts.get(&key).is_some_and(|verdict| verdict.health == outcome.health())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::fixtures::{WALL_CLOCK, apply, check_key, mutate, push_check, state},
        engine::state::Mutation,
        model::Outcome,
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
        assert!(is_redundant(&state, key, &Outcome::Pass.into(), WALL_CLOCK));
        assert!(!is_redundant(&state, key, &Outcome::fail("exit status 1").into(), WALL_CLOCK));
        assert!(!is_redundant(&state, key, &Outcome::Pass.into(), WALL_CLOCK + MIN_PUSH_SPACING));

        let start = JobReport::Start { run: None };
        assert!(!is_redundant(&state, key, &start, WALL_CLOCK));
        apply(&mut state, Command::ReportJob { checks: vec![key], report: start.clone() });
        assert!(is_redundant(&state, key, &start, WALL_CLOCK));
        assert!(!is_redundant(&state, key, &Outcome::Pass.into(), WALL_CLOCK));
    }

    #[test]
    fn a_slug_selects_the_closest_of_the_checks_that_share_a_token() {
        let token = "a-token-of-enough-characters";
        let named = ["api", "core/api", "core/DB backup", "a/twin", "b/twin"].map(|name| push_check(name, token));
        let checks = named.into_iter().chain([push_check("renamed", token).with("push_slug", "old")]);
        let state = state(checks.map(|check| Mutation::AddCheck(check.into())));
        let select = |slug| {
            let with_token = TokenIndex::default().lookup(&state.config, token);
            let keys = select_by_slug(&state.config, with_token, JobAddress { token, slug }).ok()?;
            Some(Vec::from_iter(keys.iter().map(|key| state.config.checks.get(*key).unwrap().item.name.as_str())))
        };
        for (slug, name) in
            [("_api", "api"), ("core_api", "core/api"), ("db-backup", "core/DB backup"), ("old", "renamed")]
        {
            assert_eq!(select(Some(slug)), Some(vec![name]));
        }
        assert_eq!(select(Some("renamed")), Some(Vec::new()));
        assert_eq!(select(Some("twin")), None);
        assert!(!select(None).unwrap().contains(&"renamed"));
    }

    #[test]
    fn level_1_gets_only_results() {
        let command = |report| command_for(vec![ItemKey(1)], report, FeatureLevel::V1);
        assert_eq!(command(JobReport::Start { run: None }), None);
        assert_eq!(command(JobReport::Log("text".into())), None);
        let end = JobReport::End { run: Some("1".into()), outcome: Outcome::Pass, duration_ms: Some(5) };
        assert_eq!(command(end), Some(Command::Push { checks: vec![ItemKey(1)], outcome: Outcome::Pass }));
    }
}
