//! The options of an Alertmanager alert.

use std::time::Duration;

use url::Url;

use super::destination::{Destination, Intake, Policy, url_option, validate_bearer_token};
use crate::model::{Invalid, Secret, Shape::Text, invalid_field, record};

const MAX_REPLICAS: usize = 8;
/// Alertmanager resolves an alert that is not sent again.
const REFRESH_INTERVAL: Duration = Duration::from_secs(60);

record! {
    /// A Prometheus Alertmanager, which may have several replicas.
    pub struct AlertmanagerSpec {
        /// The URL of each replica, separated by commas
        url as "alertmanager_url": Secret => Text(4096).at("url", "alertmanager.url").destination().sensitive().required();
        /// A bearer token
        token as "alertmanager_token": Secret => Text(4096).at("token", "alertmanager.token").secret();
    }
}

impl Destination for AlertmanagerSpec {
    fn policy(&self) -> Policy {
        Policy { intake: Intake::Batches, refresh_interval: Some(REFRESH_INTERVAL), ..Policy::FOR_PROGRAMS }
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        let replicas = self.url.expose().split(',');
        if replicas.clone().count() > MAX_REPLICAS {
            return Err(invalid_field!(
                "{alertmanager_url} may name at most {MAX_REPLICAS} replicas",
                alertmanager_url
            ));
        }
        replicas.map(|url| url_option("alertmanager_url", url)).collect()
    }

    fn receivers(&self) -> Vec<String> {
        self.url.expose().split(',').map(|url| url.trim().into()).collect()
    }

    fn validate(&self) -> Result<(), Invalid> {
        validate_bearer_token("alertmanager_token", &self.token)
    }
}
