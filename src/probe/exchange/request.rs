//! Writes an HTTP/1.1 request.

use bytes::Bytes;
use http::Request;

/// An extension of a request: the names of its headers as the user wrote them, for servers that compare them by case.
///
/// HTTP/2 ignores it, because it allows only lower case.
#[derive(Clone)]
pub struct HeaderSpellings(pub Vec<String>);

/// The request as it is sent. A header name that has no [spelling](HeaderSpellings) is written as in `User-Agent`.
pub fn encode(request: &Request<Bytes>) -> Bytes {
    let spellings = request.extensions().get().map_or(&[][..], |HeaderSpellings(names)| names);
    let mut bytes = Vec::with_capacity(256 + request.body().len());
    bytes.extend_from_slice(format!("{} {} HTTP/1.1\r\n", request.method(), request.uri()).as_bytes());
    for (name, value) in request.headers() {
        match spellings.iter().find(|spelling| spelling.eq_ignore_ascii_case(name.as_str())) {
            Some(spelling) => bytes.extend_from_slice(spelling.as_bytes()),
            None => push_title_case(&mut bytes, name.as_str()),
        }
        bytes.extend_from_slice(b": ");
        bytes.extend_from_slice(value.as_bytes());
        bytes.extend_from_slice(b"\r\n");
    }
    if !request.body().is_empty() {
        bytes.extend_from_slice(format!("Content-Length: {}\r\n", request.body().len()).as_bytes());
    }
    bytes.extend_from_slice(b"\r\n");
    bytes.extend_from_slice(request.body());
    bytes.into()
}

fn push_title_case(bytes: &mut Vec<u8>, name: &str) {
    let mut starts_word = true;
    for byte in name.bytes() {
        bytes.push(if starts_word { byte.to_ascii_uppercase() } else { byte });
        starts_word = byte == b'-';
    }
}
