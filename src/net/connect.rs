//! Connecting to a host that has several addresses.

use std::{
    collections::VecDeque,
    io::ErrorKind,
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

/// An address that stays silent this long is joined by the next, as in RFC 8305.
const HEAD_START: Duration = Duration::from_millis(250);

/// The lookup of one family's addresses.
pub type Lookup = BoxFuture<'static, Result<Vec<IpAddr>, NetError>>;

/// A host's addresses, of which those of one family may still be on their way.
#[derive(Default)]
pub struct Addresses {
    pub(super) ready: Vec<IpAddr>,
    pub(super) late: Option<Lookup>,
    /// Why none is ready, though some came.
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

    /// Keeps `max` of those that are ready, and as many of those that come late.
    pub fn truncate(&mut self, max: usize) {
        self.ready.truncate(max);
        let truncated = move |found: Vec<IpAddr>| found.into_iter().take(max).collect();
        self.late = self.late.take().map(|late| late.map(move |found| found.map(truncated)).boxed());
    }

    /// A connection, and the address that answered. The caller sets the deadline.
    pub async fn connect(
        self,
        port: u16,
        on_stall: impl Fn(Option<&NetError>),
    ) -> Result<(TcpStream, IpAddr), NetError> {
        if let ([only], None) = (&self.ready[..], &self.late) {
            return dial(SocketAddr::new(*only, port)).await;
        }
        Box::pin(self.first_success(HEAD_START, |ip| dial(SocketAddr::new(ip, port)), on_stall)).await
    }

    /// As [`first_success`], but late addresses join in, and it does not fail before they have.
    ///
    /// `on_stall` is given the failure when only that lookup is left to wait for, and `None` when it has brought more.
    pub async fn first_success<T, F: Future<Output = Result<T, NetError>>>(
        self,
        head_start: Duration,
        attempt: impl Fn(IpAddr) -> F,
        on_stall: impl Fn(Option<&NetError>),
    ) -> Result<T, NetError> {
        let Self { ready, mut late, denial } = self;
        let mut untried = VecDeque::from(ready.clone());
        let mut attempts = FuturesUnordered::new();
        let mut failure = None::<NetError>;
        // Many nodes have no IPv6, so a failure over IPv4 says more.
        let mut has_ipv4_failed = false;
        loop {
            attempts.extend(untried.pop_front().map(|ip| attempt(ip).map(move |result| (ip, result))));
            if attempts.is_empty() {
                let failure = failure.clone().or(denial.clone()).unwrap_or_else(no_address);
                if late.is_none() {
                    return Err(failure);
                }
                on_stall(Some(&failure));
            }
            tokio::select! {
                Some((ip, result)) = attempts.next() => match result {
                    Ok(success) => return Ok(success),
                    Err(error) => {
                        let says_more = |earlier: &NetError| !earlier.is_local() && ip.is_ipv4() && !has_ipv4_failed;
                        if error.is_local() || failure.as_ref().is_none_or(says_more) {
                            failure = Some(error);
                        }
                        has_ipv4_failed |= ip.is_ipv4();
                    }
                },
                Some(found) = OptionFuture::from(late.as_mut()) => {
                    late = None;
                    on_stall(None);
                    match found {
                        Ok(found) => untried = alternate(found.into_iter().filter(|ip| !ready.contains(ip)), untried).into(),
                        Err(error) if error.is_local() => failure = Some(error),
                        Err(_) => {}
                    }
                }
                () = tokio::time::sleep(head_start), if !untried.is_empty() => {}
            }
        }
    }
}

/// One of each in turn.
pub(super) fn alternate(
    first: impl IntoIterator<Item = IpAddr>,
    second: impl IntoIterator<Item = IpAddr>,
) -> Vec<IpAddr> {
    let mut placed: Vec<_> = first.into_iter().enumerate().chain(second.into_iter().enumerate()).collect();
    placed.sort_by_key(|(place, _)| *place);
    placed.into_iter().map(|(_, ip)| ip).collect()
}

fn no_address() -> NetError {
    NetError::new(Reason::Dns, "there is no address to try")
}

async fn dial(address: SocketAddr) -> Result<(TcpStream, IpAddr), NetError> {
    let stream = TcpStream::connect(address).await.and_then(|stream| stream.set_nodelay(true).map(|()| stream));
    stream.map(|stream| (stream, address.ip())).map_err(|error| {
        let failure = NetError::io(format_args!("connect to {address}"), &error);
        // With IPv6, the same error more often means a node that has none, and the other addresses then count.
        let is_out_of_ports = error.kind() == ErrorKind::AddrNotAvailable && address.is_ipv4();
        if is_out_of_ports { failure.with_reason(Reason::Local) } else { failure }
    })
}

/// Starts each attempt when the one before has failed, or has had its head start. If all fail, the first failure counts.
pub(super) async fn first_success<C, T, F: Future<Output = Result<T, NetError>>>(
    choices: Vec<C>,
    head_start: Duration,
    attempt: impl Fn(C) -> F,
) -> Result<T, NetError> {
    let (mut untried, mut attempts, mut failure) = (choices.into_iter(), FuturesUnordered::new(), None::<NetError>);
    loop {
        attempts.extend(untried.next().map(&attempt));
        tokio::select! {
            finished = attempts.next() => match finished {
                Some(Ok(success)) => return Ok(success),
                Some(Err(error)) if failure.is_none() || error.is_local() => failure = Some(error),
                Some(Err(_)) => {}
                None => return Err(failure.unwrap_or_else(no_address)),
            },
            () = tokio::time::sleep(head_start), if untried.len() > 0 => {}
        }
    }
}
