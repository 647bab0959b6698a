//! The options of a dead man's switch.

use url::Url;

use super::destination::{Destination, Intake, Policy, url_option};
use crate::model::{
    Invalid, Period, Secret,
    Shape::{self, Text},
    record,
};

record! {
    /// An outside service that qu calls regularly for as long as it works. The service raises the alarm when the calls
    /// stop.
    pub struct DeadmanSpec {
        /// The URL to call
        url as "deadman_url": Secret => Text(4096).at("url", "deadman.url").destination().sensitive().required();
        /// How often to call the URL [default: 1m]
        every as "deadman_every": Period = Period::seconds(60) =>
            Shape::millis(1000, 86_400_000).at("every", "deadman.every").common();
    }
}

impl DeadmanSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("deadman_url", self.url.expose())
    }
}

impl Destination for DeadmanSpec {
    fn policy(&self) -> Policy {
        Policy { intake: Intake::Nothing, ..Policy::FOR_PROGRAMS }
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    fn receivers(&self) -> Vec<String> {
        Vec::new()
    }
}
