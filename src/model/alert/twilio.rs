//! The options of a Twilio alert.

use url::Url;

use super::destination::{Destination, Policy, is_alphanumeric_or, is_phone_number, or_default, url_option};
use crate::model::{Invalid, Secret, Shape::Text, invalid_field, record};

const DEFAULT_URL: &str = "https://api.twilio.com";

record! {
    /// A phone, and the Twilio account that sends it text messages.
    pub struct TwilioSpec {
        /// The account's SID, which starts with AC
        account as "twilio_account": String => Text(64).at("account", "twilio.accountSid").required();
        /// The SID of an API key, if the token is that key's secret
        user as "twilio_user": String => Text(64).at("user", "twilio.apiKeySid");
        /// The account's auth token, or the API key's secret
        token as "twilio_token": Secret => Text(256).at("token", "twilio.token").secret().required();
        /// The sender: a number, a name, or the SID of a messaging service
        from as "twilio_from": String => Text(64).at("from", "twilio.from").required();
        /// One recipient's number, as in +15551234567
        to as "twilio_to": String => Text(1024).at("to", "twilio.to").destination().required();
        /// The URL of the API [default: https://api.twilio.com]
        url as "twilio_url": String => Text(2048).at("url", "twilio.url").url();
    }
}

impl TwilioSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("twilio_url", or_default(&self.url, DEFAULT_URL))
    }
}

impl Destination for TwilioSpec {
    fn policy(&self) -> Policy {
        Policy::FOR_PEOPLE
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    fn receivers(&self) -> Vec<String> {
        vec![self.to.clone()]
    }

    fn validate(&self) -> Result<(), Invalid> {
        if !self.account.starts_with("AC") || !is_alphanumeric_or(&self.account, "") {
            return Err(invalid_field!("{twilio_account} must be a SID that starts with AC", twilio_account));
        }
        if !is_phone_number(&self.to) {
            return Err(invalid_field!(
                "{twilio_to} must be one number like +15551234567; add an alert for each recipient",
                twilio_to
            ));
        }
        Ok(())
    }
}
