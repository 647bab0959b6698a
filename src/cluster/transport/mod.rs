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
    listener::{NonMember, PeerHandler, listen},
    peers::{Network, Peers},
    pool::ConnectionPool,
    probe_node_connection::ProbeNodeConnection,
    tls::PeerTls,
};
