//! The UDP probe: sends a datagram until the expected reply arrives. Silence is never a pass.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use data_encoding::HEXLOWER;
use memchr::memmem;
use tokio::net::UdpSocket;

use super::{
    Probe,
    attempt::{Attempt, Phase},
};
use crate::{
    model::{Reason, UdpSpec, text::shorten},
    net::NetError,
    os::clock,
};

/// How often the datagram is sent to one address, at most.
const MAX_SENDS: u32 = 5;
const MAX_RESEND_INTERVAL: Duration = Duration::from_secs(1);
const MAX_ADDRESSES: usize = 4;
const MAX_DATAGRAM_SIZE: usize = 64 << 10;
/// How much of a binary reply is quoted. More could show a credential that it repeats, such as an SNMP community.
const MAX_QUOTED_BYTES: usize = 4;

pub async fn run(attempt: &Attempt, probe: &Probe, spec: &UdpSpec) -> Result<(), NetError> {
    let address = probe.check.target_address()?;
    let request = spec.request()?;
    let expected = spec.expected()?;
    let mut addresses = attempt.resolve(&address.host).await?;
    addresses.truncate(MAX_ADDRESSES);
    attempt.enter(Phase::Response);
    let timeout = probe.check.timeout;
    attempt.set_timeout_error(NetError::new(Reason::Timeout, format_args!("no reply within {timeout}")));
    let interval = MAX_RESEND_INTERVAL.min(attempt.time_left(timeout) / MAX_SENDS);

    let try_address = async |ip: IpAddr| {
        let peer = SocketAddr::new(ip, attempt.port_of(&address));
        let mut has_replied = false;
        let is_expected = |reply: &[u8]| {
            attempt.record_address(ip);
            let is_found = memmem::find(reply, &expected).is_some();
            // The expected reply may still follow, so the probe goes on until its timeout.
            if !is_found && !has_replied {
                attempt.set_timeout_error(mismatch(probe, spec, reply));
            }
            has_replied = true;
            is_found
        };
        let exchanged = exchange(peer, &request, interval, is_expected).await;
        exchanged.map_err(|error| NetError::io(format_args!("send to {peer}"), &error))
    };
    addresses.first_success(interval / 2, try_address, |progress| attempt.record_progress(progress)).await
}

/// Sends `request` at each `interval`, and returns once a reply `is_expected`. If none is, this never returns.
async fn exchange(
    peer: SocketAddr,
    request: &[u8],
    interval: Duration,
    mut is_expected: impl FnMut(&[u8]) -> bool,
) -> io::Result<()> {
    let socket = connect(peer).await?;
    let mut reply = Vec::with_capacity(MAX_DATAGRAM_SIZE);
    let mut sent = 0;
    let mut next_send = clock::now();
    loop {
        reply.clear();
        tokio::select! {
            received = socket.recv_buf(&mut reply) => {
                received?;
                if is_expected(&reply) {
                    return Ok(());
                }
            }
            () = clock::sleep_until(next_send), if sent < MAX_SENDS => {
                socket.send(request).await?;
                sent += 1;
                next_send = clock::now() + interval;
            }
        }
    }
}

/// A connected socket receives only from `peer`, and learns at once if its port is closed.
async fn connect(peer: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let mut socket = UdpSocket::bind((any, 0)).await?;
    // If the peer is a closed port of this host, a socket that happens to get that port would receive its own datagram.
    if socket.local_addr()?.port() == peer.port() {
        socket = UdpSocket::bind((any, 0)).await?;
    }
    socket.connect(peer).await?;
    Ok(socket)
}

fn mismatch(probe: &Probe, spec: &UdpSpec, reply: &[u8]) -> NetError {
    let options = &*spec.options;
    let expected = if options.expect.is_empty() {
        shorten(&options.expect_hex, 80)
    } else {
        format!("{:?}", shorten(&options.expect, 80))
    };
    let found = match str::from_utf8(reply) {
        Ok(text) if options.send_hex.is_empty() => format!("{:?}", shorten(&probe.redact(text.into()), 80)),
        _ => {
            let start = HEXLOWER.encode(&reply[..reply.len().min(MAX_QUOTED_BYTES)]);
            format!("{} bytes that start with {start}", reply.len())
        }
    };
    NetError::new(Reason::Mismatch, format_args!("the reply does not contain {expected} (got {found})"))
}
