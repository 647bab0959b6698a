//! Random values from the operating system.
//!
//! aws-lc's generator is not used, because it takes 45 ms to start, which would be most of a command's run time.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

use crate::model::uuid_v4;

pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}

pub fn number() -> u64 {
    u64::from_be_bytes(bytes())
}

/// A version 4 UUID.
pub fn uuid() -> String {
    uuid_v4(bytes())
}

/// `N` random bytes as URL-safe base64. It never starts with `-`, so no command line mistakes it for a flag.
pub fn text<const N: usize>() -> String {
    loop {
        let text = BASE64_URL_SAFE_NO_PAD.encode(bytes::<N>());
        if !text.starts_with('-') {
            return text;
        }
    }
}

/// Eight hexadecimal digits.
pub fn short_id() -> String {
    uuid()[..8].to_owned()
}
