//! Networking that probes, channels and peers share: DNS, connecting, listening, trust roots and message framing.

mod authorities;
mod connect;
mod connection_limit;
mod dns;
mod dns_transport;
mod error;
mod failure_limit;
pub mod frame;
mod hosts;
pub mod http_client;
mod listen;
mod nameservers;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use self::{
    authorities::{
        ChainVerification, TrustRoots, Validity, signature_schemes, verify_tls12_signature, verify_tls13_signature,
    },
    connect::{Addresses, Progress, has_route},
    connection_limit::ConnectionLimit,
    dns::Dns,
    error::NetError,
    failure_limit::FailureLimit,
    listen::{accept, accept_tcp, listen},
    nameservers::{Question, ping_resolver, system_resolvers},
};

/// Raises the limit on open files to its maximum, and returns how many probes may run at once within it.
pub fn max_concurrent_probes() -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let open_files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    // The other half is for peers, notifications, the store, and probes that try two addresses at once.
    (open_files / 2).clamp(32, 16_384) as usize
}
