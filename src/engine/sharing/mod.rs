//! Shared checks: those that only some nodes of each location probe.
//!
//! `DESIGN.md` beside this file explains the rules.

mod roster;
mod share;
mod share_index;

pub use self::{
    roster::{Partition, Pool, Roster, RosterNode, Turn, confirmers, pools_of},
    share::{Share, ShareRequest, ShareUpdate, SharedCheck},
    share_index::ShareIndex,
};
