//! Traffic between nodes: framed requests over mutual TLS 1.3 with pinned keys, all on one port.
//!
//! After the TLS handshake, the caller sends a `Hello` that says who it is: a member, a probe node, or a node that
//! wants to join. `dial` is the calling side of that exchange; `authentication` and `listener` are the receiving side.

mod authentication;
mod dial;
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
