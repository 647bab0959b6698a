//! All channel states of the outbox, indexed by check and by alert.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Deserializer, Serialize};

use super::channel_state::ChannelState;
use crate::model::ItemKey;

/// The [`ChannelState`] of each pair of a check and an alert that has one.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[serde(transparent)]
pub(super) struct ChannelStates {
    /// By check, then by alert.
    by_check: BTreeMap<ItemKey, BTreeMap<ItemKey, Box<ChannelState>>>,
    /// The same pairs with the alert first, so that a change to one alert does not visit the states of all the others.
    #[serde(skip)]
    by_alert: BTreeSet<(ItemKey, ItemKey)>,
}

impl ChannelStates {
    pub fn get(&self, check: ItemKey, alert: ItemKey) -> Option<&ChannelState> {
        Some(self.by_check.get(&check)?.get(&alert)?)
    }

    pub fn get_mut(&mut self, check: ItemKey, alert: ItemKey) -> Option<&mut ChannelState> {
        Some(self.by_check.get_mut(&check)?.get_mut(&alert)?)
    }

    pub fn get_or_create(&mut self, check: ItemKey, alert: ItemKey) -> &mut ChannelState {
        self.by_check.entry(check).or_default().entry(alert).or_insert_with(|| {
            self.by_alert.insert((alert, check));
            Box::default()
        })
    }

    pub fn remove(&mut self, check: ItemKey, alert: ItemKey) {
        self.by_alert.remove(&(alert, check));
        if let Some(states) = self.by_check.get_mut(&check) {
            states.remove(&alert);
            if states.is_empty() {
                self.by_check.remove(&check);
            }
        }
    }

    pub fn checks(&self) -> impl Iterator<Item = ItemKey> {
        self.by_check.keys().copied()
    }

    pub fn alerts_of(&self, check: ItemKey) -> impl Iterator<Item = ItemKey> {
        self.by_check.get(&check).into_iter().flat_map(BTreeMap::keys).copied()
    }

    pub fn checks_of(&self, alert: ItemKey) -> impl Iterator<Item = ItemKey> {
        self.by_alert.range((alert, ItemKey(0))..=(alert, ItemKey(u64::MAX))).map(|(_, check)| *check)
    }

    /// Every state, as `(check, alert, state)`.
    pub fn iter(&self) -> impl Iterator<Item = (ItemKey, ItemKey, &ChannelState)> {
        self.by_check.iter().flat_map(|(check, states)| states.iter().map(|(alert, state)| (*check, *alert, &**state)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut ChannelState> {
        self.by_check.values_mut().flat_map(BTreeMap::values_mut).map(|state| &mut **state)
    }
}

impl<'de> Deserialize<'de> for ChannelStates {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut states = Self { by_check: BTreeMap::deserialize(deserializer)?, by_alert: BTreeSet::new() };
        states.by_alert = states.iter().map(|(check, alert, _)| (alert, check)).collect();
        Ok(states)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn listing_by_alert_agrees_with_a_scan(steps in prop::collection::vec((any::<bool>(), 0..4u64, 0..4u64), 0..40)) {
            let mut states = ChannelStates::default();
            for (creates, check, alert) in steps {
                if creates {
                    states.get_or_create(ItemKey(check), ItemKey(alert));
                } else {
                    states.remove(ItemKey(check), ItemKey(alert));
                }
            }
            for alert in (0..4).map(ItemKey) {
                let scanned = states.iter().filter(|(_, other, _)| *other == alert).map(|(check, ..)| check);
                prop_assert_eq!(Vec::from_iter(states.checks_of(alert)), Vec::from_iter(scanned));
            }
            let loaded: ChannelStates = serde_json::from_str(&serde_json::to_string(&states).unwrap()).unwrap();
            prop_assert_eq!(loaded, states);
        }
    }
}
