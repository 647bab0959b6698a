//! Traffic between nodes: TLS 1.3 with pinned keys on one port, and calls in frames over it.

mod dial;
mod gate;
mod listener;
mod peers;
mod pool;
mod tls;
mod visitor;

pub use self::{
    dial::{Credential, Dialer},
    listener::{Door, Guest, listen},
    peers::{Network, Peers},
    pool::Pool,
    tls::Tls,
    visitor::Visitor,
};
