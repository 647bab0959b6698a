//! The ICMP probe: sends echo requests, each with a random token that its reply must carry.

use std::{
    io::{self, ErrorKind},
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::UdpSocket;

use super::{
    Probe,
    attempt::{Attempt, Phase},
};
use crate::{
    model::{ECHO_INTERVAL, IcmpSpec, Reason},
    net::NetError,
    os::{clock, random},
};

/// How long one address has to reply before the next is pinged as well.
const HEAD_START: Duration = Duration::from_millis(500);
const MAX_ADDRESSES: usize = 4;

// The ICMP message types.
const ECHO_REQUEST_V4: u8 = 8;
const ECHO_REPLY_V4: u8 = 0;
const ECHO_REQUEST_V6: u8 = 128;
const ECHO_REPLY_V6: u8 = 129;

pub async fn run(attempt: &Attempt, probe: &Probe, spec: &IcmpSpec) -> Result<(), NetError> {
    let host = probe.check.target_host()?;
    let mut addresses = attempt.resolve(&host).await?;
    addresses.truncate(MAX_ADDRESSES);
    attempt.enter(Phase::Response);
    attempt.set_timeout_error(NetError::new(Reason::Timeout, "no reply"));
    let count = usize::from(spec.count);
    let required = spec.required_replies();
    let ping_address = async |ip: IpAddr| {
        let socket = open_socket(ip, spec.ttl).map_err(socket_error)?;
        let on_reply = |replies: usize, mean_round_trip: Duration| {
            attempt.record_address(ip);
            attempt.record_latency(mean_round_trip);
            attempt.set_timeout_error(NetError::new(
                Reason::Loss,
                format_args!("{replies} of {count} replies, and {required} are needed"),
            ));
            replies >= required
        };
        ping(&socket, ip, count, on_reply).await.map_err(|error| NetError::io(format_args!("ping {ip}"), &error))
    };
    addresses.first_success(HEAD_START, ping_address, |progress| attempt.record_progress(progress)).await
}

/// Sends up to `count` requests, and returns once `on_reply` returns true. If it never does, this never returns.
///
/// `on_reply` gets the number of replies so far and their mean round trip.
async fn ping(
    socket: &UdpSocket,
    ip: IpAddr,
    count: usize,
    on_reply: impl Fn(usize, Duration) -> bool,
) -> io::Result<()> {
    // A connected socket receives only from this address, and learns at once if it is unreachable.
    socket.connect(SocketAddr::new(ip, 0)).await?;
    let mut unanswered: Vec<(Echo, Instant)> = Vec::new();
    let mut buffer = [0; 256];
    let mut sent = 0;
    let mut next_send = clock::now();
    let mut total_round_trip = Duration::ZERO;
    loop {
        tokio::select! {
            length = socket.recv(&mut buffer) => {
                let packet = &buffer[..length?];
                let Some(index) = unanswered.iter().position(|(echo, _)| echo.is_answered_by(packet)) else { continue };
                let (_, sent_at) = unanswered.swap_remove(index);
                total_round_trip += clock::now() - sent_at;
                let replies = sent - unanswered.len();
                if on_reply(replies, total_round_trip / replies as u32) {
                    return Ok(());
                }
            }
            () = clock::sleep_until(next_send), if sent < count => {
                let echo = Echo { is_v4: ip.is_ipv4(), random: random::bytes() };
                let now = clock::now();
                socket.send(&echo.packet()).await?;
                unanswered.push((echo, now));
                sent += 1;
                next_send = now + ECHO_INTERVAL;
            }
        }
    }
}

/// Opens a datagram ICMP socket, which needs only a sysctl, or else a raw one, which needs `CAP_NET_RAW`.
///
/// A `ttl` of zero leaves the system's.
fn open_socket(ip: IpAddr, ttl: u8) -> io::Result<UdpSocket> {
    let (domain, protocol) =
        if ip.is_ipv4() { (Domain::IPV4, Protocol::ICMPV4) } else { (Domain::IPV6, Protocol::ICMPV6) };
    let socket =
        Socket::new(domain, Type::DGRAM, Some(protocol)).or_else(|_| Socket::new(domain, Type::RAW, Some(protocol)))?;
    socket.set_nonblocking(true)?;
    match ip {
        _ if ttl == 0 => {}
        IpAddr::V4(_) => socket.set_ttl_v4(ttl.into())?,
        IpAddr::V6(_) => socket.set_unicast_hops_v6(ttl.into())?,
    }
    UdpSocket::from_std(socket.into())
}

fn socket_error(error: io::Error) -> NetError {
    if error.kind() == ErrorKind::PermissionDenied {
        NetError::new(Reason::Local, "this node may not ping; add its group to the sysctl net.ipv4.ping_group_range")
    } else {
        NetError::io("open a ping socket", &error).with_reason(Reason::Local)
    }
}

/// One echo request.
struct Echo {
    is_v4: bool,
    /// The id (2 bytes), the sequence number (2 bytes) and the token.
    random: [u8; 20],
}

impl Echo {
    /// The request as it is sent: the type, a code of zero, the checksum, and the random bytes.
    fn packet(&self) -> Vec<u8> {
        let request_type = if self.is_v4 { ECHO_REQUEST_V4 } else { ECHO_REQUEST_V6 };
        let mut packet = [&[request_type, 0, 0, 0][..], &self.random].concat();
        // For ICMPv6, the kernel computes the checksum and overwrites this one.
        let checksum = internet_checksum(&packet);
        packet[2..4].copy_from_slice(&checksum.to_be_bytes());
        packet
    }

    /// Compares the sequence number and the token, but not the id, which the kernel replaces on a datagram socket.
    fn is_answered_by(&self, packet: &[u8]) -> bool {
        // A raw IPv4 socket delivers the IP header too.
        let ip_header_length = match packet.first() {
            Some(first) if self.is_v4 && first >> 4 == 4 => usize::from(first & 0x0f) * 4,
            _ => 0,
        };
        let Some([message_type, _, _, _, _, _, sequence_and_token @ ..]) = packet.get(ip_header_length..) else {
            return false;
        };
        let reply_type = if self.is_v4 { ECHO_REPLY_V4 } else { ECHO_REPLY_V6 };
        *message_type == reply_type && *sequence_and_token == self.random[2..]
    }
}

/// The checksum of RFC 1071, for an even number of bytes.
fn internet_checksum(bytes: &[u8]) -> u16 {
    let (pairs, _) = bytes.as_chunks();
    let sum: u32 = pairs.iter().map(|pair| u32::from(u16::from_be_bytes(*pair))).sum();
    let folded = (sum & 0xffff) + (sum >> 16);
    !((folded + (folded >> 16)) as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    mod needs_root {
        #[tokio::test]
        async fn the_socket_has_the_ttl() {
            assert_eq!(super::open_socket([127, 0, 0, 1].into(), 5).unwrap().ttl().unwrap(), 5);
        }
    }

    #[test]
    fn only_a_reply_with_this_sequence_and_token_counts() {
        let echo = Echo { is_v4: true, random: std::array::from_fn(|at| at as u8) };
        let altered = |at: usize| {
            let mut reply = echo.packet();
            reply[0] = 0;
            reply[at] ^= 1;
            reply
        };
        let (other_id, other_sequence, other_token) = (altered(4), altered(7), altered(23));
        assert!(echo.is_answered_by(&other_id));
        assert!(echo.is_answered_by(&[&[0x45; 20][..], &other_id].concat()));
        for packet in [echo.packet(), other_sequence, other_token, Vec::new(), vec![0x4f]] {
            assert!(!echo.is_answered_by(&packet), "{packet:?}");
        }
    }
}
