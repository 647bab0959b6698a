//! The options of a Signal alert.

use url::Url;

use super::destination::{Destination, Policy, is_phone_number, url_option};
use crate::model::{
    Invalid, Secret,
    Shape::{Text, Words},
    invalid_field, record,
};

record! {
    /// Recipients on Signal, and the signal-cli-rest-api server that sends to them.
    pub struct SignalSpec {
        /// The URL of the signal-cli-rest-api server
        url as "signal_url": Secret => Text(2048).at("url", "signal.url").destination().sensitive().required();
        /// The number that the server has registered, as in +15551234567
        from as "signal_from": String => Text(16).at("from", "signal.from").required();
        /// The recipients' numbers, or the id of one group, which starts with `group.`
        to as "signal_to": Vec<String> => Words(64).at("to", "signal.to").destination().required();
    }
}

impl SignalSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("signal_url", self.url.expose())
    }
}

impl Destination for SignalSpec {
    fn policy(&self) -> Policy {
        Policy::FOR_PEOPLE
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    fn receivers(&self) -> Vec<String> {
        self.to.clone()
    }

    fn validate(&self) -> Result<(), Invalid> {
        if !is_phone_number(&self.from) {
            return Err(invalid_field!("{signal_from} must be a number like +15551234567", signal_from));
        }
        let is_group = matches!(&self.to[..], [only] if only.starts_with("group."));
        if !is_group && !self.to.iter().all(|to| is_phone_number(to)) {
            return Err(invalid_field!("{signal_to} must be numbers like +15551234567, or one group", signal_to));
        }
        Ok(())
    }
}
