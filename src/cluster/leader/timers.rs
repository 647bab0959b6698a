//! Commits what follows from the passing of time: delays and reminders, silences, and gaps in monitoring.

use std::convert::Infallible;

use jiff::Timestamp;
use tokio::time::{sleep, timeout};

use super::{Leader, dependency_probes::InhibitionRounds};
use crate::{
    cluster::{
        SLOW_TICK, TICK,
        context::{COMMIT_TIMEOUT, Context},
        view::ClusterView,
    },
    engine::{
        jobs::deadlines::scheduled_extensions,
        membership::{
            clocks::{JumpDetector, MAX_SKEW},
            monitoring_gaps::GapTracker,
        },
        state::{Command, Proposal, State},
    },
    model::{FeatureLevel, WindowCache},
    os::clock,
};

/// The task that proposes a command whenever time has made one due. `apply` itself never reads a clock.
pub struct LeaderTimers {
    cluster_clock: JumpDetector,
    /// The time on the last log entry, as of the previous pass.
    last_entry_time: Timestamp,
    windows: WindowCache,
    /// The configuration's version and the second of uptime at which the silences were last evaluated.
    silences_checked_at: Option<(u64, u64)>,
    inhibitions: InhibitionRounds,
    /// The tick at which the inhibitions were last evaluated.
    inhibitions_checked_at: Option<u128>,
}

impl LeaderTimers {
    pub fn new(context: &Context) -> Self {
        Self {
            cluster_clock: JumpDetector::default(),
            last_entry_time: context.replica.read().timers.wall_clock(),
            windows: WindowCache::default(),
            silences_checked_at: None,
            inhibitions: InhibitionRounds::default(),
            inhibitions_checked_at: None,
        }
    }

    pub async fn run(mut self, context: &Context, leader: &Leader) -> Infallible {
        let mut changes = context.replica.subscribe();
        loop {
            self.check_clock(context).await;
            if context.leader_term().is_some() {
                for command in self.due_commands(context, leader) {
                    if context.propose(command).await.is_err() {
                        sleep(TICK).await;
                    }
                }
            }
            let period = if self.inhibitions.is_waiting() { TICK } else { SLOW_TICK };
            let _ = timeout(context.ticker.until_next(period), changes.changed()).await;
        }
    }

    /// Records it in the log if the cluster's time has been set back.
    async fn check_clock(&mut self, context: &Context) {
        let time = context.cluster_time();
        let entry_time = context.replica.read().timers.wall_clock();
        // An entry since the last pass may carry the new time already, and must not be followed by the old time.
        let is_log_idle = entry_time == self.last_entry_time;
        self.last_entry_time = entry_time;
        if let Some(jump) = self.cluster_clock.observe(time, clock::now())
            && is_log_idle
        {
            record_clock_set_back(context, time - jump).await;
        }
    }

    fn due_commands(&mut self, context: &Context, leader: &Leader) -> Vec<Command> {
        let view = context.view();
        let time = view.cluster_time();
        let mut commands = Vec::new();
        let state = context.replica.read();

        // This runs after every entry, but silences change only with the configuration or the time.
        let moment = Some((state.config.version, view.uptime.as_secs()));
        if self.silences_checked_at != moment {
            self.silences_checked_at = moment;
            commands.extend(silence_change(&state, time, &mut self.windows));
        }
        let gap = context.own.gaps.read(|gaps| unrecorded_gap(&view, gaps, &state));
        if let Some(Command::MonitoringGap(span)) = &gap {
            // Applying the gap extends only the deadlines of jobs with an interval. Scheduled jobs need their own
            // commands.
            commands.extend(scheduled_extensions(&state, *span));
        }
        commands.extend(gap);
        let are_timers_due = state.timers.needs_review(time);

        // One dependency that is down may inhibit thousands of checks, so they are looked at once a tick at most.
        let tick = Some(view.uptime.as_millis() / TICK.as_millis());
        let is_new_tick = self.inhibitions_checked_at != tick;
        self.inhibitions_checked_at = tick;
        if is_new_tick || !self.inhibitions.is_waiting() {
            let inhibitions = self.inhibitions.pending(&state);
            drop(state);
            if !inhibitions.is_empty() {
                let mut evaluation = leader.evaluation(context);
                for key in self.inhibitions.newly_awaited(&inhibitions) {
                    evaluation.activate(&context.replica.read(), key, view.now, time);
                }
                let progress = self.inhibitions.advance(inhibitions, &mut evaluation.evaluator, view.now);
                if progress.has_requested_rounds {
                    leader.has_results.notify_one();
                }
                if !progress.released.is_empty() {
                    commands.push(Command::ReleaseInhibitions(progress.released));
                }
            }
        }
        if are_timers_due {
            commands.push(Command::FireTimers);
        }
        commands
    }
}

/// Commits one entry with the time before the clock was set back, and one with the time after.
///
/// From these `apply` can compute the size of the jump, even if the log was idle.
pub async fn record_clock_set_back(context: &Context, old_reading: Timestamp) {
    if old_reading.duration_since(context.cluster_time()) > MAX_SKEW && context.level() >= FeatureLevel::V2 {
        for at in [old_reading, context.cluster_time()] {
            let _ = context.consensus.propose(Proposal { at, command: Command::FireTimers }, COMMIT_TIMEOUT).await;
        }
    }
}

/// The command that updates the set of active silences, if one has begun or ended.
pub fn silence_change(state: &State, time: Timestamp, windows: &mut WindowCache) -> Option<Command> {
    let active = state.silences_active_at(time, windows);
    if active == state.active_silences { None } else { Some(Command::SetActiveSilences(active)) }
}

/// The command that records a time in which no live voter saw a leader, if the history lacks it.
fn unrecorded_gap(view: &ClusterView, gaps: &GapTracker, state: &State) -> Option<Command> {
    if gaps.latest_gap.is_none() || !view.has_quorum() {
        return None;
    }
    let gap = gaps.shared_gap(view.candidates().into_iter().map(|voter| voter.heartbeat.gap))?;
    if gap.to > view.cluster_time().as_millisecond() || state.history.contains_gap(gap) {
        return None;
    }
    Some(Command::MonitoringGap(gap))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{
        cluster::fixtures::{B, C, WALL_CLOCK, state, view},
        engine::state::Mutation,
        model::Silence,
    };

    const MINUTE: Duration = Duration::from_secs(60);

    #[test]
    fn a_silence_is_activated_when_it_starts() {
        let silence = Silence {
            id: "deploy".into(),
            name: "deploy".into(),
            all: true,
            starts: Some(WALL_CLOCK + MINUTE),
            ends: Some(WALL_CLOCK + MINUTE * 2),
            ..Silence::default()
        };
        let state = state([Mutation::AddSilence(silence.into())]);
        let change_at = |time| silence_change(&state, time, &mut WindowCache::default());
        assert_eq!(change_at(WALL_CLOCK), None);
        assert!(
            matches!(change_at(WALL_CLOCK + MINUTE), Some(Command::SetActiveSilences(active)) if active.len() == 1)
        );
    }

    #[test]
    fn a_gap_is_recorded_only_if_every_live_voter_had_it() {
        let mut gaps = GapTracker::new(Some(WALL_CLOCK - MINUTE));
        gaps.record_leader_seen(WALL_CLOCK);
        let view = view().with_heartbeat(B, |heartbeat| heartbeat.gap = gaps.latest_gap);
        assert_eq!(unrecorded_gap(&view, &gaps, &state([])), None);
        let view = view.with_down(C);
        assert_eq!(unrecorded_gap(&view, &gaps, &state([])), gaps.latest_gap.map(Command::MonitoringGap));
    }
}
