//! The leader's index of what each probe node's share should be, by which it sends only the partitions that differ.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{
    Partition, Pool, ProbingNodes, ShareUpdate, SharedCheck, Turn, confirmers, pools_of, probing_nodes::mix,
    share::SharePart,
};
use crate::{
    engine::state::{Config, Entry, State},
    model::{Check, Health, ItemKey, Location, NodeId},
};

/// How many keys one call reads to bring the index up to date, so that it never delays Raft.
const KEYS_PER_REFRESH: usize = 20_000;
/// An answer ends with the partition that takes it past this many checks.
const CHECKS_PER_UPDATE: usize = 2000;

/// The stamps of the partitions. They depend only on replicated state, so a new leader finds the same.
#[derive(Default)]
pub struct ShareIndex {
    probing_nodes: Arc<ProbingNodes>,
    groups: BTreeMap<Partition, Groups>,
    /// The partitions whose checks have changed since their groups were computed.
    outdated: BTreeSet<Partition>,
    /// The stamps of each probe node that has checks.
    stamps: BTreeMap<NodeId, Stamps>,
    /// The nodes that have a stamp for each partition.
    holders: BTreeMap<Partition, Vec<NodeId>>,
}

/// The sum of the hashes of a partition's checks, by their pool and their number of probers.
type Groups = BTreeMap<(Option<Location>, u8), u64>;

#[derive(Default)]
struct Stamps {
    by_partition: BTreeMap<Partition, u64>,
    digest: u64,
}

impl ShareIndex {
    /// Notes that a check was added, edited or removed.
    pub fn invalidate(&mut self, key: ItemKey) {
        self.outdated.insert(Partition::of(key));
    }

    pub fn invalidate_all(&mut self, config: &Config) {
        self.outdated.extend(Partition::up_to(config.checks.last_key()));
    }

    /// The answer to a probe node, with the next partitions that it lacks if it has sent its stamps.
    ///
    /// A partition that is outdated here is left as the node has it, so a new leader takes no check away.
    pub fn update_for(&mut self, state: &State, node: &NodeId, held: Option<&[(Partition, u64)]>) -> ShareUpdate {
        self.refresh(state);
        let no_stamps = Stamps::default();
        let wanted = self.stamps.get(node).unwrap_or(&no_stamps);
        let mut update = ShareUpdate { digest: wanted.digest, ..ShareUpdate::default() };
        let Some(held) = held else { return update };
        let held = BTreeMap::from_iter(held.iter().copied());
        let differs = |partition: &&Partition| held.get(partition) != wanted.by_partition.get(partition);
        let surplus = held.keys().filter(|partition| !wanted.by_partition.contains_key(partition));
        let mut count = 0;
        for &partition in surplus.chain(wanted.by_partition.keys().filter(differs)) {
            if self.outdated.contains(&partition) {
                continue;
            }
            let stamp = wanted.by_partition.get(&partition).copied();
            let checks = if stamp.is_some() { checks_of(state, node, partition) } else { Vec::new() };
            count += checks.len();
            update.parts.push(Arc::new(SharePart { partition, stamp: stamp.unwrap_or(0), checks }));
            if count >= CHECKS_PER_UPDATE {
                break;
            }
        }
        update
    }

    fn refresh(&mut self, state: &State) {
        if !Arc::ptr_eq(&self.probing_nodes, &state.probing_nodes) {
            self.probing_nodes = state.probing_nodes.clone();
            self.stamps.clear();
            self.holders.clear();
            for partition in Vec::from_iter(self.groups.keys().copied()) {
                self.compute_stamps(partition);
            }
        }
        let keys_per_partition = Partition::of(ItemKey(0)).keys(state.config.checks.last_key()).count();
        for _ in 0..KEYS_PER_REFRESH.div_ceil(keys_per_partition) {
            let Some(partition) = self.outdated.pop_first() else { return };
            self.groups.insert(partition, groups_of(&state.config, partition));
            self.compute_stamps(partition);
        }
    }

    fn compute_stamps(&mut self, partition: Partition) {
        for node in self.holders.remove(&partition).unwrap_or_default() {
            let stamps = self.stamps.entry(node).or_default();
            stamps.digest = stamps.digest.wrapping_sub(stamps.by_partition.remove(&partition).unwrap_or(0));
        }
        for ((location, probers), hash) in &self.groups[&partition] {
            let ranked = self.probing_nodes.rank(location.as_ref(), partition, confirmers(*probers));
            for (rank, node) in ranked.iter().enumerate().filter(|(_, node)| !node.is_voter) {
                let turn = Turn::at(rank, ranked.len(), *probers).map_or([0; 2], |turn| [turn.rank, turn.probers]);
                let part = mix(hash ^ u64::from(u16::from_le_bytes(turn)));
                let stamps = self.stamps.entry(node.id.clone()).or_default();
                let stamp = stamps.by_partition.entry(partition).or_default();
                *stamp = stamp.wrapping_add(part);
                stamps.digest = stamps.digest.wrapping_add(part);
                self.holders.entry(partition).or_default().push(node.id.clone());
            }
        }
    }
}

/// The shared checks of a partition, each with its number of probers.
fn shared_in(config: &Config, partition: Partition) -> impl Iterator<Item = (ItemKey, &Entry<Check>, u8)> {
    partition.keys(config.checks.last_key()).filter_map(|key| {
        let entry = config.checks.get(key)?;
        Some((key, entry, config.probers_of(&entry.item)?))
    })
}

fn groups_of(config: &Config, partition: Partition) -> Groups {
    let mut groups = Groups::new();
    for (key, entry, probers) in shared_in(config, partition) {
        for pool in pools_of(&entry.item) {
            let sum = groups.entry((pool.cloned(), probers)).or_default();
            *sum = sum.wrapping_add(mix(mix(key.0) ^ entry.revision));
        }
    }
    groups
}

/// The checks of a partition that `node` probes or confirms.
fn checks_of(state: &State, node: &NodeId, partition: Partition) -> Vec<SharedCheck> {
    // For each group: `None` if the node is not among its confirmers, and else its turn.
    let mut turns: BTreeMap<(Pool<'_>, u8), Option<Option<Turn>>> = BTreeMap::new();
    let mut checks = Vec::new();
    for (key, entry, probers) in shared_in(&state.config, partition) {
        let turn_in = |pool| {
            *turns.entry((pool, probers)).or_insert_with(|| {
                let ranked = state.probing_nodes.rank(pool, partition, confirmers(probers));
                Some(Turn::at(ranked.iter().position(|other| other.id == *node)?, ranked.len(), probers))
            })
        };
        if let Some(turn) = pools_of(&entry.item).find_map(turn_in) {
            let entry = Entry::new(Arc::new(entry.item.for_probing()), entry.revision);
            checks.push(SharedCheck { key, entry, turn, is_unknown: state.health(key) == Health::Unknown });
        }
    }
    checks
}
