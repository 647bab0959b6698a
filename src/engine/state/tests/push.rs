//! Which push deadlines are extended after the cluster has been unable to accept pushes.

use super::*;
use crate::{engine::history::Span, model::Outcome};

const DAY: i64 = 86_400;

/// A daily job with a minute's grace, which last pushed at second 0.
fn daily_job() -> Cluster {
    let mut cluster = Cluster::with(&[], &["chat"]);
    cluster.put_check(check("job").with("type", "push").with("interval", "24h"));
    cluster.apply(Command::Push { checks: vec![ItemKey(1)], outcome: Outcome::Pass }).unwrap();
    cluster
}

/// Applies a downtime between these seconds, and returns whether it extended the job's deadline.
fn extends_deadline(cluster: &mut Cluster, from: i64, to: i64) -> bool {
    let before = cluster.state.last_pushes.clone();
    cluster.now = Timestamp::from_second(to).unwrap();
    cluster.apply(Command::ExtendPushDeadlines(Span { from: from * 1000, to: to * 1000 })).unwrap();
    cluster.state.last_pushes != before
}

#[test]
fn only_a_job_that_was_due_gets_an_extension() {
    for (from, to, expected) in [
        (DAY - 3600, DAY - 3590, false),
        (DAY - 40, DAY - 30, true),
        (DAY + 30, DAY + 40, true),
        (DAY + 70, DAY + 80, false),
        (100, 3 * DAY, true),
    ] {
        assert_eq!(extends_deadline(&mut daily_job(), from, to), expected, "from {from} to {to}");
    }
}

#[test]
fn a_daily_restart_at_the_jobs_hour_extends_once_and_the_alert_gives_the_real_last_push() {
    let mut cluster = daily_job();
    assert!(extends_deadline(&mut cluster, DAY - 5, DAY + 5));
    assert!(!extends_deadline(&mut cluster, 2 * DAY - 5, 2 * DAY + 5));
    cluster.apply(Command::PushesOverdue(vec![(ItemKey(1), cluster.state.last_pushes[&ItemKey(1)])])).unwrap();
    assert_eq!(cluster.state.verdicts[&ItemKey(1)].votes[0].outcome.detail(), "no beat since 1970-01-01T00:00:00Z");
}

#[test]
fn a_push_or_a_long_downtime_allows_another_extension() {
    let mut cluster = daily_job();
    assert!(extends_deadline(&mut cluster, DAY - 5, DAY + 5));
    assert!(extends_deadline(&mut cluster, DAY + 60, 3 * DAY));
    cluster.apply(Command::Push { checks: vec![ItemKey(1)], outcome: Outcome::Pass }).unwrap();
    assert!(extends_deadline(&mut cluster, 4 * DAY - 5, 4 * DAY + 5));
}

#[test]
fn a_clock_jump_extends_the_deadlines_that_it_skips() {
    let mut cluster = daily_job();
    cluster.now = Timestamp::from_second(730 * DAY).unwrap();
    cluster.apply(Command::MonitoringGap(Span::between(Timestamp::UNIX_EPOCH, cluster.now))).unwrap();
    assert_eq!(cluster.state.last_pushes[&ItemKey(1)], cluster.now);
}
