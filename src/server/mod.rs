//! `qu serve`: the process around one cluster member.
//!
//! Each long-running task is a struct that owns its state. Tasks share only small handles, such as the current phase
//! and the status warnings, and reach the member through the traits in `local_member`.
//!
//! | Module | Lives for | Does |
//! |---|---|---|
//! | `serve` | the process | builds the parts below, starts them and shuts them down |
//! | `service` | the process | carries out every user request, for `control_socket` and `web_backend` |
//! | `peer_handler` | the process | answers other nodes |
//! | `hooks` | the process | runs the commands that are configured for role changes |
//! | `lifecycle` | the process | runs `bootstrap` or `member_runner`, depending on what the store holds |
//! | `bootstrap`, `go_migration` | the time in no cluster | join or create a cluster |
//! | `member_runner` | one run of the member | starts the member and the tasks below, and shuts them down |
//! | `config_file` | one run of the member | keeps `cluster.yaml` and the configuration in step |
//! | `role`, `vip` | one run of the member | follow leadership, for the hooks and the floating address |
//! | `upkeep`, `local_stats` | one run of the member | do periodic upkeep, and save latencies |
//!
//! `probe_node` is the whole server for a node that only probes. `data_dir` works on a directory while none runs.
//! `kuma_database` reads the file of an import, for the web app and the command line.

mod access_reviews;
mod api_tokens;
mod bootstrap;
pub mod config_file;
mod control_socket;
pub mod data_dir;
mod doctor;
mod enrollment;
mod environment;
mod example_notifications;
#[cfg(test)]
mod fixtures;
pub mod go_migration;
mod hooks;
mod key_rotation;
pub mod kuma_database;
mod lifecycle;
mod listeners;
mod local_member;
mod local_stats;
mod member_changes;
mod member_runner;
mod on_demand_probes;
mod operator_reports;
mod peer_handler;
mod phase;
pub mod probe_node;
mod role;
mod serve;
mod service;
pub mod settings;
mod upkeep;
mod vip;
mod warnings;
mod web_backend;

pub use self::serve::serve;
