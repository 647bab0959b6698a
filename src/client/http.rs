//! Calls over HTTP, for `QUPTIME_SERVER`.

use std::time::Duration;

use reqwest::StatusCode;
use serde::{Deserialize, de::DeserializeOwned};
use url::Url;

use super::ControlError;
use crate::{
    engine::state::Refusal,
    model::{
        Invalid, Secret, base_url, invalid, parse_url,
        text::{printable, root_cause},
    },
    net::{TrustRoots, http_client},
    protocol::{MAX_CONTROL_FRAME, control::Request},
};

/// A node, or a load balancer in front of several.
#[derive(Clone)]
pub struct Server {
    base: Url,
    token: Option<Secret>,
    client: reqwest::Client,
}

#[derive(Deserialize)]
struct ErrorBody {
    error: String,
}

impl Server {
    pub fn new(url: &str, token: Option<Secret>) -> Result<Self, Invalid> {
        let url = parse_url(url).map_err(|error| invalid!("QUPTIME_SERVER {error}"))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(invalid!("QUPTIME_SERVER must not have a user; set QUPTIME_TOKEN instead"));
        }
        let client = http_client::builder(TrustRoots::public()).build().map_err(|error| invalid!("{error}"))?;
        Ok(Self { base: base_url(url), token, client })
    }

    /// Returns the body of a successful response.
    pub async fn call(&self, request: Request, timeout: Duration) -> Result<Vec<u8>, ControlError> {
        let mut post = self.client.post(format!("{}api/v1/calls", self.base)).json(&request).timeout(timeout);
        if let Some(token) = &self.token {
            post = post.bearer_auth(token.expose());
        }
        let response = post.send().await.map_err(|error| self.no_response(root_cause(&error)))?;
        let status = response.status();
        let body =
            http_client::read_body(response, MAX_CONTROL_FRAME).await.map_err(|cause| self.no_response(cause))?;
        if status.is_success() {
            return Ok(body);
        }
        let Ok(ErrorBody { error }) = serde_json::from_slice(&body) else {
            return Err(
                self.no_response(format!("status {status}; is it qu 0.5 or later, with no sign-in page in front?"))
            );
        };
        let error = printable(&error);
        Err(match status {
            StatusCode::UNAUTHORIZED if self.token.is_none() => {
                ControlError::Denied(format!("set QUPTIME_TOKEN: {error}"))
            }
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN | StatusCode::TOO_MANY_REQUESTS => {
                ControlError::Denied(error)
            }
            StatusCode::PRECONDITION_FAILED => Refusal::conflict(error).into(),
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::BAD_GATEWAY => Refusal::unavailable(error).into(),
            _ => Refusal::invalid(error).into(),
        })
    }

    pub fn decode<T: DeserializeOwned>(&self, body: &[u8]) -> Result<T, ControlError> {
        serde_json::from_slice(body).map_err(|error| self.no_response(format!("the response cannot be read: {error}")))
    }

    fn no_response(&self, cause: String) -> ControlError {
        ControlError::NoResponse(self.base.to_string(), cause)
    }
}
