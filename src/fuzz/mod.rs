//! Feeds mutated samples to the parsers that we wrote, and uses whatever they accept. None may panic.
//!
//! In an ordinary run, the mutations are seeded and few. `tests/fuzz` runs the same tests under libFuzzer, which is
//! guided by coverage. It finds them by the word `fuzz` in their paths. A finding becomes a test beside its parser.

#[cfg(fuzzing_libfuzzer)]
mod guided;
#[cfg(not(fuzzing_libfuzzer))]
mod seeded;
mod tests;

#[cfg(fuzzing_libfuzzer)]
pub use self::guided::fuzz_bytes;
#[cfg(not(fuzzing_libfuzzer))]
pub use self::seeded::fuzz_bytes;

/// Words that parsers often get wrong, with spaces between them.
const AWKWARD: &str = "0 -1 1 255 65536 4294967296 9223372036854775807 18446744073709551615 99999999999999999999999 1e999 \
    0.0000000001 9999 24 60 0s 1ns 2562047h 9999999999h null true ~ \"\" [] {} [ ] { } ( ) {{ }} \" ' ` \\ : :: , . - + = != \
    % %00 # @ / // ? & * &a *a | $ ! < > \n \r\n \t \0 é İ 東京 🦀 \u{feff} \u{202e} --- end range http tcp push 9999-12-31T23:59:59Z";

/// Like [`fuzz_bytes`], for text.
pub fn fuzz(samples: &[&str], feed: impl Fn(&str)) {
    fuzz_bytes(samples, |bytes| feed(&String::from_utf8_lossy(bytes)));
}
