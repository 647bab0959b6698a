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

    /// Connects over TCP, and returns the stream with the address that accepted. The caller sets the timeout.
    ///
    /// For `on_stall`, see [`Addresses::first_success`].
    pub async fn connect(
        self,
        port: u16,
        on_stall: impl Fn(Option<&NetError>),
    ) -> Result<(TcpStream, IpAddr), NetError> {
        if let ([only], None) = (&self.ready[..], &self.late) {
            return dial(SocketAddr::new(*only, port)).await;
        }
        Box::pin(self.first_success(ATTEMPT_DELAY, |ip| dial(SocketAddr::new(ip, port)), on_stall)).await
    }

    /// Like [`first_success`], but it also tries the late addresses, and does not fail before they have arrived.
    ///
    /// `on_stall` is called with the error so far when only the late lookup is left to wait for, and with `None` when
    /// that lookup has finished.
    pub async fn first_success<T, F: Future<Output = Result<T, NetError>>>(
        self,
        attempt_delay: Duration,
        attempt: impl Fn(IpAddr) -> F,
        on_stall: impl Fn(Option<&NetError>),
    ) -> Result<T, NetError> {
        let Self { ready, mut late, denial } = self;
        let mut untried = VecDeque::from(ready.clone());
        let mut attempts = FuturesUnordered::new();
        let mut failures = Failures::default();
        loop {
            if let Some(ip) = untried.pop_front() {
                attempts.push(attempt(ip).map(move |result| (ip, result)));
            }
            if attempts.is_empty() {
                let error = failures.reported.clone().or(denial.clone()).unwrap_or_else(no_address);
                if late.is_none() {
                    return Err(error);
                }
                on_stall(Some(&error));
            }
            tokio::select! {
                Some((ip, result)) = attempts.next() => match result {
                    Ok(success) => return Ok(success),
                    Err(error) => failures.record(ip, error),
                },
                Some(found) = OptionFuture::from(late.as_mut()) => {
                    late = None;
                    on_stall(None);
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
}

impl Failures {
    fn record(&mut self, ip: IpAddr, error: NetError) {
        let is_first_over_ipv4 = ip.is_ipv4() && !self.has_ipv4_failed;
        let replaces = |earlier: &NetError| is_first_over_ipv4 && !earlier.is_local();
        if error.is_local() || self.reported.as_ref().is_none_or(replaces) {
            self.reported = Some(error);
        }
        self.has_ipv4_failed |= ip.is_ipv4();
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

    #[test]
    fn a_local_error_is_reported_first_and_then_the_first_over_ipv4() {
        use Reason::{Local, Refused};
        assert_eq!(reported(&[("::1", Refused), ("::2", Refused)]), "::1");
        assert_eq!(reported(&[("::1", Refused), ("127.0.0.1", Refused), ("127.0.0.2", Refused)]), "127.0.0.1");
        assert_eq!(reported(&[("::1", Local), ("127.0.0.1", Refused)]), "::1");
        assert_eq!(reported(&[("127.0.0.1", Refused), ("::1", Local)]), "::1");
    }
}
