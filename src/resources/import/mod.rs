//! Converts other monitors' configuration into checks and alerts.

pub mod blackbox;
pub mod conversion;
pub mod gatus;
