//! A member's periodic upkeep. These are separate tasks, because a commit or a DNS lookup may block for long.

mod address_prefetch;
mod housekeeping;
mod settings_reconciler;

use std::time::Duration;

pub use self::{
    address_prefetch::AddressPrefetch, housekeeping::Housekeeping, settings_reconciler::SettingsReconciler,
};

const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(500);
