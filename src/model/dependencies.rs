//! Graph algorithms for the dependencies between checks. A graph is a function from a node to its neighbours.

use std::collections::{BTreeMap, BTreeSet};

/// The limit on a chain of dependencies.
///
/// Every change of a verdict walks the chain, so an outage along an unbounded one would take quadratic time.
pub const MAX_DEPENDENCY_DEPTH: usize = 16;

/// The nodes that can be reached from `start`, nearest first. This includes `start` only if it is on a cycle.
pub fn reachable<T: Ord + Copy, I: IntoIterator<Item = T>>(start: T, next: impl Fn(T) -> I) -> Vec<T> {
    reachable_by_depth(start, next).flatten().collect()
}

/// Like [`reachable`], but grouped by distance: the neighbours of `start`, then theirs, and so on.
pub fn reachable_by_depth<T: Ord + Copy, I: IntoIterator<Item = T>>(
    start: T,
    next: impl Fn(T) -> I,
) -> impl Iterator<Item = Vec<T>> {
    let mut seen = BTreeSet::new();
    let mut frontier = vec![start];
    std::iter::from_fn(move || {
        frontier = frontier.iter().flat_map(|node| next(*node)).filter(|node| seen.insert(*node)).collect();
        if frontier.is_empty() { None } else { Some(frontier.clone()) }
    })
}

/// Finds the nodes that are on a cycle, among those that can be reached from `starts`.
///
/// Each is mapped to the number of its strongly connected component, so nodes that reach each other have the same
/// number. This is Tarjan's algorithm, which follows each edge once. It uses an explicit stack, since a chain may be of
/// any length.
pub fn find_cycles<T: Ord + Copy, I: IntoIterator<Item = T>>(
    starts: impl IntoIterator<Item = T>,
    next: impl Fn(T) -> I,
) -> BTreeMap<T, usize> {
    /// The index of a node whose component is complete. It is higher than any other, so it never lowers a low link.
    const DONE: usize = usize::MAX;
    // The nodes whose component is not complete, and the index in that stack of every node seen so far.
    let mut stack = Vec::new();
    let mut indexes: BTreeMap<T, usize> = BTreeMap::new();
    let mut path: Vec<Visit<I::IntoIter>> = Vec::new();
    let mut on_cycles = BTreeMap::new();
    let mut starts = starts.into_iter();
    loop {
        let neighbour = match path.last_mut() {
            Some(visit) => visit.edges.next(),
            None => starts.next(),
        };
        let low_link = if let Some(node) = neighbour {
            let Some(index) = indexes.get(&node) else {
                // A new node: descend into it.
                let index = stack.len();
                indexes.insert(node, index);
                stack.push(node);
                path.push(Visit { index, low_link: DONE, edges: next(node).into_iter() });
                continue;
            };
            *index
        } else {
            // The current node has no more edges: return to its parent.
            let Some(visit) = path.pop() else { return on_cycles };
            if visit.low_link < visit.index {
                visit.low_link
            } else {
                // It is the root of a component, which is a cycle if some edge has led back to the root.
                let is_cycle = visit.low_link == visit.index;
                let component = on_cycles.len();
                for node in stack.drain(visit.index..) {
                    indexes.insert(node, DONE);
                    if is_cycle {
                        on_cycles.insert(node, component);
                    }
                }
                DONE
            }
        };
        if let Some(parent) = path.last_mut() {
            parent.low_link = parent.low_link.min(low_link);
        }
    }
}

/// A node on the current path of the depth-first search in [`find_cycles`].
struct Visit<E> {
    /// Its position in the stack.
    index: usize,
    /// The lowest index that its edges have led to so far.
    low_link: usize,
    /// The edges that have not been followed yet.
    edges: E,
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
