//! A probe target, a mock of Discord, and a minimal HTTP server and client.

use std::{
    collections::VecDeque,
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::Arc,
    time::Instant,
};

use parking_lot::Mutex;
use serde_json::Value;

use super::{eventually, loopback_listener};

/// A request that a mock server has received.
pub struct Request {
    pub from: SocketAddr,
    to: SocketAddr,
    head: String,
    pub body: String,
}

/// Serves HTTP on `listener` in the background. `respond` returns the status and the body.
pub fn serve(listener: TcpListener, respond: impl Fn(&Request) -> (u16, String) + Send + Sync + 'static) -> SocketAddr {
    let address = listener.local_addr().unwrap();
    let respond = Arc::new(respond);
    let answer = move |socket: TcpStream| -> std::io::Result<()> {
        let mut reader = BufReader::new(&socket);
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if reader.read_line(&mut head)? == 0 {
                return Ok(());
            }
        }
        let mut request = Request { from: socket.peer_addr()?, to: address, head, body: String::new() };
        reader.take(request.header("content-length").parse().unwrap_or(0)).read_to_string(&mut request.body)?;
        let (status, body) = respond(&request);
        let wait = if status == 429 && body == "rate_limited" { "Retry-After: 1\r\n" } else { "" };
        let location = if status == 302 { format!("Location: {body}\r\n") } else { String::new() };
        write!(&socket, "HTTP/1.1 {status} X\r\n{wait}{location}Content-Length: {}\r\n\r\n{body}", body.len())
    };
    std::thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let answer = answer.clone();
            std::thread::spawn(move || answer(socket));
        }
    });
    address
}

/// A URL that redirects to `url`.
pub fn redirect_to(url: &str) -> String {
    let url = url.to_owned();
    format!("http://{}/", serve(loopback_listener(), move |_| (302, url.clone())))
}

/// Sends a GET, and returns the status and the body.
pub fn get(address: &str, path: &str) -> Option<(u16, String)> {
    send(address, "GET", path, "")
}

pub fn send(address: &str, method: &str, path: &str, body: &str) -> Option<(u16, String)> {
    let request =
        format!("{method} {path} HTTP/1.0\r\nHost: {address}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    let response = exchange(address, &request)?;
    Some((response.split(' ').nth(1)?.parse().ok()?, response.split_once("\r\n\r\n")?.1.into()))
}

/// Sends a raw request, and returns the raw response.
pub fn exchange(address: &str, request: &str) -> Option<String> {
    let mut socket = TcpStream::connect(address).ok()?;
    let mut response = String::new();
    socket.write_all(request.as_bytes()).ok()?;
    socket.read_to_string(&mut response).ok().map(|_| response)
}

/// Decides whether a request fails.
type Rule = Box<dyn FnMut(&Request) -> bool + Send>;

/// An HTTP server to probe. It responds with 200, or with 503 while it is set to fail.
pub struct Target {
    pub url: String,
    /// The rule for failing, and the number of probes received.
    state: Arc<Mutex<(Rule, usize)>>,
}

impl Target {
    pub fn new() -> Self {
        Self::on(loopback_listener())
    }

    pub fn on(listener: TcpListener) -> Self {
        let state: Arc<Mutex<(Rule, usize)>> = Arc::new(Mutex::new((Box::new(|_| false), 0)));
        let shared = state.clone();
        let address = serve(listener, move |request| {
            let (fails, probes) = &mut *shared.lock();
            *probes += 1;
            (if fails(request) { 503 } else { 200 }, String::new())
        });
        Self { url: format!("http://{address}/"), state }
    }

    pub fn fail_when(&self, rule: impl FnMut(&Request) -> bool + Send + 'static) {
        self.state.lock().0 = Box::new(rule);
    }

    pub fn fail(&self) {
        self.fail_when(|_| true);
    }

    pub fn recover(&self) {
        self.fail_when(|_| false);
    }

    pub fn probes(&self) -> usize {
        self.state.lock().1
    }

    /// Waits for `more` further probes. Tests use this instead of a sleep to show that nothing happens.
    pub fn await_more_probes(&self, more: usize) {
        let wanted = self.probes() + more;
        eventually("the target is probed", || self.probes() >= wanted);
    }
}

impl Request {
    /// The method and the path, such as `POST /path`.
    pub fn line(&self) -> &str {
        self.head.split(" HTTP/").next().unwrap()
    }

    pub fn header(&self, name: &str) -> &str {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(its, _)| its.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value)
    }

    /// Whether the process `pid` sent the request. On loopback all nodes have the same source address, so this looks up
    /// the socket's owner in `/proc`.
    pub fn is_from_process(&self, pid: u32) -> bool {
        let (from, to) = (format!(":{:04X}", self.from.port()), format!(":{:04X}", self.to.port()));
        let find_inodes = || {
            let sockets = fs::read_to_string("/proc/net/tcp").unwrap();
            // A busy host lists tens of thousands of closed connections, and splitting them all takes seconds.
            let candidates = sockets.lines().filter(|line| line.contains(&from));
            let rows = candidates.map(|line| line.split_whitespace().collect::<Vec<_>>());
            let own = rows.filter(|row| row[1].ends_with(&from) && row[2].ends_with(&to));
            Some(Vec::from_iter(own.map(|row| format!("socket:[{}]", row[9])))).filter(|inodes| !inodes.is_empty())
        };
        // The table is read in pieces, and a row can be missed while other sockets come and go.
        let inodes = (0..5).find_map(|_| find_inodes()).unwrap_or_default();
        let mut links =
            fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten().filter_map(|fd| fs::read_link(fd.path()).ok());
        links.any(|link| inodes.contains(&link.display().to_string()))
    }
}

/// A mock Discord webhook that enforces Discord's documented rules.
pub struct Webhook {
    pub url: String,
    state: Arc<Mutex<Inbox>>,
}

#[derive(Default)]
struct Inbox {
    script: VecDeque<(u16, String)>,
    attempts: Vec<Instant>,
    accepted: Vec<(SocketAddr, String)>,
}

impl Webhook {
    pub fn new() -> Self {
        Self::on(loopback_listener())
    }

    pub fn on(listener: TcpListener) -> Self {
        let state = Arc::<Mutex<Inbox>>::default();
        let shared = state.clone();
        let address = serve(listener, move |request| {
            let mut inbox = shared.lock();
            let message = serde_json::from_str::<Value>(&request.body).unwrap_or_default();
            inbox.attempts.push(Instant::now());
            let content = message["content"].as_str().unwrap_or_default();
            let is_valid = request.line() == "POST /api/webhooks/1/hunter2?thread_id=5&wait=true"
                && request.header("content-type") == "application/json"
                && message["allowed_mentions"]["parse"] == serde_json::json!([])
                && (1..=2000).contains(&content.encode_utf16().count());
            if !is_valid {
                return (400, r#"{"code":50035}"#.into());
            }
            inbox.script.pop_front().unwrap_or_else(|| {
                inbox.accepted.push((request.from, content.into()));
                (200, "{}".into())
            })
        });
        Self { url: format!("http://{address}/api/webhooks/1/hunter2?thread_id=5"), state }
    }

    /// Sets the responses to the next requests. After those, it accepts messages again.
    pub fn respond_with<'a>(&self, answers: impl IntoIterator<Item = (u16, &'a str)>) {
        self.state.lock().script = answers.into_iter().map(|(status, body)| (status, body.into())).collect();
    }

    pub fn attempts(&self) -> Vec<Instant> {
        self.state.lock().attempts.clone()
    }

    pub fn messages(&self) -> Vec<String> {
        self.state.lock().accepted.iter().map(|(_, content)| content.clone()).collect()
    }

    pub fn senders(&self) -> Vec<SocketAddr> {
        self.state.lock().accepted.iter().map(|(from, _)| *from).collect()
    }

    /// The [`verb`] of each accepted message.
    pub fn verbs(&self) -> Vec<&'static str> {
        self.messages().iter().map(|message| verb(message)).collect()
    }

    /// Waits for as many messages as `expected` has, and asserts their verbs.
    #[track_caller]
    pub fn await_verbs(&self, expected: &[&str]) {
        eventually("the webhook is called", || self.verbs().len() >= expected.len());
        assert_eq!(self.verbs(), expected);
    }
}

/// The kind of a notification: `DOWN`, `RECOVERED`, `CLOSED` or `other`.
pub fn verb(message: &str) -> &'static str {
    ["CLOSED", "DOWN", "RECOVERED"].into_iter().find(|verb| message.contains(verb)).unwrap_or("other")
}
