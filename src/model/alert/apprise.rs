//! The options of an Apprise alert.

use url::Url;

use super::destination::{Destination, Policy, url_option};
use crate::model::{Invalid, Secret, Shape::Text, invalid_field, record};

record! {
    /// A configuration on an Apprise API server, which passes messages on to other services.
    pub struct AppriseSpec {
        /// The URL that notifies a stored configuration, as in http://apprise:8000/notify/KEY
        url as "apprise_url": Secret => Text(2048).at("url", "apprise.url").destination().sensitive().required();
        /// Notify only the services with these tags, as Apprise reads them
        tag as "apprise_tag": String => Text(512).at("tag", "apprise.tag").common();
    }
}

impl AppriseSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("apprise_url", self.url.expose())
    }
}

impl Destination for AppriseSpec {
    fn policy(&self) -> Policy {
        Policy::FOR_PEOPLE
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    fn receivers(&self) -> Vec<String> {
        vec![[self.url.expose().trim_end_matches('/'), &self.tag].join("\n")]
    }

    fn validate(&self) -> Result<(), Invalid> {
        if !self.endpoint()?.path().contains("/notify") {
            return Err(invalid_field!("{apprise_url} must end in /notify/KEY", apprise_url));
        }
        Ok(())
    }
}
