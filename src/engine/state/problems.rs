//! qu's own trouble, which the master raises and clears, and which is announced like an outage.

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::State;
use crate::{
    engine::{
        self_monitoring::{Topic, Worry},
        verdict::Verdict,
    },
    model::{Alert, Check, Health, Key, Outcome, Vote},
};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Concerns {
    /// Their keys count down from the top, so that none is ever a check's.
    issued: u64,
    all: BTreeMap<Key, Concern>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Concern {
    pub topic: Topic,
    pub check: Arc<Check>,
    pub verdict: Arc<Verdict>,
}

impl Concerns {
    pub fn get(&self, key: Key) -> Option<&Concern> {
        self.all.get(&key)
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.all.keys().copied()
    }

    pub fn raised(&self) -> impl Iterator<Item = &Concern> {
        self.all.values().filter(|concern| concern.verdict.health == Health::Down)
    }

    fn key_of(&self, topic: &Topic) -> Option<Key> {
        self.all.iter().find(|(_, concern)| concern.topic == *topic).map(|(key, _)| *key)
    }
}

impl Worry {
    pub fn as_check(&self) -> Check {
        Check::about_qu(&self.topic.slug(), &self.title)
    }

    pub fn as_votes(&self) -> Vec<Vote> {
        "qu".parse()
            .into_iter()
            .map(|node| Vote { node, location: None, outcome: Outcome::fail(&self.detail) })
            .collect()
    }
}

impl State {
    pub(super) fn worry(&mut self, raised: &[Worry], cleared: &[Topic], at: Timestamp) {
        let concerns = &mut self.concerns;
        concerns.all.retain(|key, it| it.verdict.health == Health::Down || !self.outbox.involved_with(*key).is_empty());
        let mut changed = Vec::new();
        for worry in raised {
            let key = concerns.key_of(&worry.topic).unwrap_or_else(|| {
                concerns.issued += 1;
                Key(u64::MAX - concerns.issued)
            });
            let verdict =
                Verdict { health: Health::Down, previous: Health::Up, since: at, votes: worry.as_votes() }.into();
            concerns.all.insert(key, Concern { topic: worry.topic.clone(), check: worry.as_check().into(), verdict });
            changed.push(key);
        }
        for (key, concern) in concerns.all.iter_mut().filter(|(_, concern)| cleared.contains(&concern.topic)) {
            concern.verdict =
                Verdict { health: Health::Up, previous: Health::Down, since: at, votes: Vec::new() }.into();
            changed.push(*key);
        }
        self.announce_all(changed, at);
    }

    /// The alerts that ask for qu's own trouble.
    pub fn watchers(&self) -> impl Iterator<Item = (Key, &Arc<Alert>)> {
        self.config.alerts.iter().filter(|(_, alert)| alert.cluster_alerts && !alert.disabled)
    }

    pub(super) fn audience_of_concern(&self, about: &Check) -> Vec<(Key, Arc<Alert>)> {
        let is_about = |topic: Topic| Check::about_qu(&topic.slug(), "").id == about.id;
        let mut audience: BTreeMap<Key, &Arc<Alert>> =
            self.watchers().filter(|(key, _)| !is_about(Topic::Channel(*key))).collect();
        // Blindness takes the place of pages, so someone must hear of it.
        if audience.is_empty() && is_about(Topic::Blind) {
            let canaries = self.config.checks.iter().filter(|(_, check)| check.canary);
            audience.extend(canaries.flat_map(|(_, canary)| self.config.alerts_of(canary)));
        }
        audience.into_iter().map(|(key, alert)| (key, alert.clone())).collect()
    }
}
