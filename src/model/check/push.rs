//! The options of a push check.

use super::{Check, CheckType, TargetForm};
use crate::model::{
    Invalid, Period, Secret,
    Shape::{self, Text},
    invalid_field, record,
};

const MIN_TOKEN_LENGTH: usize = 16;

record! {
    /// A push check: a job calls a URL at each interval, and the check is down when a call is late.
    pub struct PushSpec {
        /// The secret part of the URL that the job calls
        token as "push_token": Secret => Text(128).at("token", "push.token").secret().required();
        /// How late the job may be [default: 1m]
        grace as "push_grace": Period = Period::seconds(60) => Shape::up_to_hours(31 * 24).at("grace", "push.grace");
    }
}

impl CheckType for PushSpec {
    fn target_form(&self) -> Option<TargetForm> {
        None
    }

    fn validate(&self, _: &Check) -> Result<(), Invalid> {
        let token = self.token.expose();
        let is_url_safe = token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        if token.len() < MIN_TOKEN_LENGTH || !is_url_safe {
            return Err(invalid_field!(
                "{push_token} must be {MIN_TOKEN_LENGTH} or more letters, digits, - and _; try `openssl rand -hex 16`",
                push_token
            ));
        }
        Ok(())
    }
}
