//! A check's state in one sentence, for `qu check explain`, the terminal UI and the dashboard.

use jiff::Timestamp;

use super::status::CheckStatus;
use crate::model::{CheckKind, Health, text::format_duration_rough};

impl CheckStatus {
    /// For example `Down for 4m: status 503 (3 of 3 nodes agree).` A disabled check has no state to sum up.
    pub fn summary(&self, now: Timestamp) -> Option<String> {
        if self.disabled {
            return None;
        }
        let mut sentence = String::from(match self.state {
            Health::Up => "Up",
            Health::Degraded => "Degraded",
            Health::Down => "Down",
            Health::Unknown => "Unknown",
        });
        if let Some(since) = self.since {
            sentence += &format!(" for {}", format_duration_rough(now.duration_since(since).unsigned_abs()));
        }
        if self.state != Health::Up && !self.count.detail.is_empty() {
            sentence += &format!(": {}", self.count.detail);
        }
        if self.state != Health::Unknown && self.kind != CheckKind::Push && self.count.total > 1 {
            sentence += &format!(" ({} of {} nodes agree)", self.agreeing_votes(), self.count.total);
        }
        Some(sentence + ".")
    }

    /// How many votes support the state. A vote for down also supports degraded.
    fn agreeing_votes(&self) -> usize {
        let agrees = |vote: Health| if self.state == Health::Up { vote == Health::Up } else { vote >= self.state };
        self.votes.iter().filter(|vote| agrees(vote.state)).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::node,
        model::{Labels, Outcome, Vote, VoteCount, VoteView},
    };

    /// A check that has been in `state` since the epoch.
    fn status(state: Health, outcomes: &[Outcome]) -> CheckStatus {
        let vote = |outcome: &Outcome| Vote { node: node("a"), location: None, outcome: outcome.clone() };
        let votes: Vec<Vote> = outcomes.iter().map(vote).collect();
        CheckStatus {
            id: "1".into(),
            name: "shop".into(),
            kind: CheckKind::Http,
            target: "https://shop.test".into(),
            disabled: false,
            labels: Labels::default(),
            managed_by: None,
            state,
            since: Some(Timestamp::UNIX_EPOCH),
            count: VoteCount::of(&votes),
            votes: votes.iter().map(VoteView::from).collect(),
            alerts: Vec::new(),
            silenced_by: Vec::new(),
            inhibited_by: None,
            incident_id: None,
            acknowledged: false,
            acknowledgement: None,
            job: None,
        }
    }

    #[test]
    fn the_summary_gives_the_state_its_age_its_cause_and_its_support() {
        let now = Timestamp::from_second(250).unwrap();
        let fail = || Outcome::fail("HTTP 503");
        let slow = || Outcome::Degraded("slow".into());
        for (state, outcomes, expected) in [
            (Health::Down, vec![fail(), fail(), fail()], "Down for 4m: HTTP 503 (3 of 3 nodes agree)."),
            (Health::Degraded, vec![fail(), slow(), Outcome::Pass], "Degraded for 4m: HTTP 503 (2 of 3 nodes agree)."),
            (Health::Up, vec![fail(), Outcome::Pass, Outcome::Pass], "Up for 4m (2 of 3 nodes agree)."),
            (Health::Down, vec![fail()], "Down for 4m: HTTP 503."),
            (Health::Unknown, vec![], "Unknown for 4m."),
        ] {
            assert_eq!(status(state, &outcomes).summary(now).unwrap(), expected);
        }
        assert_eq!(CheckStatus { disabled: true, ..status(Health::Unknown, &[]) }.summary(now), None);
    }
}
