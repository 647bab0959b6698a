//! The options of a PagerDuty alert.

use std::time::Duration;

use url::Url;

use super::destination::{Destination, Policy, is_alphanumeric_or, or_default, url_option};
use crate::model::{Invalid, Secret, Shape::Text, invalid_field, record};

const DEFAULT_URL: &str = "https://events.pagerduty.com";
const ROUTING_KEY_LENGTH: usize = 32;

record! {
    /// An Events API v2 integration of a PagerDuty service.
    pub struct PagerDutySpec {
        /// The key of an Events API v2 integration
        routing_key as "pagerduty_routing_key": Secret =>
            Text(64).at("routing-key", "pagerduty.routingKey").secret().required();
        /// The URL of the Events API [default: https://events.pagerduty.com]
        url as "pagerduty_url": String => Text(2048).at("url", "pagerduty.url").url();
    }
}

impl PagerDutySpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("pagerduty_url", or_default(&self.url, DEFAULT_URL))
    }
}

impl Destination for PagerDutySpec {
    /// A page wakes someone up, so by default it takes an outage that has lasted a minute.
    fn policy(&self) -> Policy {
        Policy {
            max_concurrent_sends: 4,
            notifies_of_degraded: false,
            default_delay: Duration::from_secs(60),
            ..Policy::FOR_PROGRAMS
        }
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    fn receivers(&self) -> Vec<String> {
        vec![[self.url.as_str(), self.routing_key.expose()].join("\n")]
    }

    fn validate(&self) -> Result<(), Invalid> {
        let key = self.routing_key.expose();
        if key.len() != ROUTING_KEY_LENGTH || !is_alphanumeric_or(key, "") {
            return Err(invalid_field!("{pagerduty_routing_key} must be 32 letters and digits", pagerduty_routing_key));
        }
        Ok(())
    }
}
