//! The decisions of qu as pure code: no runtime, socket, file, clock or random source. Times and seeds are arguments.

pub mod access;
pub mod audit;
pub mod common_cause;
pub mod editing;
pub mod history;
pub mod incidents;
pub mod jobs;
pub mod membership;
pub mod outbox;
pub mod probe_budget;
pub mod schedule;
pub mod self_monitoring;
pub mod sharing;
pub mod state;
pub mod status_page;
pub mod verdict;
