//! Signal, through a signal-cli-rest-api server.

use serde_json::{Value, json};

use super::{
    channel::{Channel, Outgoing, Transport},
    http::append_path,
    layout::truncate,
};
use crate::{
    engine::outbox::{FailureKind, SendFailure, SendResult},
    model::alert::SignalSpec,
};

/// A longer text would become an attachment.
const MAX_TEXT_BYTES: usize = 2000;

impl Channel for SignalSpec {
    /// In the text mode `normal` there is no markup, and mentions are not taken from the text.
    fn escape(&self, text: &str) -> String {
        text.to_owned()
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let text = truncate(&message.text(), MAX_TEXT_BYTES, char::len_utf8);
        let payload = json!({ "number": self.from, "recipients": self.to, "message": text, "text_mode": "normal" });
        let request = http.post(append_path(self.endpoint()?, "/v2/send")).json(&payload);
        let response = http.send("the Signal server", request).await?;
        if response.status.as_u16() == 429 {
            return Err(response.needs_correction("; Signal wants a challenge solved for this number"));
        }
        // The server answers 400 to every other failure, even one of its network.
        response.result_or(FailureKind::Temporary)?;
        // The answer is one result or, in later versions, a list of them.
        let answer = response.json();
        let results = answer.as_array().map_or(std::slice::from_ref(&answer), Vec::as_slice);
        match missed_recipients(results) {
            0 if results.iter().all(|result| result["timestamp"].is_null()) => Err(response.unconfirmed()),
            0 => Ok(String::new()),
            missed if missed >= self.to.len() && !self.to[0].starts_with("group.") => {
                Err(SendFailure::new(FailureKind::Temporary, "Signal delivered it to no recipient"))
            }
            missed => Ok(format!("{missed} of the recipients missed it")),
        }
    }
}

fn missed_recipients(results: &[Value]) -> usize {
    results.iter().filter_map(|result| result["errors"]["recipients"].as_array()).map(Vec::len).sum()
}
