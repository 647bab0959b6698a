//! Mailpit, a real mail server.

use std::{net::Ipv4Addr, process::Command};

use serde_json::Value;
use tempfile::TempDir;

use super::{Process, eventually, fresh_ip, http, pki};

/// A running Mailpit server.
pub struct Mailpit {
    pub ip: Ipv4Addr,
    _process: Process,
    pub home: TempDir,
}

impl Mailpit {
    /// Starts Mailpit, on port 1025 unless `flags` say otherwise. The flags can refer to `cert.pem` and `key.pem`,
    /// which are signed by `ca.pem`, and to the server's address as `IP`.
    pub fn start(flags: &str) -> Self {
        let ip = fresh_ip();
        let home = tempfile::tempdir().unwrap();
        pki::write(home.path(), ip);
        let flags = format!(
            "--smtp IP:1025 --listen IP:8025 --database mail.db --disable-version-check --smtp-disable-rdns {flags}"
        );
        let mut command = Command::new("mailpit");
        command.args(flags.replace("IP", &ip.to_string()).split_whitespace()).current_dir(home.path());
        let mailpit = Self { ip, _process: Process::spawn(&mut command, &home.path().join("log")), home };
        eventually("mailpit is up", || mailpit.api("messages").is_object());
        mailpit
    }

    pub fn api(&self, path: &str) -> Value {
        let answer = http::get(&format!("{}:8025", self.ip), &format!("/api/v1/{path}"));
        answer.and_then(|(_, body)| serde_json::from_str(&body).ok()).unwrap_or_default()
    }

    /// The verb in the subject of each mail, oldest first.
    pub fn verbs(&self) -> Vec<&'static str> {
        let messages = self.api("messages")["messages"].take();
        messages
            .as_array()
            .unwrap()
            .iter()
            .rev()
            .map(|message| http::verb(message["Subject"].as_str().unwrap()))
            .collect()
    }
}
