//! Discord webhooks.

use std::{net::SocketAddr, time::Duration};

use reqwest::{
    Client, Response, StatusCode,
    dns::{Addrs, Name, Resolve, Resolving},
    header, redirect,
};
use serde::Deserialize;
use serde_json::json;
use url::Url;

use super::Letter;
use crate::{
    model::text::{root_cause, shorten},
    net::{Authorities, Dns},
    outbox::{FailureKind, SendFailure},
};

/// In UTF-16 units, which is the stricter reading of Discord's "characters".
const LONGEST_CONTENT: usize = 2000;
const UNKNOWN_WEBHOOK: u32 = 10015;

pub fn client(dns: Dns) -> Result<Client, reqwest::Error> {
    let builder =
        Client::builder().tls_backend_preconfigured(Authorities::public().client(|tls| tls.with_no_client_auth()));
    (builder.dns_resolver(Resolver(dns)).user_agent("quptime/1.0"))
        .connect_timeout(Duration::from_secs(5))
        .timeout(Duration::from_secs(10))
        // A redirected POST would turn into a GET, whose success would mean nothing.
        .redirect(redirect::Policy::none())
        // On a new connection, a failure shows whether anything was sent.
        .pool_max_idle_per_host(0)
        .build()
}

pub async fn send(client: &Client, mut webhook: Url, letter: &Letter) -> Result<(), SendFailure> {
    // Without it, Discord answers before it knows whether the message was saved.
    if webhook.query_pairs().all(|(name, _)| name != "wait") {
        webhook.query_pairs_mut().append_pair("wait", "true");
    }
    let message = json!({ "content": content(letter), "allowed_mentions": { "parse": [] } });
    match client.post(webhook).header("webhook-id", &letter.id).json(&message).send().await {
        Ok(response) if response.status().is_success() => Ok(()),
        Ok(response) => Err(refusal(response).await),
        Err(error) => {
            let kind = if error.is_connect() { FailureKind::Unreachable } else { FailureKind::Temporary };
            Err(SendFailure::new(
                kind,
                format_args!("the webhook did not answer: {}", root_cause(&error.without_url())),
            ))
        }
    }
}

fn content(letter: &Letter) -> String {
    if letter.has_own_body {
        return fit(&letter.body, LONGEST_CONTENT);
    }
    // A backtick would open or close the code block.
    let [subject, body] = [&letter.subject, &letter.body].map(|text| text.replace('`', "'"));
    let opening = format!("{subject}\n```\n");
    format!("{opening}{}\n```", fit(&body, LONGEST_CONTENT - opening.encode_utf16().count() - "\n```".len()))
}

fn fit(text: &str, units: usize) -> String {
    let mut used = 0;
    let fitting = text.chars().take_while(|character| {
        used += character.len_utf16();
        used <= units
    });
    shorten(text, fitting.count())
}

/// The answer's text is left out, as a proxy may quote the secret URL in it.
async fn refusal(mut response: Response) -> SendFailure {
    #[derive(Default, Deserialize)]
    struct Details {
        code: Option<u32>,
        retry_after: Option<f64>,
    }
    let status = response.status();
    let in_header = response.headers().get(header::RETRY_AFTER).and_then(|wait| wait.to_str().ok()?.parse().ok());
    let mut body = Vec::new();
    while let Ok(Some(chunk)) = response.chunk().await
        && body.len() < 4096
    {
        body.extend(chunk);
    }
    let details: Details = serde_json::from_slice(&body).unwrap_or_default();
    let wait = details.retry_after.or(in_header).and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let kind = match status {
        _ if details.code == Some(UNKNOWN_WEBHOOK) => FailureKind::Gone,
        StatusCode::BAD_REQUEST | StatusCode::PAYLOAD_TOO_LARGE => FailureKind::Rejected,
        _ => wait.map_or(FailureKind::Temporary, FailureKind::Throttled),
    };
    let advice = if kind == FailureKind::Gone { "; it was deleted, so give the alert a new one" } else { "" };
    SendFailure::new(kind, format_args!("the webhook answered {status}{advice}"))
}

struct Resolver(Dns);

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let dns = self.0.clone();
        Box::pin(async move {
            let addresses = dns.addresses(&name.as_str().parse()?).await?;
            Ok(Box::new(addresses.into_iter().map(|ip| SocketAddr::new(ip, 0))) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_message_keeps_its_subject_and_its_fence_and_marks_the_cut() {
        let body = "🔥 ``` @everyone ".repeat(1000);
        let letter = Letter { id: String::new(), subject: "shop DOWN".into(), body, has_own_body: false };
        let fenced = content(&letter);
        assert!(fenced.starts_with("shop DOWN\n```\n🔥") && fenced.ends_with("…\n```"));
        assert_eq!(fenced.matches("```").count(), 2);
        for text in [fenced, content(&Letter { has_own_body: true, ..letter })] {
            assert!((1998..=2000).contains(&text.encode_utf16().count()));
        }
    }
}
