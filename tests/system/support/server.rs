//! Runs a real server, such as nginx or etcd, with its own address and directory.

use std::{
    net::{Ipv4Addr, TcpStream},
    process::Command,
};

use tempfile::TempDir;

use super::{Process, eventually, fresh_ip, pki};

/// A running server. Dropping it kills the server.
pub struct Server {
    pub ip: Ipv4Addr,
    _process: Process,
    pub home: TempDir,
}

impl Server {
    /// Runs `script` with `sh`, and waits until `port` is open. The script must end by `exec`ing the server. Its
    /// directory has `config` in a file of that name, and the files of [`pki::write`]. In `script` and `config`, `@IP`
    /// stands for the server's address.
    pub fn start(script: &str, config: &str, port: u16) -> Self {
        let ip = fresh_ip();
        let home = tempfile::tempdir().unwrap();
        let [script, config] = [script, config].map(|text| text.replace("@IP", &ip.to_string()));
        pki::write(home.path(), ip);
        std::fs::write(home.path().join("config"), config).unwrap();
        let mut process =
            Process::spawn(Command::new("sh").args(["-ec", &script]).current_dir(&home), &home.path().join("log"));
        eventually("the server listens", || {
            assert!(process.exit_status().is_none(), "{}", std::fs::read_to_string(home.path().join("log")).unwrap());
            TcpStream::connect((ip, port)).is_ok()
        });
        Self { ip, _process: process, home }
    }

    pub fn file(&self, name: &str) -> String {
        self.home.path().join(name).display().to_string()
    }
}
