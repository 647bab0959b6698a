//! A dead man's switch: a GET request that shows that qu still works.

use super::channel::{Channel, Outgoing, Transport};
use crate::{
    engine::outbox::{FailureKind, SendResult},
    model::alert::DeadmanSpec,
};

impl Channel for DeadmanSpec {
    /// The request carries no text.
    fn escape(&self, text: &str) -> String {
        text.to_owned()
    }

    async fn send(&self, Transport { http, .. }: &Transport, _: Outgoing<'_>) -> SendResult {
        let response = http.send("the dead man's switch", http.get(self.endpoint()?)).await?;
        response.result_or(FailureKind::Temporary)
    }
}
