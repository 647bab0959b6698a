//! Text messages through Twilio.

use super::{
    channel::{Channel, Outgoing, Transport},
    http::append_path,
    layout::truncate,
};
use crate::{engine::outbox::SendResult, model::alert::TwilioSpec};

const MAX_BODY_LENGTH: usize = 1600;
/// Three segments. Each is charged for, and a carrier may drop a long message.
const MAX_DEFAULT_LENGTH: usize = 450;
/// Twilio's codes for a sender or a recipient that no message will work with.
const ADDRESS_ERRORS: [u64; 8] = [21211, 21212, 21408, 21606, 21608, 21610, 21612, 21614];

impl Channel for TwilioSpec {
    /// A text message has no markup.
    fn escape(&self, text: &str) -> String {
        text.to_owned()
    }

    async fn send(&self, Transport { http, .. }: &Transport, message: Outgoing<'_>) -> SendResult {
        let is_service = self.from.starts_with("MG") && self.from.len() == 34;
        let body = body(message);
        let fields = [
            (if is_service { "MessagingServiceSid" } else { "From" }, self.from.as_str()),
            ("To", &self.to),
            ("Body", &body),
            // Twilio then replaces characters such as a dash or an ellipsis, one of which would more than double the
            // segments.
            ("SmartEncoded", "true"),
        ];
        let url = append_path(self.endpoint()?, &format!("/2010-04-01/Accounts/{}/Messages.json", self.account));
        let user = if self.user.is_empty() { &self.account } else { &self.user };
        let request = http.post_form(url, &fields).basic_auth(user, Some(self.token.expose()));
        let response = http.send("Twilio", request).await?;
        match (response.status.as_u16(), response.json()["code"].as_u64()) {
            (401 | 404, _) => Err(response.needs_correction("; are the account and the token right?")),
            (400, Some(code)) if ADDRESS_ERRORS.contains(&code) => {
                Err(response.needs_correction(&format!(" with the error {code}, about the sender or the recipient")))
            }
            _ => response.result(),
        }
    }
}

/// A template's text, or else only the subject and why the check fails.
fn body(message: Outgoing<'_>) -> String {
    if message.has_custom_body() {
        return truncate(&message.body(), MAX_BODY_LENGTH, char::len_utf16);
    }
    let reason = match message.unescaped().single() {
        Ok(only) if only.is_test() => "This is a test.".into(),
        Ok(only) => only.vote_count().detail,
        Err(_) => String::new(),
    };
    truncate(format!("{}\n{reason}", message.subject()).trim_end(), MAX_DEFAULT_LENGTH, char::len_utf16)
}
