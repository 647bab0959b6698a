//! Finds the silences or alerts that apply to a check, without comparing it with each of them.
//!
//! This is a bitmap index with one bit for each item. A lookup combines the bitmaps for the check's labels, name and
//! namespace, so it handles 64 items a step, even if their selectors share a label or have only negated terms.

use std::{
    collections::HashMap,
    fmt,
    sync::{Arc, OnceLock},
};

use crate::model::{Alert, AlertKind, Check, Item, ItemKey, Labels, Selector, SelectorTerm, Silence};

/// How many positive terms of a selector are indexed. Only [`Targeting::applies_to`] tests the rest.
const MAX_INDEXED_TERMS: usize = 8;

/// An item that selects checks: a silence or an alert.
pub(super) trait Targeting {
    /// A superset of the checks that the item applies to, or `None` if it cannot apply to any.
    fn target(&self) -> Option<Target<'_>>;

    /// The exact test, which runs on the candidates that the index finds.
    fn applies_to(&self, check: &Check) -> bool;
}

/// The checks that an item may apply to: all, the named or the selected ones, within some namespaces.
pub(super) struct Target<'a> {
    all: bool,
    /// The ids or names of checks.
    references: &'a [String],
    selector: &'a Selector,
    /// `None` for checks in any namespace, or in none.
    namespaces: Option<Vec<&'a str>>,
}

impl Targeting for Silence {
    fn target(&self) -> Option<Target<'_>> {
        let namespaces = self.resource().map(|(own, _)| vec![own]);
        Some(Target { all: self.all, references: &self.checks, selector: &self.selector, namespaces })
    }

    fn applies_to(&self, check: &Check) -> bool {
        self.matches(check)
    }
}

/// An alert applies to the checks that it covers by default or by selector. Checks that name it are not indexed.
impl Targeting for Alert {
    fn target(&self) -> Option<Target<'_>> {
        if self.disabled || self.kind() == AlertKind::Deadman || (!self.default && self.selector.is_empty()) {
            return None;
        }
        let shared = self.namespaces.iter().map(String::as_str);
        let namespaces = self.resource().map(|(own, _)| shared.chain([own]).collect());
        Some(Target { all: self.default, references: &[], selector: &self.selector, namespaces })
    }

    fn applies_to(&self, check: &Check) -> bool {
        !self.disabled && self.is_default_for(check) && self.serves(check)
    }
}

/// An inverted index over a fixed list of silences or alerts.
pub(super) struct Index<T> {
    /// An item's position here is its bit.
    items: Vec<(ItemKey, Arc<T>)>,
    with_selector: Bits,
    /// The first positive term of each selector, then the second, and so on.
    positive_terms: Vec<TermColumn>,
    negated_terms: ByLabel,
    for_all: Bits,
    by_reference: HashMap<String, Bits>,
    in_any_namespace: Bits,
    by_namespace: HashMap<String, Bits>,
}

/// At most one positive term of each selector.
#[derive(Default)]
struct TermColumn {
    with_term: Bits,
    terms: ByLabel,
}

impl<T: Targeting> Index<T> {
    pub fn new<'a>(items: impl Iterator<Item = (ItemKey, &'a Arc<T>)>) -> Self
    where
        T: 'a,
    {
        let mut index = Self {
            items: Vec::new(),
            with_selector: Bits::default(),
            positive_terms: Vec::new(),
            negated_terms: ByLabel::default(),
            for_all: Bits::default(),
            by_reference: HashMap::new(),
            in_any_namespace: Bits::default(),
            by_namespace: HashMap::new(),
        };
        for (key, item) in items {
            if let Some(target) = item.target() {
                index.add(index.items.len(), &target);
                index.items.push((key, item.clone()));
            }
        }
        index
    }

    fn add(&mut self, bit: usize, target: &Target<'_>) {
        if target.all {
            self.for_all.push(bit);
        }
        for reference in target.references {
            self.by_reference.entry(reference.clone()).or_default().push(bit);
        }
        if target.namespaces.is_none() {
            self.in_any_namespace.push(bit);
        }
        for namespace in target.namespaces.iter().flatten() {
            self.by_namespace.entry((*namespace).to_owned()).or_default().push(bit);
        }
        if !target.selector.is_empty() {
            self.with_selector.push(bit);
        }
        let terms = target.selector.terms();
        for term in terms.iter().filter(|term| term.is_negated) {
            self.negated_terms.add(bit, term);
        }
        for (position, term) in terms.iter().filter(|term| !term.is_negated).take(MAX_INDEXED_TERMS).enumerate() {
            if position == self.positive_terms.len() {
                self.positive_terms.push(TermColumn::default());
            }
            self.positive_terms[position].with_term.push(bit);
            self.positive_terms[position].terms.add(bit, term);
        }
    }

    /// The items that apply to `check`, in the order in which they were given. Taking only the first is cheap.
    pub fn matching<'a>(&'a self, check: &Check) -> impl Iterator<Item = (ItemKey, &'a Arc<T>)> {
        let candidates = set_bits(self.candidates(check)).map(|bit| &self.items[bit]);
        candidates.filter(|(_, item)| item.applies_to(check)).map(|(key, item)| (*key, item))
    }

    /// The items that apply to at least one of `checks`.
    pub fn matching_any<'a>(&self, checks: impl Iterator<Item = &'a Check>) -> impl Iterator<Item = ItemKey> {
        let mut found = self.empty_set();
        for check in checks {
            let mut candidates = self.candidates(check);
            subtract(&mut candidates, &found);
            for bit in set_bits(candidates).filter(|bit| self.items[*bit].1.applies_to(check)) {
                found[bit / 64] |= 1 << (bit % 64);
            }
        }
        set_bits(found).map(|bit| self.items[bit].0)
    }

    /// The bitmap of the items that may apply to `check`.
    fn candidates(&self, check: &Check) -> Vec<u64> {
        let mut candidates = self.empty_set();
        if candidates.is_empty() {
            return candidates;
        }

        // Start with all selectors, and drop each that has a term which the check's labels fail.
        self.with_selector.add_to(&mut candidates);
        self.negated_terms.mentioning(&check.labels).for_each(|bits| bits.remove_from(&mut candidates));
        let mut excluded = self.empty_set();
        for column in &self.positive_terms {
            excluded.fill(0);
            column.with_term.add_to(&mut excluded);
            column.terms.mentioning(&check.labels).for_each(|bits| bits.remove_from(&mut excluded));
            subtract(&mut candidates, &excluded);
        }

        // Add the items that cover all checks, or name this one.
        self.for_all.add_to(&mut candidates);
        for bits in [&check.id, &check.name].into_iter().filter_map(|reference| self.by_reference.get(reference)) {
            bits.add_to(&mut candidates);
        }

        // Drop the items that are limited to other namespaces.
        excluded.fill(u64::MAX);
        self.in_any_namespace.remove_from(&mut excluded);
        if let Some(bits) = check.resource().and_then(|(namespace, _)| self.by_namespace.get(namespace)) {
            bits.remove_from(&mut excluded);
        }
        subtract(&mut candidates, &excluded);
        candidates
    }

    fn empty_set(&self) -> Vec<u64> {
        vec![0; self.items.len().div_ceil(64)]
    }
}

/// Selector terms by the label that they mention.
#[derive(Default)]
struct ByLabel(HashMap<String, ByValue>);

/// The selector terms on one label.
#[derive(Default)]
struct ByValue {
    /// The terms that only test whether the label is present.
    any: Bits,
    exact: HashMap<String, Bits>,
}

impl ByLabel {
    fn add(&mut self, bit: usize, term: &SelectorTerm) {
        let by_value = self.0.entry(term.name.clone()).or_default();
        if term.values.is_empty() {
            by_value.any.push(bit);
        }
        for value in &term.values {
            by_value.exact.entry(value.clone()).or_default().push(bit);
        }
    }

    /// The items with a term that mentions one of these labels, with its value or with none.
    fn mentioning(&self, labels: &Labels) -> impl Iterator<Item = &Bits> {
        let known = labels.iter().filter_map(|(name, value)| Some((self.0.get(name)?, value)));
        known.flat_map(|(by_value, value)| [Some(&by_value.any), by_value.exact.get(value)]).flatten()
    }
}

/// A sparse set of bits: the words that are not zero, each with its position.
#[derive(Default)]
struct Bits(Vec<(usize, u64)>);

impl Bits {
    /// Sets a bit. Bits must be pushed in ascending order.
    fn push(&mut self, bit: usize) {
        match self.0.last_mut() {
            Some((position, word)) if *position == bit / 64 => *word |= 1 << (bit % 64),
            _ => self.0.push((bit / 64, 1 << (bit % 64))),
        }
    }

    fn add_to(&self, set: &mut [u64]) {
        for (position, word) in &self.0 {
            set[*position] |= word;
        }
    }

    fn remove_from(&self, set: &mut [u64]) {
        for (position, word) in &self.0 {
            set[*position] &= !word;
        }
    }
}

fn subtract(set: &mut [u64], other: &[u64]) {
    for (word, other) in set.iter_mut().zip(other) {
        *word &= !other;
    }
}

/// The positions of the bits that are set, lowest first.
fn set_bits(set: Vec<u64>) -> impl Iterator<Item = usize> {
    set.into_iter().enumerate().filter(|(_, word)| *word != 0).flat_map(|(position, mut word)| {
        std::iter::from_fn(move || {
            if word == 0 {
                return None;
            }
            let lowest = position * 64 + word.trailing_zeros() as usize;
            word &= word - 1;
            Some(lowest)
        })
    })
}

/// An [`Index`] that is built at its first use after a change. It is not stored, and comparisons ignore it.
#[derive(Clone)]
pub(super) struct LazyIndex<T>(OnceLock<Arc<Index<T>>>);

impl<T> LazyIndex<T> {
    pub fn get_or_build(&self, build: impl FnOnce() -> Index<T>) -> &Index<T> {
        self.0.get_or_init(|| Arc::new(build()))
    }

    pub fn invalidate(&mut self) {
        self.0.take();
    }
}

impl<T> Default for LazyIndex<T> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl<T> PartialEq for LazyIndex<T> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<T> fmt::Debug for LazyIndex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("LazyIndex")
    }
}
