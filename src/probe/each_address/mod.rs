//! Probes every address of a name at once, under one deadline. The name is resolved once for all of them.

mod summary;

use std::{net::IpAddr, time::Duration};

use futures_util::future::join_all;
use tokio::time::{Instant, timeout_at};

use self::summary::AddressResults;
use super::{
    Probe,
    attempt::{Attempt, PinnedHost},
};
use crate::{
    model::{AddressResult, Health, Host, MAX_PROBED_ADDRESSES, Period, ProbeResult, Reason},
    net::{NetError, has_route},
};

/// How long to wait for DNS to answer for the second IP family, at most. Some servers never do.
const LATE_FAMILY_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a survey may take, if the check's timeout is longer.
const SURVEY_TIMEOUT: Period = Period::seconds(3);

/// The probe of a check that has `each_address`. `lookup` is the attempt that resolves the name.
pub async fn run(probe: &Probe, lookup: &Attempt) -> ProbeResult {
    let Some(host) = probe.check.contacted_host() else {
        return ProbeResult::abstain("the check has no addresses to probe");
    };
    let run = Run::new(probe, lookup, host, probe.check.timeout);
    match run.resolve().await {
        Ok(addresses) => run.probe_all(addresses).await,
        Err(error) => probe.finish(lookup, Err(error)),
    }
}

/// See [`Probe::survey_addresses`].
pub async fn survey(probe: &Probe, lookup: &Attempt) -> Option<ProbeResult> {
    let run = Run::new(probe, lookup, probe.check.contacted_host()?, probe.check.timeout.min(SURVEY_TIMEOUT));
    let addresses = run.resolve().await.ok()?;
    if addresses.len() > 1 { Some(run.probe_all(addresses).await) } else { None }
}

/// One probe of all addresses of a host.
struct Run<'a> {
    probe: &'a Probe,
    lookup: &'a Attempt,
    host: Host,
    /// The target's port and the check's `address_port`, if that is set.
    forwarded_port: Option<(u16, u16)>,
    timeout: Period,
    deadline: Instant,
}

impl<'a> Run<'a> {
    fn new(probe: &'a Probe, lookup: &'a Attempt, host: Host, timeout: Period) -> Self {
        let address_port = Some(probe.check.options.address_port).filter(|port| *port > 0);
        let forwarded_port = address_port.and_then(|port| Some((probe.check.target_host_and_port()?.port, port)));
        Self { probe, lookup, host, forwarded_port, timeout, deadline: Instant::now() + timeout.0 }
    }

    /// The host's addresses outside the denied ranges. They are sorted, so that every node probes the same ones.
    async fn resolve(&self) -> Result<Vec<IpAddr>, NetError> {
        let given = self.probe.check.parsed_addresses()?;
        if !given.is_empty() {
            self.lookup.stop_timing();
            return self.lookup.dns.remove_denied(given);
        }
        let resolve = async {
            let addresses = self.lookup.resolve(&self.host).await?;
            // An ordinary probe would not wait for the late family, so that is not part of the latency.
            self.lookup.stop_timing();
            addresses.all(LATE_FAMILY_TIMEOUT.min(self.timeout.0 / 4)).await
        };
        timeout_at(self.deadline, resolve).await.unwrap_or_else(|_| Err(self.lookup.timeout_error(self.timeout)))
    }

    async fn probe_all(&self, addresses: Vec<IpAddr>) -> ProbeResult {
        let (mut routed, unrouted) = split_by_route(addresses, has_route);
        let mut address_results = AddressResults {
            lookup: self.lookup.finish().0,
            left_out: routed.len().saturating_sub(MAX_PROBED_ADDRESSES),
            probed: Vec::new(),
            untested: Vec::new(),
        };
        routed.truncate(MAX_PROBED_ADDRESSES);
        for result in join_all(routed.into_iter().map(|address| self.probe_one(address))).await {
            match result {
                Ok(probed) => address_results.probed.push(probed),
                Err(untested) => address_results.untested.push(untested),
            }
        }
        address_results.untested.extend(unrouted.into_iter().map(|address| {
            let family = if address.is_ipv4() { "IPv4" } else { "IPv6" };
            untested(address, Reason::Local, format!("not probed, because this node has no {family} route to it"))
        }));
        address_results.into_result()
    }

    /// The result of one address. There is none if a survey ends before the check's own timeout has passed.
    async fn probe_one(&self, address: IpAddr) -> Result<(IpAddr, ProbeResult), AddressResult> {
        let pinned = PinnedHost { host: self.host.clone(), address, forwarded_port: self.forwarded_port };
        let attempt = self.lookup.pinned_to(pinned);
        let result = match self.probe.run_until(&attempt, self.deadline, false).await {
            Some(result) => result,
            None if self.timeout < self.probe.check.timeout => {
                let error = attempt.timeout_error(self.timeout);
                return Err(untested(address, Reason::Timeout, self.probe.redact(attempt.mask(&error.detail))));
            }
            None => Err(attempt.timeout_error(self.timeout)),
        };
        Ok((address, self.probe.finish(&attempt, result)))
    }
}

fn untested(address: IpAddr, reason: Reason, detail: String) -> AddressResult {
    AddressResult { address, state: Health::Unknown, reason, detail, total_us: 0 }
}

/// Splits off the addresses of an IP family that this node cannot reach at all, if it can reach the other one.
///
/// A node without IPv6 must not report those addresses as failing. A missing route within a family is a failure.
fn split_by_route(addresses: Vec<IpAddr>, has_route: impl Fn(IpAddr) -> bool) -> (Vec<IpAddr>, Vec<IpAddr>) {
    let (v4, v6): (Vec<IpAddr>, Vec<IpAddr>) = addresses.iter().copied().partition(IpAddr::is_ipv4);
    if v4.is_empty() || v6.is_empty() {
        return (addresses, Vec::new());
    }
    let is_routed = |family: &[IpAddr]| family.iter().take(MAX_PROBED_ADDRESSES).any(|address| has_route(*address));
    match (is_routed(&v4), is_routed(&v6)) {
        (true, false) => (v4, v6),
        (false, true) => (v6, v4),
        _ => (addresses, Vec::new()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unrouted(addresses: &[&str], routes: &[&str]) -> Vec<String> {
        let addresses = addresses.iter().map(|address| address.parse().unwrap()).collect();
        let (_, unrouted) = split_by_route(addresses, |address| routes.contains(&address.to_string().as_str()));
        unrouted.iter().map(IpAddr::to_string).collect()
    }

    #[test]
    fn only_a_whole_family_is_left_out_for_lack_of_a_route() {
        let both = ["127.0.0.1", "127.0.0.2", "::1"];
        assert_eq!(unrouted(&both, &["127.0.0.1"]), ["::1"]);
        assert_eq!(unrouted(&both, &["::1"]), ["127.0.0.1", "127.0.0.2"]);
        assert!(unrouted(&both, &["127.0.0.1", "::1"]).is_empty());
        assert!(unrouted(&both, &[]).is_empty());
        assert!(unrouted(&["::1"], &[]).is_empty());
    }
}
