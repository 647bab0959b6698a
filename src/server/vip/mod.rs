//! The VIP, which users know as the floating address. It follows the leader, and is never on two hosts.
//!
//! The address has a short lifetime in the kernel. It is renewed only under the leader's lease, which ends before a
//! successor can be elected. So a successor is safe after one lifetime, whatever happened to its predecessor. It
//! need not wait if the predecessor announces that it has released the address.

mod holder;
mod host;
mod interface;

pub use self::{
    holder::VipHolder,
    host::{RealVipHost, VipHost},
};
