//! Runs a test under libFuzzer, with the arguments that `tests/fuzz` gives it.

use std::{fs, panic::AssertUnwindSafe, path::PathBuf};

use bolero_engine::{BorrowedSliceTest, Engine, driver::Options};
use bolero_libfuzzer::LibFuzzerEngine;

use super::AWKWARD;

/// Adds the samples to the corpus in the directory `QU_FUZZ_DIR`, and fuzzes until libFuzzer ends the process.
pub fn fuzz_bytes(samples: &[impl AsRef<[u8]>], feed: impl Fn(&[u8])) {
    let directory = PathBuf::from(std::env::var_os("QU_FUZZ_DIR").unwrap());
    for (number, sample) in samples.iter().enumerate() {
        fs::write(directory.join(format!("corpus/sample-{number}")), sample).unwrap();
    }
    let entry = |word: &str| format!("\"{}\"\n", String::from_iter(word.bytes().map(|byte| format!("\\x{byte:02x}"))));
    fs::write(directory.join("dictionary"), String::from_iter(AWKWARD.split(' ').map(entry))).unwrap();

    let feed = AssertUnwindSafe(feed);
    let test = BorrowedSliceTest::new(move |bytes: &[u8]| (*feed)(bytes));
    LibFuzzerEngine::default().run(test, Options::default().with_shrink_time(Default::default()));
}
