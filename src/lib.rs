//! qu: an uptime monitor in which every node probes, the nodes vote, and one elected master alerts once.
//!
//! A module imports only from those listed before it, which `layers.rs` checks. The library offers only the command
//! line and the Kubernetes resource types.

// 1. Decisions. No runtime, socket, file, clock or random source: times and seeds are arguments.
mod model;

mod budget;

mod schedule;

mod verdict;

mod outbox;

mod history;

mod members;
mod state;

mod document;

mod protocol;

// 2. Input and output. Each hides one outside system.
mod clock;

mod console;
mod random;
mod systemd;
mod threads;

mod storage;

mod settings;

mod identity;

mod net;

mod transport;

mod raft;

mod probe;

mod notify;

mod control;

mod web;

// 3. Programs.
mod probing;

mod cluster;

mod home;

mod daemon;

mod outpost;

mod operator;

mod manifest;

mod cli;

#[cfg(test)]
mod fixtures;
#[cfg(test)]
mod fuzz;
#[cfg(test)]
mod golden;
#[cfg(test)]
mod layers;

pub use crate::{cli::run, operator::crd};
