//! Scheduled jobs and timed runs: what the leader decides, and what `apply` makes of it.

use super::*;
use crate::{
    engine::{
        history::Span,
        jobs::deadlines::{Awaited, describe_miss, scheduled_extensions, wait_for},
    },
    model::{JobReport, Outcome},
};

const JOB: ItemKey = ItemKey(1);

/// A time in January 2027, in UTC. The 8th is a Friday.
fn time(day_and_time: &str) -> Timestamp {
    format!("2027-01-{day_and_time}Z").parse().unwrap()
}

fn scheduled(schedule: &str) -> Check {
    check("job").with("type", "push").with("push_schedule", schedule).with("push_grace", "1h")
}

/// A job for weekdays at 02:30 with an hour's grace, which was added on Thursday at noon.
fn weekday_job() -> Cluster {
    let mut cluster = Cluster::with(&[], &["chat"]);
    cluster.now = time("07T12:00");
    cluster.put_check(scheduled("30 2 * * 1-5"));
    cluster
}

impl Cluster {
    fn report(&mut self, at: &str, report: JobReport) {
        self.now = time(at);
        self.apply(Command::ReportJob { checks: vec![JOB], report }).unwrap();
    }

    fn start_run(&mut self, at: &str, run: Option<&str>) {
        self.report(at, JobReport::Start { run: run.map(Into::into) });
    }

    fn end_run(&mut self, at: &str, run: Option<&str>) {
        self.report(at, JobReport::End { run: run.map(Into::into), outcome: Outcome::Pass, duration_ms: None });
    }

    fn deadline(&self, awaited: Awaited) -> Option<Timestamp> {
        wait_for(&self.state, JOB, awaited).map(|wait| wait.since + wait.length)
    }

    /// The command that the leader would propose at the deadline.
    fn missed(&self, awaited: Awaited) -> Command {
        let since = wait_for(&self.state, JOB, awaited).unwrap().since;
        Command::DeadlinesMissed(vec![describe_miss(&self.state, JOB, awaited, since).unwrap()])
    }

    /// Lets a deadline pass, and returns the check's detail.
    fn miss(&mut self, awaited: Awaited) -> String {
        self.now = self.deadline(awaited).unwrap();
        self.apply(self.missed(awaited)).unwrap();
        self.state.verdicts[&JOB].votes[0].outcome.detail().into()
    }

    fn have_downtime(&mut self, from: &str, to: &str) {
        self.now = time(to);
        let downtime = Span::between(time(from), self.now);
        for command in scheduled_extensions(&self.state, downtime) {
            self.apply(command).unwrap();
        }
        self.apply(Command::ExtendPushDeadlines(downtime)).unwrap();
    }

    fn last_run_minutes(&self) -> u64 {
        self.state.jobs[&JOB].last_run.unwrap().duration_ms / 60_000
    }
}

#[test]
fn a_weekday_job_is_not_due_at_the_weekend() {
    let mut cluster = weekday_job();
    assert_eq!(cluster.deadline(Awaited::Result), Some(time("08T03:30")));
    cluster.end_run("08T02:29:55", None);
    assert_eq!(cluster.miss(Awaited::Result), "no result for the run that was due at 2027-01-11T02:30:00Z");
    assert_eq!(cluster.deliver(), ["chat: job down"]);
}

#[test]
fn a_report_overrides_a_miss_that_is_committed_after_it() {
    let mut cluster = weekday_job();
    cluster.start_run("08T02:30", None);
    let misses = Awaited::ALL.map(|awaited| cluster.missed(awaited));
    cluster.end_run("08T03:30", None);
    for miss in misses {
        cluster.apply(miss).unwrap();
    }
    assert_eq!(cluster.state.health(JOB), Up);
}

#[test]
fn a_run_must_end_within_the_grace_of_its_first_start_and_is_timed_even_if_late() {
    let mut cluster = weekday_job();
    cluster.start_run("07T13:00", None);
    cluster.start_run("07T13:50", None);
    cluster.report("07T13:55", JobReport::Log("still here".into()));
    assert_eq!(cluster.miss(Awaited::RunEnd), "the run that started at 2027-01-07T13:00:00Z did not end within 1h");
    cluster.end_run("07T15:50", None);
    assert_eq!((cluster.state.health(JOB), cluster.last_run_minutes()), (Up, 120));
    assert_eq!(cluster.deadline(Awaited::RunEnd), None);
}

#[test]
fn overlapping_runs_are_timed_by_their_ids_and_a_lost_one_alerts_once() {
    let mut cluster = weekday_job();
    cluster.start_run("07T13:00", Some("lost"));
    cluster.start_run("07T13:10", Some("slow"));
    cluster.start_run("07T13:20", Some("quick"));
    cluster.end_run("07T13:25", Some("quick"));
    assert_eq!(cluster.last_run_minutes(), 5);
    assert!(cluster.miss(Awaited::RunEnd).contains("13:00:00Z"));
    cluster.end_run("07T14:05", Some("slow"));
    assert_eq!((cluster.last_run_minutes(), cluster.deadline(Awaited::RunEnd)), (55, None));
}

#[test]
fn a_flood_of_starts_takes_bounded_space_and_hides_no_deadline() {
    let mut cluster = weekday_job();
    cluster.start_run("07T13:00", Some("first"));
    (0..1000).for_each(|id| cluster.start_run("07T13:30", Some(&id.to_string())));
    assert_eq!(cluster.deadline(Awaited::RunEnd), Some(time("07T14:00")));
    assert!(serde_json::to_string(&cluster.state.jobs).unwrap().len() < 2000);
}

#[test]
fn downtime_excuses_the_run_that_was_due_but_not_twice_in_a_row() {
    let mut cluster = weekday_job();
    cluster.have_downtime("08T02:00", "08T02:29");
    assert_eq!(cluster.deadline(Awaited::Result), Some(time("08T03:30")));
    cluster.have_downtime("08T02:29:40", "08T02:29:50");
    assert_eq!(cluster.deadline(Awaited::Result), Some(time("11T03:30")));
    cluster.have_downtime("11T02:29", "11T02:31");
    assert_eq!(cluster.deadline(Awaited::Result), Some(time("11T03:30")));
    cluster.have_downtime("09T00:00", "11T03:00");
    assert_eq!(cluster.deadline(Awaited::Result), Some(time("12T03:30")));
}

#[test]
fn downtime_excuses_a_cron_job_only_if_the_operator_has_no_time_to_report_afterwards() {
    let mut cluster = weekday_job();
    cluster.put_check(scheduled("30 2 * * 1-5").with("push_cron_job", "backup"));
    cluster.have_downtime("08T02:29", "08T03:00");
    assert_eq!(cluster.deadline(Awaited::Result), Some(time("08T03:30")));
    cluster.have_downtime("08T03:20", "08T03:29");
    assert_eq!(cluster.deadline(Awaited::Result), Some(time("11T03:30")));
}

#[test]
fn downtime_excuses_a_run_whose_end_may_have_been_refused() {
    let mut cluster = weekday_job();
    cluster.start_run("07T13:00", None);
    cluster.have_downtime("07T12:50", "07T13:00");
    assert_eq!(cluster.deadline(Awaited::RunEnd), Some(time("07T14:00")));
    cluster.have_downtime("07T13:10", "07T13:11");
    assert_eq!(Awaited::ALL.map(|awaited| cluster.deadline(awaited)), [Some(time("08T03:30")), None]);
}

#[test]
fn a_new_schedule_counts_from_the_edit() {
    let mut cluster = weekday_job();
    cluster.now = time("07T20:00");
    cluster.put_check(scheduled("0 14 * * *"));
    assert_eq!(cluster.deadline(Awaited::Result), Some(time("08T15:00")));
}

#[test]
fn the_alert_suggests_a_time_zone_once_two_runs_were_hours_off() {
    let mut cluster = weekday_job();
    cluster.end_run("11T01:30:02", None);
    cluster.end_run("11T01:30:40", None);
    assert!(!cluster.miss(Awaited::Result).contains("time zone"));
    cluster.start_run("12T01:30:01", None);
    cluster.end_run("12T02:28", None);
    let detail = cluster.miss(Awaited::Result);
    assert!(detail.ends_with("keep arriving 1h early, so its time zone may be Europe/Berlin"), "{detail}");
}

#[test]
fn a_time_zone_that_only_the_leader_lacks_applies_and_then_alerts() {
    let mut cluster = weekday_job();
    cluster.put_check(scheduled("30 2 * * *").with("push_time_zone", "Mars/Olympus"));
    cluster.end_run("08T02:30", None);
    assert_eq!(cluster.state.health(JOB), Up);
    assert!(cluster.miss(Awaited::Result).contains("\"Mars/Olympus\" is not known"));
}

#[test]
fn a_start_that_arrives_after_its_result_opens_no_run() {
    let mut cluster = weekday_job();
    cluster.end_run("08T02:30:01", Some("a"));
    cluster.start_run("08T02:30:02", Some("a"));
    assert_eq!(cluster.deadline(Awaited::RunEnd), None);
    cluster.start_run("11T02:30", Some("a"));
    assert_eq!(cluster.deadline(Awaited::RunEnd), Some(time("11T03:30")));
}

#[test]
fn a_short_downtime_just_before_every_run_excuses_only_one() {
    let mut cluster = weekday_job();
    cluster.put_check(scheduled("30 2 * * *").with("push_grace", "24h"));
    let mut is_excused_on = |day: &str| {
        cluster.now = time(&format!("{day}T02:29"));
        let extensions =
            scheduled_extensions(&cluster.state, Span::between(time(&format!("{day}T02:28")), cluster.now));
        extensions.into_iter().map(|extension| cluster.apply(extension).unwrap()).count() > 0
    };
    assert_eq!([is_excused_on("09"), is_excused_on("10")], [true, false]);
}

#[test]
fn runs_of_an_earlier_schedule_suggest_no_time_zone() {
    let mut cluster = weekday_job();
    cluster.end_run("08T02:30", None);
    cluster.end_run("11T02:30", None);
    cluster.put_check(scheduled("30 3 * * 1-5"));
    assert_eq!(cluster.miss(Awaited::Result), "no result for the run that was due at 2027-01-11T03:30:00Z");
}
