//! The options of a Matrix alert.

use url::Url;

use super::destination::{Destination, Policy, url_option, validate_bearer_token};
use crate::model::{Invalid, Secret, Shape::Text, invalid_field, record};

record! {
    /// A Matrix room, and the account that posts to it.
    pub struct MatrixSpec {
        /// The URL of the account's homeserver, as in https://matrix.example.com
        url as "matrix_url": String => Text(2048).at("url", "matrix.url").url().required();
        /// The account's access token
        token as "matrix_token": Secret => Text(4096).at("token", "matrix.token").secret().required();
        /// The room's id or alias, as in !abc:example.com or #ops:example.com
        room as "matrix_room": String => Text(255).at("room", "matrix.room").destination().required();
    }
}

impl MatrixSpec {
    pub fn endpoint(&self) -> Result<Url, Invalid> {
        url_option("matrix_url", &self.url)
    }
}

impl Destination for MatrixSpec {
    fn policy(&self) -> Policy {
        Policy::FOR_PEOPLE
    }

    fn urls(&self) -> Result<Vec<Url>, Invalid> {
        Ok(vec![self.endpoint()?])
    }

    fn receivers(&self) -> Vec<String> {
        vec![self.room.clone()]
    }

    fn validate(&self) -> Result<(), Invalid> {
        if !self.room.starts_with(['!', '#']) || self.room.contains(char::is_whitespace) {
            return Err(invalid_field!(
                "{matrix_room} must be an id that starts with !, or an alias with #",
                matrix_room
            ));
        }
        validate_bearer_token("matrix_token", &self.token)
    }
}
