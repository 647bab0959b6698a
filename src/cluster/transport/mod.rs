//! Traffic between nodes: TLS 1.3 with pinned keys on one port, and calls in frames over it.

mod dial;
mod join_rate_limit;
mod listener;
mod peers;
mod pool;
mod probe_node_connection;
mod tls;

pub use self::{
    dial::{Credential, Dialer},
    listener::{Door, Guest, listen},
    peers::{Network, Peers},
    pool::Pool,
    probe_node_connection::Visitor,
    tls::Tls,
};
