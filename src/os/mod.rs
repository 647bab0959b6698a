//! Thin wrappers around the operating system: the clock, randomness, threads, files, the host name, the console and
//! systemd.

pub mod clock;
pub mod console;
pub mod files;
pub mod host;
pub mod random;
pub mod systemd;
pub mod threads;
pub mod user;
