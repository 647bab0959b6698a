//! A token from the node's settings, which several callers share.

use crate::{
    model::{Secret, invalid, sha256_digest},
    web::{SharedToken, reloaded_files::ReloadedFiles},
};

/// The current value of a [`SharedToken`], if the node has one.
pub enum TokenSource {
    Unset,
    Fixed(Secret),
    File(ReloadedFiles<Secret>),
}

impl TokenSource {
    pub fn new(token: &Option<SharedToken>) -> Self {
        let parse = |files: &[Vec<u8>]| match String::from_utf8_lossy(&files[0]).trim() {
            "" => Err(invalid!("it is empty")),
            token => Ok(Secret::from(token.to_owned())),
        };
        match token {
            None => Self::Unset,
            Some(SharedToken::Fixed(token)) => Self::Fixed(token.clone()),
            Some(SharedToken::File(path)) => Self::File(ReloadedFiles::new(vec![path.clone()], parse)),
        }
    }

    pub fn current(&self) -> Option<Secret> {
        match self {
            Self::Unset => None,
            Self::Fixed(token) => Some(token.clone()),
            Self::File(file) => file.current().ok(),
        }
    }

    /// Whether `presented` is the token. Digests are compared, so that the time that it takes reveals nothing.
    pub fn accepts(&self, presented: Option<&str>) -> bool {
        let digest = |token: &str| sha256_digest(token.as_bytes());
        presented.zip(self.current()).is_some_and(|(presented, token)| digest(presented) == digest(token.expose()))
    }
}
