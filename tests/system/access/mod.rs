//! Who may use the pages and the API, and how they sign in.

mod api;
mod kubernetes;
mod listeners;
mod providers;
mod remote;
mod routes;
mod sessions;

use serde_json::Value;

use crate::support::{Node, http::exchange};

/// A response of the private listener.
#[derive(Debug)]
struct Reply {
    status: u16,
    head: String,
    body: String,
}

impl Reply {
    fn header(&self, name: &str) -> &str {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(own, _)| own.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value)
    }

    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("{self:?}"))
    }

    /// The `Cookie` header that a browser would send next.
    fn cookie(&self) -> String {
        format!("Cookie: {}", self.header("set-cookie").split(';').next().unwrap())
    }
}

/// Sends `line`, as in `GET /`, with a `Host` header unless `headers` has one.
#[track_caller]
fn request(node: &Node, line: &str, headers: &[&str], body: &str) -> Reply {
    let address = node.http_address();
    let host = format!("Host: {address}");
    let host = headers.iter().all(|header| !header.starts_with("Host:")).then_some(host.as_str());
    let headers: String =
        headers.iter().copied().chain(host).filter(|it| !it.is_empty()).map(|it| format!("{it}\r\n")).collect();
    let response =
        exchange(&address, &format!("{line} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len()))
            .unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    Reply { status: head.split(' ').nth(1).unwrap().parse().unwrap(), head: head.into(), body: body.into() }
}

fn bearer(token: &str) -> String {
    format!("Authorization: Bearer {}", token.trim())
}

/// Creates a token for a role such as `editor` or `editor:shop`, and returns it.
fn new_token(node: &Node, binding: &str) -> String {
    let (role, flag) =
        binding.split_once(':').map_or((binding, String::new()), |(role, own)| (role, format!("--namespace {own}")));
    node.qu(&format!("token create {role} --role {role} {flag}")).trim().to_owned()
}
