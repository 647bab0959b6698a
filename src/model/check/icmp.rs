//! The options of an ICMP check.

use std::time::Duration;

use super::{Check, CheckType, TargetForm};
use crate::model::{FeatureLevel, Invalid, Period, Shape::Number, invalid_field, record};

/// The time between the echo requests of one probe.
pub const ECHO_INTERVAL: Duration = Duration::from_millis(200);

record! {
    /// An ICMP check: one or more echo requests.
    pub struct IcmpSpec {
        /// How many echo requests to send, 200ms apart [default: 1]
        count as "icmp_count": u8 = 1 => Number(1, 50).at("count", "icmp.count");
        /// The percentage of echo requests that may be lost [default: all but one]
        max_loss as "icmp_max_loss": u8 = 99 => Number(0, 99).at("max-loss", "icmp.maxLoss");
        /// The time to live of the requests; a target that is more hops away is down [default: the system's]
        ttl as "icmp_ttl": u8 => Number(1, 255).at("ttl", "icmp.ttl").since(FeatureLevel::V2);
    }
}

impl IcmpSpec {
    /// How many replies a probe needs to pass.
    pub fn required_replies(&self) -> usize {
        let count = usize::from(self.count);
        count - count * usize::from(self.max_loss) / 100
    }
}

impl CheckType for IcmpSpec {
    fn target_form(&self) -> Option<TargetForm> {
        Some(TargetForm::Host)
    }

    fn validate(&self, check: &Check) -> Result<(), Invalid> {
        let timeout = check.timeout;
        if ECHO_INTERVAL * u32::from(self.count - 1) >= timeout.0 {
            let interval = Period(ECHO_INTERVAL);
            return Err(invalid_field!(
                "{icmp_count} requests, {interval} apart, do not fit into the timeout of {timeout}",
                icmp_count
            ));
        }
        Ok(())
    }
}
