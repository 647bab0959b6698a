//! How a node finds its cluster, or creates one.

pub mod address_hints;
mod discover;
mod init;
mod join;
mod rediscovery;
mod registration;
mod registry;
