//! Walking from a check to those that it depends on, or to those that depend on it.

use std::collections::{BTreeMap, BTreeSet};

/// Every change of a verdict walks its kin, which along a longer chain would take quadratic time.
pub const MAX_DEPENDENCY_DEPTH: usize = 16;

/// All that `next` leads to from `start`, nearest first. It includes `start` only if that is on a cycle.
pub fn reachable<T: Ord + Copy, I: IntoIterator<Item = T>>(start: T, next: impl Fn(T) -> I) -> Vec<T> {
    reachable_by_depth(start, next).flatten().collect()
}

/// The same, by the number of steps that it takes.
pub fn reachable_by_depth<T: Ord + Copy, I: IntoIterator<Item = T>>(
    start: T,
    next: impl Fn(T) -> I,
) -> impl Iterator<Item = Vec<T>> {
    let (mut seen, mut latest) = (BTreeSet::new(), vec![start]);
    std::iter::from_fn(move || {
        latest = latest.iter().flat_map(|it| next(*it)).filter(|other| seen.insert(*other)).collect();
        (!latest.is_empty()).then(|| latest.clone())
    })
}

/// The nodes on a cycle that `starts` lead to. Those that can reach each other have the same number.
///
/// This is Tarjan's algorithm, which follows each link once. It does not recurse, since a chain may be of any length.
pub fn find_cycles<T: Ord + Copy, I: IntoIterator<Item = T>>(
    starts: impl IntoIterator<Item = T>,
    next: impl Fn(T) -> I,
) -> BTreeMap<T, usize> {
    /// The number of a node whose component is complete.
    const DONE: usize = usize::MAX;
    let mut numbers: BTreeMap<T, usize> = BTreeMap::new();
    let mut unfinished = Vec::new();
    let mut path: Vec<Visit<I::IntoIter>> = Vec::new();
    let mut on_cycles = BTreeMap::new();
    let mut starts = starts.into_iter();
    loop {
        let link = match path.last_mut() {
            Some(visit) => visit.links.next(),
            None => starts.next(),
        };
        let lowest = if let Some(node) = link {
            let Some(number) = numbers.get(&node) else {
                let number = unfinished.len();
                numbers.insert(node, number);
                unfinished.push(node);
                path.push(Visit { number, lowest: DONE, links: next(node).into_iter() });
                continue;
            };
            *number
        } else {
            let Some(visit) = path.pop() else { return on_cycles };
            if visit.lowest < visit.number {
                visit.lowest
            } else {
                let component = on_cycles.len();
                for node in unfinished.drain(visit.number..) {
                    numbers.insert(node, DONE);
                    if visit.lowest == visit.number {
                        on_cycles.insert(node, component);
                    }
                }
                DONE
            }
        };
        if let Some(visit) = path.last_mut() {
            visit.lowest = visit.lowest.min(lowest);
        }
    }
}

/// A node on the path of the search in [`cycles`].
struct Visit<L> {
    /// Its position among the nodes whose component is not complete.
    number: usize,
    /// The lowest number that its links have led to.
    lowest: usize,
    links: L,
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn cycles_agree_with_a_walk_from_each_node(links in prop::collection::vec((0..12u8, 0..12u8), 0..20)) {
            let next = |node: u8| links.iter().filter(move |(from, _)| *from == node).map(|(_, to)| *to);
            let found = find_cycles(0..12, next);
            for a in 0..12 {
                for b in 0..12 {
                    let are_mutual = reachable(a, next).contains(&b) && reachable(b, next).contains(&a);
                    prop_assert_eq!(found.contains_key(&a) && found.get(&a) == found.get(&b), are_mutual);
                }
            }
        }
    }

    #[test]
    fn each_node_of_a_long_chain_is_visited_once() {
        const LENGTH: u32 = 20_000;
        let visits = Cell::new(0);
        let next = |node: u32| {
            visits.set(visits.get() + 1);
            node.checked_sub(1)
        };
        assert!(find_cycles((0..LENGTH).rev(), next).is_empty());
        assert_eq!(visits.get(), LENGTH);
    }
}
