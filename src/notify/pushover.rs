//! Pushover's message API.

use std::time::Duration;

use super::{
    channel::{Channel, Outgoing, Transport},
    http::append_path,
    layout::truncate,
    message::Urgency,
};
use crate::{
    engine::outbox::{FailureKind, SendResult},
    model::alert::PushoverSpec,
};

const MAX_MESSAGE_LENGTH: usize = 1024;
const MAX_TITLE_LENGTH: usize = 250;
const MAX_URL_LENGTH: usize = 512;
/// Pushover asks for at least 5 s after an error of its own. This wait does not grow, so it is well above that.
const WAIT_AFTER_ERROR: Duration = Duration::from_secs(30);

impl Channel for PushoverSpec {
    /// Pushover shows plain text unless the request asks for HTML, which ours does not.
    fn escape(&self, text: &str) -> String {
        text.to_owned()
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let title = truncate(&message.subject(), MAX_TITLE_LENGTH, char::len_utf16);
        let body = truncate(&message.body(), MAX_MESSAGE_LENGTH, char::len_utf16);
        let priority = match message.unescaped().urgency() {
            Urgency::Low => "-1",
            Urgency::Normal => "0",
            Urgency::High => "1",
        };
        let mut fields = vec![
            ("token", self.token.expose()),
            ("user", self.user.expose()),
            ("title", &title),
            ("message", &body),
            ("priority", priority),
        ];
        let link = message.link().filter(|link| link.len() <= MAX_URL_LENGTH);
        fields.extend(link.as_deref().map(|link| ("url", link)));

        let request = http.post_form(append_path(self.endpoint()?, "/1/messages.json"), &fields);
        let response = http.send("Pushover", request).await?;
        let details = response.json();
        match response.status.as_u16() {
            429 => Err(response.needs_correction("; the application has used up its messages for the month")),
            400..500 if details["token"] == "invalid" => Err(response.needs_correction("; is the token right?")),
            400..500 if details["user"] == "invalid" => Err(response.needs_correction("; is the user key right?")),
            500.. => Err(response.failure(FailureKind::Throttled(WAIT_AFTER_ERROR), "")),
            _ => response.confirmed_result(details["status"] == 1),
        }
    }
}
