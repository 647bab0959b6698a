//! Connecting to a host that has several addresses, with staggered attempts as in RFC 8305 (Happy Eyeballs).

use std::{
    collections::VecDeque,
    io::{self, ErrorKind},
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use futures_util::{
    FutureExt, StreamExt,
    future::{BoxFuture, OptionFuture},
    stream::FuturesUnordered,
};
use rustix::io::Errno;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpStream;

use super::NetError;
use crate::model::Reason;

/// If an attempt has not finished after this long, the next address is tried in parallel.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

/// A running lookup of the addresses of one IP family.
pub type Lookup = BoxFuture<'static, Result<Vec<IpAddr>, NetError>>;

/// A host's addresses. The lookup of one IP family may still be running.
#[derive(Default)]
pub struct Addresses {
    pub(super) ready: Vec<IpAddr>,
    /// The lookup of the family that has not answered yet.
    pub(super) late: Option<Lookup>,
    /// Set if `ready` is empty because all addresses so far are in denied ranges.
    pub(super) denial: Option<NetError>,
}

/// What happens while the addresses of a host are tried, apart from the result.
pub enum Progress<'a> {
    /// Every known address has failed, with this error, and only the late lookup is left to wait for.
    Stalled(&'a NetError),
    /// The late lookup has finished.
    Resumed,
    /// Another address has succeeded after this one failed with the error, or after it had time and did not answer.
    Skipped(IpAddr, Option<&'a NetError>),
}

impl From<Vec<IpAddr>> for Addresses {
    fn from(ready: Vec<IpAddr>) -> Self {
        Self { ready, ..Self::default() }
    }
}

impl Addresses {
    pub fn first(&self) -> Option<IpAddr> {
        self.ready.first().copied()
    }

    /// Keeps at most `max` of the ready addresses, and at most `max` of the late ones.
    pub fn truncate(&mut self, max: usize) {
        self.ready.truncate(max);
        let truncated = move |found: Vec<IpAddr>| found.into_iter().take(max).collect();
        self.late = self.late.take().map(|late| late.map(move |found| found.map(truncated)).boxed());
    }

    /// Every address, sorted. It waits up to `late_timeout` for the late family.
    pub async fn all(self, late_timeout: Duration) -> Result<Vec<IpAddr>, NetError> {
        let Self { ready: mut all, late, denial } = self;
        if let Some(late) = late {
            match tokio::time::timeout(late_timeout, late).await {
                Ok(Ok(found)) => all.extend(found),
                Ok(Err(error)) if error.is_local() => return Err(error),
                _ => {}
            }
        }
        all.sort_unstable();
        all.dedup();
        if all.is_empty() { Err(denial.unwrap_or_else(no_address)) } else { Ok(all) }
    }

    /// Connects over TCP, and returns the stream with the address that accepted. The caller sets the timeout.
    pub async fn connect(self, port: u16, on_progress: impl Fn(Progress<'_>)) -> Result<(TcpStream, IpAddr), NetError> {
        if let ([only], None) = (&self.ready[..], &self.late) {
            return dial(SocketAddr::new(*only, port)).await;
        }
        Box::pin(self.first_success(ATTEMPT_DELAY, |ip| dial(SocketAddr::new(ip, port)), on_progress)).await
    }

    /// Like [`first_success`], but it also tries the late addresses, and does not fail before they have arrived.
    pub async fn first_success<T, F: Future<Output = Result<T, NetError>>>(
        self,
        attempt_delay: Duration,
        attempt: impl Fn(IpAddr) -> F,
        on_progress: impl Fn(Progress<'_>),
    ) -> Result<T, NetError> {
        let Self { ready, mut late, denial } = self;
        let mut untried = VecDeque::from(ready.clone());
        let mut attempts = FuturesUnordered::new();
        let mut failures = Failures::default();
        let mut tried = Vec::new();
        loop {
            if let Some(ip) = untried.pop_front() {
                tried.push(ip);
                attempts.push(attempt(ip).map(move |result| (ip, result)));
            }
            if attempts.is_empty() {
                let error = failures.reported.clone().or(denial.clone()).unwrap_or_else(no_address);
                if late.is_none() {
                    return Err(error);
                }
                on_progress(Progress::Stalled(&error));
            }
            tokio::select! {
                Some((ip, result)) = attempts.next() => match result {
                    Ok(success) => {
                        failures.report_skipped(&tried, ip, on_progress);
                        return Ok(success);
                    }
                    Err(error) => failures.record(ip, error),
                },
                Some(found) = OptionFuture::from(late.as_mut()) => {
                    late = None;
                    on_progress(Progress::Resumed);
                    match found {
                        Ok(found) => {
                            let new = found.into_iter().filter(|ip| !ready.contains(ip));
                            untried = interleave(new, untried).into();
                        }
                        Err(error) if error.is_local() => failures.reported = Some(error),
                        Err(_) => {}
                    }
                }
                () = tokio::time::sleep(attempt_delay), if !untried.is_empty() => {}
            }
        }
    }
}

/// Chooses which of the errors of several addresses to report.
///
/// A local error wins, because the node must then abstain. Next comes the first error over IPv4, because many nodes
/// have no IPv6. Otherwise it is the first error.
#[derive(Default)]
struct Failures {
    reported: Option<NetError>,
    has_ipv4_failed: bool,
    all: Vec<(IpAddr, NetError)>,
}

impl Failures {
    fn record(&mut self, ip: IpAddr, error: NetError) {
        let is_first_over_ipv4 = ip.is_ipv4() && !self.has_ipv4_failed;
        let replaces = |earlier: &NetError| is_first_over_ipv4 && !earlier.is_local();
        if error.is_local() || self.reported.as_ref().is_none_or(replaces) {
            self.reported = Some(error.clone());
        }
        self.has_ipv4_failed |= ip.is_ipv4();
        self.all.push((ip, error));
    }

    /// Reports the addresses that have failed, and those that were tried before `winner` and have not answered yet.
    fn report_skipped(&self, tried: &[IpAddr], winner: IpAddr, on_progress: impl Fn(Progress<'_>)) {
        for (ip, error) in &self.all {
            let may_lack_route = error.reason == Reason::Unreachable && ip.is_ipv4() != winner.is_ipv4();
            if !error.is_local() && !may_lack_route {
                on_progress(Progress::Skipped(*ip, Some(error)));
            }
        }
        for ip in tried.iter().take_while(|ip| **ip != winner) {
            if self.all.iter().all(|(failed, _)| failed != ip) {
                on_progress(Progress::Skipped(*ip, None));
            }
        }
    }
}

/// Merges two lists by taking one address from each in turn.
pub(super) fn interleave(
    first: impl IntoIterator<Item = IpAddr>,
    second: impl IntoIterator<Item = IpAddr>,
) -> Vec<IpAddr> {
    let mut indexed: Vec<_> = first.into_iter().enumerate().chain(second.into_iter().enumerate()).collect();
    indexed.sort_by_key(|(index, _)| *index);
    indexed.into_iter().map(|(_, ip)| ip).collect()
}

fn no_address() -> NetError {
    NetError::new(Reason::Dns, "there is no address to try")
}

/// Whether this node has a route to `ip`, and an address of its own to send from. Nothing is sent to find out.
pub fn has_route(ip: IpAddr) -> bool {
    const DISCARD_PORT: u16 = 9;
    let address = SocketAddr::new(ip, DISCARD_PORT);
    let routed =
        Socket::new(Domain::for_address(address), Type::DGRAM, None).and_then(|udp| udp.connect(&address.into()));
    let errno = routed.err().and_then(|error| Errno::from_io_error(&error));
    !matches!(errno, Some(Errno::NETUNREACH | Errno::HOSTUNREACH | Errno::ADDRNOTAVAIL | Errno::AFNOSUPPORT))
}

async fn dial(address: SocketAddr) -> Result<(TcpStream, IpAddr), NetError> {
    let classify = |cause: io::Error| {
        let error = NetError::io(format_args!("connect to {address}"), &cause);
        // Over IPv6 the same error usually means that this node has no IPv6, so the other addresses decide.
        let is_out_of_ports = cause.kind() == ErrorKind::AddrNotAvailable && address.is_ipv4();
        if is_out_of_ports { error.with_reason(Reason::Local) } else { error }
    };
    let stream = TcpStream::connect(address).await.map_err(classify)?;
    stream.set_nodelay(true).map_err(classify)?;
    Ok((stream, address.ip()))
}

/// Tries the candidates in order, and returns the first success.
///
/// Each attempt starts when an earlier one fails, or after `attempt_delay`. If all fail, it returns a local error if
/// there was one, and otherwise the first error.
pub(super) async fn first_success<C, T, F: Future<Output = Result<T, NetError>>>(
    candidates: Vec<C>,
    attempt_delay: Duration,
    attempt: impl Fn(C) -> F,
) -> Result<T, NetError> {
    let mut untried = candidates.into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut failure: Option<NetError> = None;
    loop {
        if let Some(candidate) = untried.next() {
            attempts.push(attempt(candidate));
        }
        tokio::select! {
            finished = attempts.next() => match finished {
                Some(Ok(success)) => return Ok(success),
                Some(Err(error)) if failure.is_none() || error.is_local() => failure = Some(error),
                Some(Err(_)) => {}
                None => return Err(failure.unwrap_or_else(no_address)),
            },
            () = tokio::time::sleep(attempt_delay), if untried.len() > 0 => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Records a failure of each address, and returns the address whose error is reported.
    fn reported(attempts: &[(&str, Reason)]) -> String {
        let mut failures = Failures::default();
        for (ip, reason) in attempts {
            failures.record(ip.parse().unwrap(), NetError::new(*reason, ip));
        }
        failures.reported.unwrap().detail
    }

    #[tokio::test(start_paused = true)]
    async fn the_addresses_that_failed_or_were_overtaken_are_reported() {
        let addresses = ["127.0.0.1", "::1", "127.0.0.2", "127.0.0.3", "127.0.0.4"].map(|ip| ip.parse().unwrap());
        let attempt = async |ip: IpAddr| match ip.to_string().as_str() {
            "127.0.0.1" => Err(NetError::new(Reason::Refused, "refused")),
            "::1" => Err(NetError::new(Reason::Unreachable, "no route")),
            "127.0.0.3" => tokio::time::sleep(ATTEMPT_DELAY * 2).map(Ok).await,
            _ => std::future::pending().await,
        };
        let skipped = std::cell::RefCell::new(Vec::new());
        let on_progress = |progress: Progress<'_>| {
            if let Progress::Skipped(ip, error) = progress {
                skipped.borrow_mut().push((ip, error.map(|error| error.reason)));
            }
        };
        Addresses::from(addresses.to_vec()).first_success(ATTEMPT_DELAY, attempt, on_progress).await.unwrap();
        assert_eq!(skipped.into_inner(), [(addresses[0], Some(Reason::Refused)), (addresses[2], None)]);
    }

    #[test]
    fn a_local_error_is_reported_first_and_then_the_first_over_ipv4() {
        use Reason::{Local, Refused};
        assert_eq!(reported(&[("::1", Refused), ("::2", Refused)]), "::1");
        assert_eq!(reported(&[("::1", Refused), ("127.0.0.1", Refused), ("127.0.0.2", Refused)]), "127.0.0.1");
        assert_eq!(reported(&[("::1", Local), ("127.0.0.1", Refused)]), "::1");
        assert_eq!(reported(&[("127.0.0.1", Refused), ("::1", Local)]), "::1");
    }
}
