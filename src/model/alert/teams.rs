//! The options of a Microsoft Teams alert.

use url::Url;

use super::destination::{Destination, Policy, url_option};
use crate::model::{Invalid, Secret, Shape::Text, record};

record! {
    /// The webhook of a Teams workflow.
    pub struct TeamsSpec {
        /// The URL of the workflow's webhook
        webhook as "teams_webhook": Secret => Text(4096).at("webhook", "teams.webhook").secret().required();
    }
}

impl TeamsSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("teams_webhook", self.webhook.expose())
    }
}

impl Destination for TeamsSpec {
    fn policy(&self) -> Policy {
        Policy::FOR_PEOPLE
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    fn receivers(&self) -> Vec<String> {
        vec![self.webhook.expose().into()]
    }
}
