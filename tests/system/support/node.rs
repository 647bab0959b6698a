//! One `qu` node, with its own address and data directory.

use std::{collections::BTreeMap, fs, net::Ipv4Addr, path::PathBuf, process::Command};

use serde_json::Value;
use tempfile::TempDir;

use super::{Process, eventually, fresh_ip, run};

/// The binary under test.
static QU: std::sync::LazyLock<String> =
    std::sync::LazyLock::new(|| super::under_test("BINARY", env!("CARGO_BIN_EXE_qu")));

/// The binary of release 0.4.0, which `tests/run` has already built.
static OLD_QU: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| {
    run(&mut Command::new(format!("{}/tests/build-release", super::kube::ROOT)), "").unwrap().trim_end().to_owned()
});

/// A node's settings and files, and its daemon if that is running. Dropping it kills the daemon.
pub struct Node {
    pub id: String,
    pub ip: Ipv4Addr,
    pub process: Option<Process>,
    /// A command prefix, such as `nsenter …`, for starting the daemon.
    pub wrapper: Vec<String>,
    /// The working directory. It holds the log, the socket, and the data directory `data`.
    pub home: TempDir,
    /// Whether commands, `serve` included, run release 0.4.0.
    pub is_old: bool,
    env: BTreeMap<String, String>,
}

/// Splits a command line at whitespace, except inside single quotes.
fn words(line: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for (index, part) in line.split('\'').enumerate() {
        let is_quoted = index % 2 == 1;
        if is_quoted {
            words.push(part);
        } else {
            words.extend(part.split_whitespace());
        }
    }
    words
}

impl Node {
    pub fn new(id: &str) -> Self {
        let home = tempfile::tempdir().unwrap();
        let mut node = Self {
            id: id.into(),
            ip: fresh_ip(),
            process: None,
            wrapper: Vec::new(),
            home,
            is_old: false,
            env: BTreeMap::new(),
        };
        let dir = node.path("");
        let socket = node.home.path().join("socket");
        node.set("DIR", dir.display()).set("SOCKET", socket.display()).set("NODE_ID", id);
        node.move_to(node.ip);
        node
    }

    /// A running one-node cluster.
    pub fn started(id: &str) -> Self {
        let mut node = Self::new(id);
        node.start().await_ready();
        node
    }

    /// Sets the variable `QUPTIME_<name>`. A name that starts with `$` is set without that prefix.
    pub fn set(&mut self, name: &str, value: impl ToString) -> &mut Self {
        self.env.insert(name.strip_prefix('$').map_or(format!("QUPTIME_{name}"), String::from), value.to_string());
        self
    }

    /// Makes the daemon listen on `ip` from its next start.
    pub fn move_to(&mut self, ip: Ipv4Addr) -> &mut Self {
        self.ip = ip;
        self.set("BIND_ADDR", ip).set("HTTP_ADDR", format!("{ip}:9902"))
    }

    /// The peer address.
    pub fn address(&self) -> String {
        format!("{}:9901", self.ip)
    }

    /// The address of the dashboard, the API and the metrics.
    pub fn http_address(&self) -> String {
        format!("{}:9902", self.ip)
    }

    /// The body of a page on [`Self::http_address`], which must respond with 200.
    #[track_caller]
    pub fn page(&self, path: &str) -> String {
        let (status, body) = super::http::get(&self.http_address(), path).unwrap();
        assert_eq!(status, 200, "{path}: {body}");
        body
    }

    /// The path of a file in the data directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join("data").join(name)
    }

    /// The content of a file in the data directory, or an empty string if there is none.
    pub fn read(&self, name: &str) -> String {
        // The daemon may be in its own mount namespace.
        let root = self.process.as_ref().map_or(String::new(), |process| format!("/proc/{}/root", process.pid()));
        fs::read_to_string(format!("{root}{}", self.path(name).display())).unwrap_or_default()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
    }

    /// The command `qu <line>`, with this node's settings.
    pub fn command(&self, line: &str) -> Command {
        self.command_through(&[], line)
    }

    fn command_through(&self, wrapper: &[String], line: &str) -> Command {
        let binary = if self.is_old { OLD_QU.as_str() } else { QU.as_str() };
        let mut program = wrapper.iter().map(String::as_str).chain([binary]).chain(words(line));
        let mut command = Command::new(program.next().unwrap());
        command.args(program).env_clear().env("PATH", std::env::var_os("PATH").unwrap()).envs(&self.env);
        command.current_dir(self.home.path());
        command
    }

    /// Starts `qu <line>` in the background, with its output going to the log.
    pub fn spawn(&self, line: &str) -> Process {
        Process::spawn(&mut self.command_through(&self.wrapper, line), &self.home.path().join("log"))
    }

    /// Starts the daemon, and waits until its socket responds.
    pub fn start(&mut self) -> &mut Self {
        self.process = Some(self.spawn("serve"));
        eventually("the daemon answers", || self.try_qu("node list").is_ok());
        self
    }

    /// Waits until the node has a master and a configuration.
    pub fn await_ready(&self) {
        eventually(&format!("{} has a master", self.id), || self.master().is_some() && self.version() > 0);
    }

    /// Makes this node the master. A transfer that reports a timeout may still succeed.
    pub fn take_over(&self) {
        eventually(&format!("{} is the master", self.id), || {
            let _ = self.try_qu(&format!("cluster stepdown --to {}", self.id));
            self.master().as_ref() == Some(&self.id)
        });
    }

    /// Waits until `cluster.yaml` has this text. A command waits only briefly for the file.
    #[track_caller]
    pub fn await_in_file(&self, part: &str) {
        eventually(&format!("cluster.yaml has {part:?}"), || self.read("cluster.yaml").contains(part));
    }

    /// Kills the daemon with SIGKILL.
    pub fn kill(&mut self) -> &mut Self {
        self.process = None;
        self
    }

    /// Stops the daemon with SIGTERM, and asserts that it exits cleanly.
    pub fn stop(&mut self) -> &mut Self {
        assert!(self.process.take().unwrap().terminate().success());
        self
    }

    /// Kills the daemon and deletes its data directory.
    pub fn wipe(&mut self) -> &mut Self {
        fs::remove_dir_all(self.kill().path("")).unwrap();
        self
    }

    pub fn try_qu(&self, line: &str) -> Result<String, String> {
        run(&mut self.command(line), "")
    }

    /// The standard output of a command that must succeed.
    #[track_caller]
    pub fn qu(&self, line: &str) -> String {
        self.try_qu(line).unwrap_or_else(|error| panic!("qu {line} on {}: {error}", self.id))
    }

    /// The error message of a command that must fail.
    #[track_caller]
    pub fn qu_error(&self, line: &str) -> String {
        let stderr = self.try_qu(line).expect_err(line);
        stderr[stderr.find("error: ").unwrap_or_else(|| panic!("no error in {stderr:?}"))..].to_owned()
    }

    /// The JSON output of a command, or null if the command fails.
    pub fn json(&self, line: &str) -> Value {
        self.try_qu(&format!("{line} -o json")).map_or(Value::Null, |json| serde_json::from_str(&json).unwrap())
    }

    pub fn master(&self) -> Option<String> {
        self.json("node list")["master"].as_str().map(String::from)
    }

    pub fn term(&self) -> u64 {
        self.json("node list")["term"].as_u64().unwrap()
    }

    /// The configuration version, or 0 if there is none yet.
    pub fn version(&self) -> u64 {
        self.json("node list")["config_version"].as_u64().unwrap_or(0)
    }

    pub fn warnings(&self) -> String {
        self.json("node list")["warnings"].to_string()
    }

    /// The sorted ids of the live voters.
    pub fn voters(&self) -> Vec<String> {
        let status = self.json("node list");
        let peers = status["peers"]
            .as_array()
            .into_iter()
            .flatten()
            .filter(|peer| peer["live"] == true && peer["voter"] == true);
        let mut ids: Vec<String> = peers.map(|peer| peer["node_id"].as_str().unwrap().into()).collect();
        ids.sort();
        ids
    }

    /// The names of all checks.
    pub fn checks(&self) -> Vec<String> {
        let checks = self.json("status")["checks"].take();
        checks.as_array().into_iter().flatten().map(|check| check["name"].as_str().unwrap().into()).collect()
    }

    /// The status of one check, or null.
    pub fn check(&self, name: &str) -> Value {
        let checks = self.json("status")["checks"].take();
        checks.as_array().into_iter().flatten().find(|check| check["name"] == name).cloned().unwrap_or_default()
    }

    #[track_caller]
    pub fn await_state(&self, check: &str, state: &str) {
        eventually(&format!("{check} is {state} on {}", self.id), || self.check(check)["state"] == state);
    }

    #[track_caller]
    pub fn await_warning(&self, part: &str) {
        eventually(&format!("{} warns of {part:?}", self.id), || self.warnings().contains(part));
    }

    /// Waits until every message has been sent and its receipt committed.
    pub fn await_empty_outbox(&self) {
        eventually("the outbox is empty", || {
            self.json("alert list").as_array().is_some_and(|all| all.iter().all(|alert| alert["pending"] == 0))
        });
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("--- {} {}\n{}", self.id, self.warnings(), lines[lines.len().saturating_sub(40)..].join("\n"));
        }
    }
}
