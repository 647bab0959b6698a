//! Limits the memory that all probes of this process hold for bodies.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::{model::Reason, net::NetError};

const MAX_TOTAL_BYTES: usize = 128 << 20;
/// A reservation up to this size is always granted, so that large bodies cannot stop the probes of small ones.
const ALWAYS_GRANTED_BYTES: usize = 64 << 10;

static TOTAL_BYTES: AtomicUsize = AtomicUsize::new(0);

/// A share of [`MAX_TOTAL_BYTES`], which is given back when this is dropped.
#[derive(Default)]
pub struct Reservation(usize);

impl Reservation {
    /// Fails, so that the probe abstains, if the share grows while the total is over the limit.
    pub fn grow_to(&mut self, bytes: usize) -> Result<(), NetError> {
        let growth = bytes.saturating_sub(self.0);
        self.0 += growth;
        let total = TOTAL_BYTES.fetch_add(growth, Ordering::Relaxed) + growth;
        if growth > 0 && bytes > ALWAYS_GRANTED_BYTES && total > MAX_TOTAL_BYTES {
            return Err(NetError::new(Reason::Local, "this node is reading too many large bodies at once"));
        }
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        TOTAL_BYTES.fetch_sub(self.0, Ordering::Relaxed);
    }
}
