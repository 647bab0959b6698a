//! `qu import`: the checks that it makes are probed, and must agree with the monitor that they came from.

mod blackbox;
mod gatus;
mod kuma;

use std::{
    collections::HashMap,
    fs,
    io::{Read, Write},
    net::SocketAddr,
    thread,
};

use serde_json::Value;

use crate::support::{Node, Server, loopback_listener};

/// Imports without a problem, and leaves the manifests in `imported.yaml`.
#[track_caller]
fn import(node: &Node, arguments: &str) {
    fs::write(node.home.path().join("imported.yaml"), node.qu(&format!("import {arguments}"))).unwrap();
}

/// Probes each imported check once, and returns its result by its name.
fn probe_imported(node: &Node) -> HashMap<String, Value> {
    let output = node.command("probe -o json -f imported.yaml").output().unwrap();
    let results: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    results.into_iter().map(|result| (result["check"].as_str().unwrap().into(), result)).collect()
}

/// Sends `parts` to each client that has sent something, one second apart.
fn serve_parts(parts: &'static [&'static str]) -> SocketAddr {
    let listener = loopback_listener();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            thread::spawn(move || {
                let _ = socket.read(&mut [0; 4096]);
                for (index, part) in parts.iter().enumerate() {
                    thread::sleep(std::time::Duration::from_secs(index.min(1) as u64));
                    let _ = socket.write_all(part.as_bytes());
                }
            });
        }
    });
    address
}

fn name_server() -> Server {
    let config = "listen-address=@IP\nport=5353\nbind-interfaces\nno-resolv\nno-hosts\npid-file=\nlocal=/test/\n\
                  host-record=shop.test,192.0.2.145\nmx-host=shop.test,mail.test,10\ntxt-record=shop.test,v=spf1\n\
                  auth-zone=zone.example\nauth-server=ns.zone.example\n";
    Server::start("exec dnsmasq --keep-in-foreground --conf-file=config", config, 5353)
}
