//! Decides when a cluster's feature level may be raised during a rolling upgrade.

use std::time::{Duration, Instant};

use crate::model::{FeatureLevel, NodeId, Release, text::comma_list};

/// The release that each member runs, or `None` for one that is not live and so may have been rolled back.
pub struct MemberReleases(pub Vec<(NodeId, Option<Release>)>);

impl MemberReleases {
    /// The highest level that every member is known to support.
    pub fn common_level(&self) -> FeatureLevel {
        let levels = self.0.iter().map(|(_, release)| release.as_ref().map_or(FeatureLevel::V1, |it| it.feature_level));
        levels.min().unwrap_or_default()
    }

    /// Describes the members that keep the cluster from being raised to `level`, or returns `None` if there are none.
    pub fn obstacles_to(&self, level: FeatureLevel) -> Option<String> {
        let obstacle = |(node, release): &(NodeId, Option<Release>)| match release {
            None => Some(format!("{node} is not live")),
            Some(release) if release.feature_level < level => Some(format!("{node} runs qu {}", release.version)),
            Some(_) => None,
        };
        let obstacles: Vec<String> = self.0.iter().filter_map(obstacle).collect();
        if obstacles.is_empty() { None } else { Some(comma_list(obstacles)) }
    }
}

/// The leader's timer for raising the level automatically. Until it expires, any node can be rolled back.
pub struct FinalizeTimer {
    delay: Duration,
    /// The level that every member supports, and since when.
    supported: Option<(FeatureLevel, Instant)>,
}

impl FinalizeTimer {
    pub fn new(delay: Duration) -> Self {
        Self { delay, supported: None }
    }

    /// Returns `common` once it has been the members' common level for the whole delay.
    pub fn observe(&mut self, common: FeatureLevel, now: Instant) -> Option<FeatureLevel> {
        let since = match self.supported {
            Some((level, since)) if level == common => since,
            _ => now,
        };
        self.supported = Some((common, since));
        if now - since >= self.delay { Some(common) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    #[test]
    fn old_and_absent_members_are_named() {
        let members = MemberReleases(vec![
            (node("a"), Some(Release::current())),
            (node("b"), Some(Release::default())),
            (node("c"), None),
        ]);
        assert_eq!(members.common_level(), FeatureLevel::V1);
        assert_eq!(members.obstacles_to(FeatureLevel::V2).unwrap(), "b runs qu 0.4.0, c is not live");
    }

    #[test]
    fn a_rollback_starts_the_delay_again() {
        let mut timer = FinalizeTimer::new(Duration::from_secs(600));
        let start = Instant::now();
        let mut observe = |level, second| timer.observe(FeatureLevel(level), start + Duration::from_secs(second));
        for (level, second) in [(2, 0), (2, 599), (1, 600), (2, 601), (2, 1200)] {
            assert_eq!(observe(level, second), None, "at {second} s");
        }
        assert_eq!(observe(2, 1201), Some(FeatureLevel::V2));
    }
}
