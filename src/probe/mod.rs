//! One probe of one target, on a new connection and under one deadline. A failure is a result, not an error.

mod body;
mod cookies;
mod http;
mod icmp;
#[cfg(test)]
mod tests;

use std::net::IpAddr;

use parking_lot::Mutex;
use tokio::net::TcpStream;

use crate::{
    model::{Address, Check, Host, Outcome, Target},
    net::{Dns, NetError, connect},
};

pub async fn probe(check: &Check, dns: &Dns) -> Outcome {
    let (target, resolvers) = match check.parsed_target().and_then(|target| Ok((target, check.parsed_resolvers()?))) {
        Ok(parsed) => parsed,
        Err(why) => return Outcome::abstain(why),
    };
    if let Some(denial) = resolvers.iter().find_map(|resolver| dns.permitted(vec![resolver.ip()]).err()) {
        return Outcome::fail(format_args!("the resolver {denial}"));
    }
    let attempt = Attempt { dns: dns.asking(resolvers), phase: Mutex::new("starting") };
    let run = async {
        match target {
            Target::Http(url) => http::get(&attempt, check, url).await,
            Target::Tcp(address) => attempt.connect(&address).await.map(drop),
            Target::Icmp(host) => icmp::ping(&attempt, &host).await,
        }
    };
    match tokio::time::timeout(check.timeout.0, run).await {
        Ok(Ok(())) => Outcome::Pass,
        Ok(Err(error)) if error.is_local => Outcome::abstain(error),
        Ok(Err(error)) => Outcome::fail(error),
        Err(_) => Outcome::fail(format_args!("timeout after {} while {}", check.timeout, attempt.phase.lock())),
    }
}

/// Remembers what a probe is doing, so that a timeout can say where the time went.
struct Attempt {
    dns: Dns,
    phase: Mutex<&'static str>,
}

impl Attempt {
    fn enter(&self, phase: &'static str) {
        *self.phase.lock() = phase;
    }

    async fn resolve(&self, host: &Host) -> Result<Vec<IpAddr>, NetError> {
        self.enter("waiting for DNS");
        self.dns.addresses(host).await
    }

    async fn connect(&self, address: &Address) -> Result<TcpStream, NetError> {
        let addresses = self.resolve(&address.host).await?;
        self.enter("connecting");
        connect(&addresses, address.port).await
    }
}
