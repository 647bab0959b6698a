//! qu: an uptime monitor in which every node probes, the nodes vote, and one elected master alerts once.
//!
//! The modules are listed in layers. A module imports only from the layers above its own, which `layers.rs` checks.
//! The library exports only the command line and the Kubernetes resource types.

// Layer 1: checks, alerts and the other things that users configure.
mod model;

// Layer 2: pure decisions, and the operating system.
mod engine;
mod os;

// Layer 3: messages between processes, and networking.
mod net;
mod protocol;

// Layer 4: one outside system or format each.
mod client;
mod notify;
mod probe;
mod resources;

// Layer 5: runs the probes that are due, and serves HTTP.
mod prober;
mod web;

// Layer 6: one member of a cluster.
mod cluster;

// Layer 7: the long-running programs.
mod operator;
mod server;

// Layer 8: the command line.
mod cli;

#[cfg(test)]
mod fixtures;
#[cfg(test)]
mod fuzz;
#[cfg(test)]
mod golden;
#[cfg(test)]
mod layers;

pub use crate::{cli::run, resources::crd};
