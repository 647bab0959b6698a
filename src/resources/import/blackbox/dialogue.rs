//! Converts the `tcp` and `websocket` sections of a module, whose `query_response` is a dialogue with the server.
//!
//! A check of qu sends once and then waits once, and knows how a few protocols start TLS.

use base64::{Engine, prelude::BASE64_STANDARD};

use super::{
    http::take_credentials,
    module::{from_go_regex, take_tls},
};
use crate::{
    model::{Check, CheckKind, Invalid, ProbeSpec, SendExpect, StartTls, TcpSpec, TlsSpec, WebsocketSpec, invalid},
    resources::import::{checks::new_check, source::SourceSettings},
};

/// PostgreSQL's request for TLS, in base64.
const POSTGRES_SSL_REQUEST: &str = "AAAACATSFi8=";

/// One thing that the exporter does.
#[derive(PartialEq)]
enum Action {
    /// Waits for a line that matches this regular expression.
    Expect(String),
    /// Waits for exactly these bytes.
    ExpectBytes(String),
    Send(String),
    StartTls,
}

pub fn convert_tcp(name: &str, target: &str, hostname: &str, settings: &mut SourceSettings) -> Result<Check, Invalid> {
    let actions = take_actions(settings);
    let mut tls = take_tls(settings, "tls_config");
    let uses_tls = settings.take_bool("tls", false);
    let (starttls, exchange) = match actions.iter().position(|action| *action == Action::StartTls) {
        Some(index) => {
            if actions[index + 1..].iter().any(Action::is_expectation) {
                settings.note("qu's probe ends with the TLS handshake, without the dialogue after it");
            }
            (protocol_of(&actions[..index])?, SendExpect::default())
        }
        None => (StartTls::None, first_exchange(&actions, settings)?),
    };
    if !uses_tls && starttls == StartTls::None {
        return Ok(Check {
            spec: ProbeSpec::Tcp(TcpSpec { exchange }).into(),
            ..new_check(name, CheckKind::Tcp, target)
        });
    }
    if tls.server_name.is_empty() {
        tls.server_name = hostname.into();
    }
    // A tls check always watches the expiry, and this is the least that it takes.
    tls.warn_days = 1;
    settings.note("a tls check is down from one day before its certificate expires");
    let mut spec = TlsSpec { starttls, ..TlsSpec::default() };
    (*spec.tls, *spec.exchange) = (tls, exchange);
    Ok(Check { spec: ProbeSpec::Tls(spec).into(), ..new_check(name, CheckKind::Tls, target) })
}

pub fn convert_websocket(name: &str, target: &str, settings: &mut SourceSettings) -> Result<Check, Invalid> {
    let mut spec = WebsocketSpec::default();
    take_credentials(&mut spec.request, "http_config.", settings);
    let tls = take_tls(settings, "http_config.tls_config");
    if target.starts_with("wss://") {
        *spec.tls = tls;
    }
    let mut actions = take_actions(settings).into_iter().peekable();
    if let Some(Action::Send(text)) = actions.next_if(|action| matches!(action, Action::Send(_))) {
        spec.options.send = text.into();
    }
    let is_literal = |action: &Action| matches!(action, Action::Expect(pattern) if regex::escape(pattern) == *pattern);
    if let Some(Action::Expect(text)) = actions.next_if(is_literal) {
        spec.options.expect = text;
    }
    if actions.any(|action| action.is_expectation()) {
        settings.problem("query_response; qu sends one message, and waits for one that contains a text");
    }
    Ok(Check { spec: ProbeSpec::Websocket(spec).into(), ..new_check(name, CheckKind::Websocket, target) })
}

impl Action {
    fn is_expectation(&self) -> bool {
        matches!(self, Self::Expect(_) | Self::ExpectBytes(_))
    }
}

fn take_actions(settings: &mut SourceSettings) -> Vec<Action> {
    let mut actions = Vec::new();
    for entry in settings.take_list("query_response") {
        let mut entry = SourceSettings::new("", entry);
        actions.extend(entry.take_nonempty("expect").map(Action::Expect));
        actions.extend(entry.take_nonempty("expect_bytes").map(Action::ExpectBytes));
        actions.extend(entry.take_nonempty("send").map(Action::Send));
        actions.extend(entry.take_bool("starttls", false).then_some(Action::StartTls));
    }
    actions
}

/// Recognizes a protocol by the command that asks for TLS.
fn protocol_of(actions: &[Action]) -> Result<StartTls, Invalid> {
    let command =
        actions.iter().rev().find_map(|action| if let Action::Send(text) = action { Some(text.trim()) } else { None });
    match command.unwrap_or_default() {
        POSTGRES_SSL_REQUEST => Ok(StartTls::Postgres),
        command if command.eq_ignore_ascii_case("STARTTLS") => Ok(StartTls::Smtp),
        command if command.to_ascii_uppercase().ends_with(" STARTTLS") => Ok(StartTls::Imap),
        _ => Err(invalid!("qu starts TLS only in SMTP, IMAP and PostgreSQL")),
    }
}

/// What is sent before the first expectation, and that expectation.
fn first_exchange(actions: &[Action], settings: &mut SourceSettings) -> Result<SendExpect, Invalid> {
    let (mut send, mut regex) = (String::new(), String::new());
    let mut actions = actions.iter();
    for action in actions.by_ref() {
        match action {
            Action::Send(text) | Action::ExpectBytes(text) if may_be_binary(text) => {
                return Err(invalid!("its dialogue seems to have a !!binary value, and a tcp check sends only text"));
            }
            Action::Send(line) => send += &format!("{line}\n"),
            // The exporter matches each line without its end.
            Action::Expect(pattern) => regex = format!("(?mR){}", from_go_regex(pattern)),
            Action::ExpectBytes(text) => regex = format!("^{}", regex::escape(text)),
            Action::StartTls => {}
        }
        if action.is_expectation() {
            break;
        }
    }
    if actions.any(Action::is_expectation) {
        settings.problem("query_response after its first expectation; qu sends once, and waits once");
    }
    Ok(SendExpect { send: send.into(), regex, ..SendExpect::default() })
}

/// The parser keeps the base64 of a `!!binary` value, and drops its tag. A command such as `PING` is valid base64 too.
fn may_be_binary(text: &str) -> bool {
    let text = text.replace('\n', "");
    let is_word =
        text.bytes().all(|byte| byte.is_ascii_uppercase()) || text.bytes().all(|byte| byte.is_ascii_lowercase());
    !is_word && BASE64_STANDARD.decode(text).is_ok()
}
