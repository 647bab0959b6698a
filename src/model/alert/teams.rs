//! The options of a Microsoft Teams alert.

use super::destination::chat_webhook;
use crate::model::{Secret, Shape::Text, record};

record! {
    /// The webhook of a Teams workflow.
    pub struct TeamsSpec {
        /// The URL of the workflow's webhook
        webhook as "teams_webhook": Secret => Text(4096).at("webhook", "teams.webhook").secret().required();
    }
}

chat_webhook!(TeamsSpec, "teams_webhook");
