//! The gRPC probe: `grpc.health.v1.Health/Check`, whose two messages have one field each.

use bytes::Bytes;
use http::{HeaderMap, Request, header};
use http_body_util::{BodyExt, Limited};
use percent_encoding::percent_decode;

use super::{
    Probe,
    attempt::{Attempt, Phase},
    exchange::{Stream, exchange},
    http::authorization,
    tls_client::Handshake,
};
use crate::{
    model::{Address, Reason, parse_url, text::root_cause},
    net::NetError,
};

const MAX_RESPONSE_SIZE: usize = 4096;

pub async fn run(attempt: &Attempt, probe: &Probe, address: &Address) -> Result<(), NetError> {
    let (options, protocol) = (&*probe.check.options, |why: String| NetError::new(Reason::Protocol, why));
    let mut headers = options.parsed_headers()?;
    let host = headers
        .remove(header::HOST)
        .map_or_else(|| address.to_string(), |host| String::from_utf8_lossy(host.as_bytes()).into());
    let url = parse_url(&format!(
        "{}://{host}/grpc.health.v1.Health/Check",
        if options.grpc_tls { "https" } else { "http" }
    ))?;
    let mut request =
        Request::post(url.as_str()).header(header::CONTENT_TYPE, "application/grpc").header(header::TE, "trailers");
    if let Some(login) = authorization(&probe.check, &url) {
        request = request.header(header::AUTHORIZATION, login);
    }
    let mut request =
        request.body(encode_request(&options.grpc_service).into()).map_err(|why| protocol(why.to_string()))?;
    request.headers_mut().extend(headers);

    let socket = attempt.connect(address).await?;
    let stream: Box<dyn Stream> = if options.grpc_tls {
        let name =
            probe.check.tls_server_name.parse().or_else(|_| Address::of_url(&url).map(|address| address.host))?;
        Box::new(
            probe
                .tls
                .connect(attempt, socket, Handshake { name: &name, protocols: &["h2"], sends_client_certificate: true })
                .await?,
        )
    } else {
        Box::new(socket)
    };
    let (response, mut connection) = exchange(attempt, stream, request, true).await?;
    if response.status() != 200 {
        return Err(protocol(format!("status {}, which is not an answer of gRPC", response.status())));
    }
    let (head, body) = response.into_parts();
    verify_grpc_status(&head.headers)?;
    attempt.enter(Phase::Body);
    let reply = connection.drive(Limited::new(body, MAX_RESPONSE_SIZE).collect()).await;
    let reply = reply.map_err(|why| protocol(format!("no valid gRPC reply: {}", root_cause(&*why))))?;
    reply.trailers().map_or(Ok(()), verify_grpc_status)?;
    let status = match &reply.to_bytes()[..] {
        [0, _, _, _, _, 0x08, 1, ..] => return Ok(()),
        [0, _, _, _, _, 0x08, 2, ..] => "NOT_SERVING",
        [0, _, _, _, _, 0x08, 3, ..] => "SERVICE_UNKNOWN",
        [0, 0, 0, 0, 0] | [0, _, _, _, _, 0x08, ..] => "UNKNOWN",
        _ => return Err(protocol("the reply is not one of the gRPC health service".into())),
    };
    Err(NetError::new(Reason::NotServing, format_args!("the service is {status}")))
}

fn encode_request(service: &str) -> Bytes {
    let length = match service.len() {
        short @ ..128 => vec![short as u8],
        long => vec![long as u8 | 0x80, (long >> 7) as u8],
    };
    let message = [&[0x0a], &length[..], service.as_bytes()].concat();
    [&[0], &(message.len() as u32).to_be_bytes()[..], &message].concat().into()
}

fn verify_grpc_status(headers: &HeaderMap) -> Result<(), NetError> {
    let text = |name| headers.get(name).map(|value| percent_decode(value.as_bytes()).decode_utf8_lossy());
    let (reason, why) = match text("grpc-status").as_deref() {
        None | Some("0") => return Ok(()),
        Some("5") => (Reason::NotServing, "the server does not know the service".into()),
        Some("12") => (Reason::Protocol, "the server has no gRPC health service".into()),
        Some(code) => (Reason::Status, format!("gRPC status {code}: {}", text("grpc-message").unwrap_or_default())),
    };
    Err(NetError::new(reason, why))
}
