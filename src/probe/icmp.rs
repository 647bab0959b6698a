//! The ICMP probe: echo requests, whose replies must carry this probe's own random token.

use std::{
    io::{self, ErrorKind},
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::UdpSocket;

use super::attempt::{Attempt, Phase};
use crate::{
    model::{Check, Host, Reason},
    net::NetError,
    os::{clock, random},
};

/// How long an address has before the next one is pinged as well.
const HEAD_START: Duration = Duration::from_millis(500);
const ECHO_INTERVAL: Duration = Duration::from_millis(200);
const MAX_ADDRESSES: usize = 4;

pub async fn run(attempt: &Attempt, check: &Check, host: &Host) -> Result<(), NetError> {
    let mut addresses = attempt.resolve(host).await?;
    addresses.truncate(MAX_ADDRESSES);
    attempt.enter(Phase::Response);
    attempt.set_timeout_error(NetError::new(Reason::Timeout, "no reply"));
    let count = usize::from(check.options.icmp_count);
    let needed = count - count * usize::from(check.options.icmp_max_loss) / 100;
    let series = async |ip: IpAddr| {
        let socket = open(ip).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => NetError::new(
                Reason::Local,
                "this node may not ping; add its group to the sysctl net.ipv4.ping_group_range",
            ),
            _ => NetError::io("open a ping socket", &error).with_reason(Reason::Local),
        })?;
        let on_reply = |replies: usize, mean: Duration| {
            attempt.record_address(ip);
            attempt.record_latency(mean);
            attempt.set_timeout_error(NetError::new(
                Reason::Loss,
                format_args!("{replies} of {count} replies, and {needed} are needed"),
            ));
            replies >= needed
        };
        ping(&socket, ip, count, on_reply).await.map_err(|error| NetError::io(format_args!("ping {ip}"), &error))
    };
    addresses.first_success(HEAD_START, series, |failure| attempt.record_stall(failure)).await
}

/// Goes on until `is_enough`, which is given the number of replies and their mean round trip.
async fn ping(
    socket: &UdpSocket,
    ip: IpAddr,
    count: usize,
    is_enough: impl Fn(usize, Duration) -> bool,
) -> io::Result<()> {
    // A connected socket hears only this address, and learns at once that it is unreachable.
    socket.connect(SocketAddr::new(ip, 0)).await?;
    let (mut unanswered, mut packet) = (Vec::<(Echo, Instant)>::new(), [0; 256]);
    let (mut sent, mut next, mut total) = (0, clock::now(), Duration::ZERO);
    loop {
        tokio::select! {
            length = socket.recv(&mut packet) => {
                let reply = &packet[..length?];
                let Some(at) = unanswered.iter().position(|(echo, _)| echo.is_answered_by(reply)) else { continue };
                total += clock::now() - unanswered.swap_remove(at).1;
                let replies = sent - unanswered.len();
                if is_enough(replies, total / replies as u32) {
                    return Ok(());
                }
            }
            () = clock::sleep_until(next), if sent < count => {
                let (echo, now) = (Echo { is_v4: ip.is_ipv4(), random: random::bytes() }, clock::now());
                socket.send(&echo.packet()).await?;
                unanswered.push((echo, now));
                (sent, next) = (sent + 1, now + ECHO_INTERVAL);
            }
        }
    }
}

/// A datagram socket needs only the sysctl; a raw one needs `CAP_NET_RAW`.
fn open(ip: IpAddr) -> io::Result<UdpSocket> {
    let (domain, protocol) =
        if ip.is_ipv4() { (Domain::IPV4, Protocol::ICMPV4) } else { (Domain::IPV6, Protocol::ICMPV6) };
    let socket =
        Socket::new(domain, Type::DGRAM, Some(protocol)).or_else(|_| Socket::new(domain, Type::RAW, Some(protocol)))?;
    socket.set_nonblocking(true)?;
    UdpSocket::from_std(socket.into())
}

struct Echo {
    is_v4: bool,
    /// The id, the sequence number and the token.
    random: [u8; 20],
}

impl Echo {
    fn packet(&self) -> Vec<u8> {
        let mut packet = [&[if self.is_v4 { 8 } else { 128 }, 0, 0, 0][..], &self.random].concat();
        // The kernel sums ICMPv6 itself, and overwrites this.
        let sum: u32 = packet.as_chunks().0.iter().map(|pair| u32::from(u16::from_be_bytes(*pair))).sum();
        let folded = (sum & 0xffff) + (sum >> 16);
        packet[2..4].copy_from_slice(&(!((folded + (folded >> 16)) as u16)).to_be_bytes());
        packet
    }

    /// The id is not compared, since the kernel picks its own on a datagram socket.
    fn is_answered_by(&self, packet: &[u8]) -> bool {
        let ip_header = match packet.first() {
            Some(first) if self.is_v4 && first >> 4 == 4 => usize::from(first & 0x0f) * 4,
            _ => 0,
        };
        let reply_type = if self.is_v4 { 0 } else { 129 };
        matches!(packet.get(ip_header..), Some([kind, _, _, _, _, _, rest @ ..]) if *kind == reply_type && *rest == self.random[2..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
