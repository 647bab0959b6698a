//! Thin wrappers around the operating system: the clock, randomness, threads, files, the console and systemd.

pub mod clock;
pub mod console;
pub mod files;
pub mod random;
pub mod systemd;
pub mod threads;
