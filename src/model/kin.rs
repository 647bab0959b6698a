//! Walking from a check to those that it depends on, or to those that depend on it.

use std::collections::BTreeSet;

/// Every change of a verdict walks its kin, which along a longer chain would take quadratic time.
pub const DEEPEST_DEPENDENCY: usize = 16;

/// All that `next` leads to from `start`, nearest first. It includes `start` only if that is on a cycle.
pub fn reachable<T: Ord + Copy, I: IntoIterator<Item = T>>(start: T, next: impl Fn(T) -> I) -> Vec<T> {
    generations(start, next).flatten().collect()
}

/// The same, by the number of steps that it takes.
pub fn generations<T: Ord + Copy, I: IntoIterator<Item = T>>(
    start: T,
    next: impl Fn(T) -> I,
) -> impl Iterator<Item = Vec<T>> {
    let (mut seen, mut latest) = (BTreeSet::new(), vec![start]);
    std::iter::from_fn(move || {
        latest = latest.iter().flat_map(|it| next(*it)).filter(|other| seen.insert(*other)).collect();
        (!latest.is_empty()).then(|| latest.clone())
    })
}
