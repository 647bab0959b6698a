//! Mutates samples with a fixed seed, for ordinary test runs.

use proptest::{prelude::*, sample::Index, test_runner::TestRunner};

use super::AWKWARD;
use crate::fixtures::seeded;

/// Splits text into words and punctuation marks, so that a mutation often leaves the outer syntax valid.
fn tokens(bytes: &[u8]) -> Vec<&[u8]> {
    bytes.chunk_by(|a, b| a.is_ascii_alphanumeric() && b.is_ascii_alphanumeric()).collect()
}

/// Calls `feed` with samples in which up to three words are changed. `PROPTEST_CASES` says how often.
pub fn fuzz_bytes(samples: &[impl AsRef<[u8]>], feed: impl Fn(&[u8])) {
    let changes = prop::collection::vec((0..6u8, any::<Index>(), any::<Index>()), 1..4);
    let awkward: Vec<&[u8]> = AWKWARD.split(' ').map(str::as_bytes).collect();
    let mangled = (any::<Index>(), changes).prop_map(|(sample, changes)| {
        let mut tokens = tokens(sample.get(samples).as_ref());
        for (kind, place, other) in changes {
            let words: Vec<usize> =
                (0..tokens.len()).filter(|at| tokens[*at].is_ascii() && tokens[*at].len() > 1).collect();
            let at = if kind < 2 && !words.is_empty() { *place.get(&words) } else { place.index(tokens.len()) };
            match kind {
                0 | 2 => tokens[at] = other.get::<&[u8]>(&awkward),
                1 => tokens[at] = other.get::<&[u8]>(&tokens),
                3 => tokens.insert(at, other.get::<&[u8]>(&awkward)),
                4 => tokens[at] = b"",
                _ => tokens.insert(at, other.get::<&[u8]>(&tokens)),
            }
        }
        tokens.concat()
    });
    let survives = |bytes: Vec<u8>| {
        feed(&bytes);
        Ok(())
    };
    TestRunner::new(seeded()).run(&mangled, survives).unwrap();
}
