//! The gRPC probe: calls `grpc.health.v1.Health/Check`.
//!
//! The request and the response have one field each, so they are encoded here without a protobuf library.

use bytes::Bytes;
use http::{HeaderMap, Request, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use percent_encoding::percent_decode;
use url::Url;

use super::{
    Probe,
    attempt::{Attempt, Phase},
    exchange::{Stream, http2},
    http::authorization,
    tls_client::Handshake,
};
use crate::{
    model::{Address, GrpcSpec, Reason, parse_url, text::root_cause},
    net::NetError,
};

const MAX_RESPONSE_SIZE: usize = 4096;
/// The protobuf tag of `HealthCheckRequest.service`: field 1, with a length.
const SERVICE_TAG: u8 = 0x0a;
/// The protobuf tag of `HealthCheckResponse.status`: field 1, an integer.
const STATUS_TAG: u8 = 0x08;

pub async fn run(attempt: &Attempt, probe: &Probe, spec: &GrpcSpec) -> Result<(), NetError> {
    let Some(tokens) = &probe.tokens else {
        return call(attempt, probe, spec, None).await?.verify();
    };
    let mut bearer = Box::pin(tokens.bearer(attempt)).await?;
    let mut reply = call(attempt, probe, spec, Some(bearer.authorization())).await?;
    if reply.is_unauthenticated() && bearer.renew(attempt).await? {
        reply = call(attempt, probe, spec, Some(bearer.authorization())).await?;
    }
    reply.verify()
}

/// What the server has sent.
struct Reply {
    status: StatusCode,
    /// The trailers, or the headers if the response ends with those.
    metadata: HeaderMap,
    frame: Bytes,
}

impl Reply {
    fn is_unauthenticated(&self) -> bool {
        const UNAUTHENTICATED: &str = "16";
        self.status == StatusCode::UNAUTHORIZED
            || self.metadata.get("grpc-status").is_some_and(|code| code == UNAUTHENTICATED)
    }

    fn verify(&self) -> Result<(), NetError> {
        if self.status != StatusCode::OK {
            return Err(protocol_error(format!("status {}, which is not a gRPC response", self.status)));
        }
        verify_grpc_status(&self.metadata)?;
        verify_serving(&self.frame)
    }
}

/// Makes one call. `token` is the Authorization header for an OAuth2 token.
async fn call(attempt: &Attempt, probe: &Probe, spec: &GrpcSpec, token: Option<String>) -> Result<Reply, NetError> {
    let address = probe.check.target_address()?;
    let (url, request) = build_request(spec, &address, token)?;
    let socket = attempt.connect(&address).await?;
    let stream: Box<dyn Stream> = if spec.uses_tls {
        let name = spec.tls.server_name.parse().or_else(|_| Address::of_url(&url).map(|address| address.host))?;
        let handshake = Handshake { name: &name, protocols: &["h2"], sends_client_certificate: true };
        Box::new(probe.tls.connect(attempt, socket, handshake).await?)
    } else {
        Box::new(socket)
    };
    let (response, mut connection) = http2::send(attempt, stream, request).await?;
    let (head, body) = response.into_parts();
    if head.status != StatusCode::OK || verify_grpc_status(&head.headers).is_err() {
        return Ok(Reply { status: head.status, metadata: head.headers, frame: Bytes::new() });
    }
    attempt.enter(Phase::Body);
    let body = connection.drive(Limited::new(body, MAX_RESPONSE_SIZE).collect()).await;
    let body = body.map_err(|error| protocol_error(format!("no valid gRPC response: {}", root_cause(&*error))))?;
    let metadata = body.trailers().cloned().unwrap_or_default();
    Ok(Reply { status: head.status, metadata, frame: body.to_bytes() })
}

/// The request, and its URL, whose host is that of the check's Host header if it has one.
fn build_request(spec: &GrpcSpec, address: &Address, token: Option<String>) -> Result<(Url, Request<Bytes>), NetError> {
    let mut headers = spec.request.parsed_headers()?;
    let host = match headers.remove(header::HOST) {
        Some(host) => String::from_utf8_lossy(host.as_bytes()).into_owned(),
        None => address.to_string(),
    };
    let scheme = if spec.uses_tls { "https" } else { "http" };
    let url = parse_url(&format!("{scheme}://{host}/grpc.health.v1.Health/Check"))?;
    let mut request =
        Request::post(url.as_str()).header(header::CONTENT_TYPE, "application/grpc").header(header::TE, "trailers");
    if let Some(credentials) = token.or_else(|| authorization(&spec.request, &url)) {
        request = request.header(header::AUTHORIZATION, credentials);
    }
    let body = encode_request(&spec.service);
    let mut request = request.body(body).map_err(|error| protocol_error(error.to_string()))?;
    request.headers_mut().extend(headers);
    Ok((url, request))
}

/// A `HealthCheckRequest` in a gRPC frame: a zero for "not compressed", four bytes of length, and the message.
fn encode_request(service: &str) -> Bytes {
    // A varint. Two bytes are enough for the longest service name.
    let length = match service.len() {
        short @ ..128 => vec![short as u8],
        long => vec![long as u8 | 0x80, (long >> 7) as u8],
    };
    let message = [&[SERVICE_TAG], &length[..], service.as_bytes()].concat();
    [&[0], &(message.len() as u32).to_be_bytes()[..], &message].concat().into()
}

/// Fails unless the frame holds a `HealthCheckResponse` with the status `SERVING`.
fn verify_serving(frame: &[u8]) -> Result<(), NetError> {
    let status = match frame {
        [0, _, _, _, _, STATUS_TAG, 1, ..] => return Ok(()),
        [0, _, _, _, _, STATUS_TAG, 2, ..] => "NOT_SERVING",
        [0, _, _, _, _, STATUS_TAG, 3, ..] => "SERVICE_UNKNOWN",
        // Protobuf leaves out a field that is zero.
        [0, 0, 0, 0, 0] | [0, _, _, _, _, STATUS_TAG, ..] => "UNKNOWN",
        _ => return Err(protocol_error("the response is not from the gRPC health service".into())),
    };
    Err(NetError::new(Reason::NotServing, format_args!("the service is {status}")))
}

/// Fails if the headers or the trailers have a `grpc-status` other than OK.
fn verify_grpc_status(headers: &HeaderMap) -> Result<(), NetError> {
    const OK: &str = "0";
    const NOT_FOUND: &str = "5";
    const UNIMPLEMENTED: &str = "12";

    let text = |name| headers.get(name).map(|value| percent_decode(value.as_bytes()).decode_utf8_lossy());
    match text("grpc-status").as_deref() {
        None | Some(OK) => Ok(()),
        Some(NOT_FOUND) => Err(NetError::new(Reason::NotServing, "the server does not know the service")),
        Some(UNIMPLEMENTED) => Err(NetError::new(Reason::Protocol, "the server has no gRPC health service")),
        Some(code) => {
            let message = text("grpc-message").unwrap_or_default();
            Err(NetError::new(Reason::Status, format_args!("gRPC status {code}: {message}")))
        }
    }
}

fn protocol_error(detail: String) -> NetError {
    NetError::new(Reason::Protocol, detail)
}
