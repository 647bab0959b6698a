//! A strict mock mail server, for the TLS and login styles that Mailpit lacks.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    sync::Arc,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use parking_lot::Mutex;
use rustls::{
    ServerConfig, ServerConnection, StreamOwned,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tempfile::TempDir;

use super::{fresh_ip, pki};

/// How the server uses TLS and authentication.
#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    ImplicitTls,
    /// Offers authentication only after STARTTLS, and then only the mechanisms LOGIN and XOAUTH2.
    StartTlsThenLogin,
    Plain,
}

/// The token that the server accepts. As with Microsoft's, it is too long for one command.
pub fn access_token() -> String {
    "t".repeat(2000)
}

/// A running mock mail server.
pub struct StrictServer {
    pub address: SocketAddr,
    pub home: TempDir,
    transcript: Arc<Mutex<Transcript>>,
}

/// The commands and mails that the server has received.
#[derive(Default, Clone)]
pub struct Transcript {
    pub commands: Vec<String>,
    pub mails: Vec<String>,
}

impl StrictServer {
    pub fn start(style: Style) -> Self {
        let ip = fresh_ip();
        let home = tempfile::tempdir().unwrap();
        let transcript = Arc::<Mutex<Transcript>>::default();
        pki::write(home.path(), ip);
        let certificate = CertificateDer::from_pem_file(home.path().join("cert.pem")).unwrap();
        let key = PrivateKeyDer::from_pem_file(home.path().join("key.pem")).unwrap();
        let builder = ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let tls = Arc::new(
            builder
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_no_client_auth()
                .with_single_cert(vec![certificate], key)
                .unwrap(),
        );
        let listener = std::net::TcpListener::bind((ip, 0)).unwrap();
        let shared = transcript.clone();
        let address = listener.local_addr().unwrap();
        let session = move |mut socket: TcpStream| -> io::Result<()> {
            if style != Style::ImplicitTls {
                socket.write_all(b"220 strict\r\n")?;
                if !run_dialogue(&mut socket, style, false, &shared)? {
                    return Ok(());
                }
            }
            let mut secured = StreamOwned::new(ServerConnection::new(tls.clone()).unwrap(), socket);
            if style == Style::ImplicitTls {
                secured.write_all(b"220 strict\r\n")?;
            }
            run_dialogue(secured, style, true, &shared).map(drop)
        };
        std::thread::spawn(move || listener.incoming().flatten().for_each(|socket| drop(session(socket))));
        Self { address, home, transcript }
    }

    pub fn transcript(&self) -> Transcript {
        self.transcript.lock().clone()
    }
}

/// Answers SMTP commands until the client quits or asks for TLS. Returns whether TLS should start.
fn run_dialogue(
    stream: impl Read + Write,
    style: Style,
    is_secure: bool,
    transcript: &Mutex<Transcript>,
) -> io::Result<bool> {
    let mut stream = BufReader::new(stream);
    let mut exchange = |reply: &str| -> io::Result<String> {
        stream.get_mut().write_all(reply.as_bytes())?;
        let mut line = String::new();
        if stream.read_line(&mut line)? == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(line) }
    };
    let mut reply = "";
    let mut is_greeted = false;
    let mut is_utf8 = false;
    let mut may_send = style != Style::StartTlsThenLogin;
    loop {
        let line = exchange(reply)?;
        transcript.lock().commands.push(line.trim_end().into());
        reply = match (line.trim_end().split_once(' ').unwrap_or((line.trim_end(), "")), style) {
            (("EHLO", name), _) => {
                is_greeted = name.contains('.');
                match (style, is_secure) {
                    (Style::StartTlsThenLogin, false) => "250-strict\r\n250 STARTTLS\r\n",
                    (Style::StartTlsThenLogin, true) => "250-strict\r\n250 AUTH LOGIN XOAUTH2\r\n",
                    (Style::ImplicitTls, _) => "250-strict\r\n250-8BITMIME\r\n250 SMTPUTF8\r\n",
                    _ => "250 strict\r\n",
                }
            }
            _ if !is_greeted => "503 first say EHLO, with a full name\r\n",
            (("STARTTLS", _), Style::StartTlsThenLogin) if !is_secure => {
                return stream.get_mut().write_all(b"220 go on\r\n").map(|()| true);
            }
            (("AUTH", "LOGIN"), Style::StartTlsThenLogin) if is_secure => {
                let credentials = [exchange("334 VXNlcm5hbWU6\r\n")?, exchange("334 UGFzc3dvcmQ6\r\n")?];
                may_send = credentials == ["me", "hunter2"].map(|word| BASE64_STANDARD.encode(word) + "\r\n");
                if may_send { "235 welcome\r\n" } else { "535 5.7.139 hunter2 is wrong\r\n" }
            }
            (("AUTH", "XOAUTH2"), Style::StartTlsThenLogin) if is_secure => {
                let expected = BASE64_STANDARD.encode(format!("user=me\x01auth=Bearer {}\x01\x01", access_token()));
                may_send = exchange("334 \r\n")?.trim_end() == expected;
                // As Gmail does, it sends the error as a challenge.
                if may_send || exchange("334 e30=\r\n")? != "\r\n" { "235 welcome\r\n" } else { "535 5.7.8 no\r\n" }
            }
            (("MAIL" | "RCPT", _), _) if may_send => {
                is_utf8 |= line.contains(" SMTPUTF8");
                if is_utf8 || line.is_ascii() { "250 fine\r\n" } else { "553 5.6.7 not in ASCII\r\n" }
            }
            (("DATA", _), _) if may_send => {
                let mut lines = vec![exchange("354 go on\r\n")?];
                while lines.last().unwrap() != ".\r\n" {
                    lines.push(exchange("")?);
                }
                lines.pop();
                let is_well_formed = |line: &String| {
                    line.len() <= 1000 && (is_utf8 || line.is_ascii()) && line.find('\r') == Some(line.len() - 2)
                };
                let has = |header: &&str| lines.iter().any(|line| line.starts_with(header));
                if lines.iter().all(is_well_formed) && ["Date: ", "From: ", "Message-ID: "].iter().all(has) {
                    transcript.lock().mails.push(lines.concat());
                    "250 queued\r\n"
                } else {
                    "554 malformed\r\n"
                }
            }
            (("QUIT", _), _) => return Ok(false),
            _ => "504 not here\r\n",
        };
    }
}
