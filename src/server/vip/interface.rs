//! Adds a floating address (VIP) to a network interface through netlink, and announces it to the local network.

use std::{
    io::{self, Read},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV6},
    os::fd::AsRawFd,
    time::Duration,
};

use ipnet::IpNet;
use nix::{
    ifaddrs::{InterfaceAddress, getifaddrs},
    libc,
    net::if_::InterfaceFlags,
    sys::socket::{LinkAddr, MsgFlags, SockaddrStorage, sendto},
};
use socket2::{Domain, Protocol, Socket, Type};

use crate::model::text::root_cause;

/// How long the address stays unless it is renewed. The kernel then removes it, at most about a second late.
pub const LIFETIME: Duration = Duration::from_secs(3);

const NETLINK_TIMEOUT: Duration = Duration::from_secs(1);
/// The size of `struct nlmsghdr`.
const NETLINK_HEADER_BYTES: usize = 16;

/// A floating address, and the interface that it goes on.
#[derive(Clone)]
pub struct Vip {
    pub net: IpNet,
    pub interface: String,
    link: LinkAddr,
    /// Whether some interface already had the address when this was located.
    pub is_present: bool,
    /// Whether the interface already has an IPv6 route to the network, which must not inherit this address's lifetime.
    has_route: bool,
}

impl Vip {
    /// Finds the interface for an address: the one called `name`, or else the one with an address in the same network.
    pub fn locate(net: IpNet, name: Option<&str>) -> Result<Self, String> {
        let all: Vec<InterfaceAddress> =
            getifaddrs().map_err(|error| format!("cannot list the interfaces: {error}"))?.collect();
        let name = match name {
            Some(name) => name,
            None => {
                let in_network = all.iter().find(|entry| ip_of(entry).is_some_and(|ip| net.contains(&ip)));
                in_network.ok_or("no interface is in its network; set QUPTIME_VIP_INTERFACE")?.interface_name.as_str()
            }
        };
        let entries = || all.iter().filter(|entry| entry.interface_name == name);
        let link = entries().find_map(|entry| Some((*entry.address?.as_link_addr()?, entry.flags)));
        let (link, flags) = link.ok_or_else(|| format!("there is no interface {name}"))?;
        if !flags.contains(InterfaceFlags::IFF_UP | InterfaceFlags::IFF_RUNNING) {
            return Err(format!("the interface {name} is down"));
        }
        Ok(Self {
            net,
            interface: name.into(),
            link,
            is_present: all.iter().any(|entry| ip_of(entry) == Some(net.addr())),
            has_route: entries().filter_map(ip_of).any(|ip| ip != net.addr() && ip.is_ipv6() && net.contains(&ip)),
        })
    }

    /// Fails if this process may not add addresses.
    ///
    /// It changes nothing: the request names no interface, and the kernel checks the permission before it notices that.
    pub fn check_permission(&self) -> Result<(), String> {
        match self.request(libc::RTM_NEWADDR, 0, 0) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(describe_error(error)),
            _ => Ok(()),
        }
    }

    /// Adds the address, or renews its lifetime.
    pub fn set(&self) -> Result<(), String> {
        self.request(libc::RTM_NEWADDR, libc::NLM_F_CREATE | libc::NLM_F_REPLACE, self.link.ifindex())
            .map_err(describe_error)
    }

    /// Removes the address. It is not an error if the address or the interface is already gone.
    pub fn remove(&self) -> Result<(), String> {
        match self.request(libc::RTM_DELADDR, 0, self.link.ifindex()) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::ENODEV)) => Ok(()),
            result => result.map_err(describe_error),
        }
    }

    /// Makes the neighbours update their ARP or neighbour caches. It does nothing on links other than Ethernet.
    pub fn announce(&self) -> Result<(), String> {
        if self.link.hatype() != libc::ARPHRD_ETHER {
            return Ok(());
        }
        let Some(mac) = self.link.addr() else { return Ok(()) };
        let sent = match self.net.addr() {
            IpAddr::V4(ip) => self.send_arp(ip, mac),
            IpAddr::V6(ip) => self.send_advertisement(ip, mac),
        };
        sent.map_err(describe_error)
    }

    /// Sends a gratuitous ARP: a broadcast request for the sender's own address (RFC 5227).
    fn send_arp(&self, ip: Ipv4Addr, mac: [u8; 6]) -> io::Result<()> {
        let frame = [
            &[0xff; 6][..], // Destination: broadcast
            &mac,           // Source
            &[0x08, 0x06],  // EtherType: ARP
            &[0, 1],        // Hardware type: Ethernet
            &[0x08, 0],     // Protocol type: IPv4
            &[6, 4],        // The lengths of their addresses
            &[0, 1],        // Operation: request
            &mac,           // Sender
            &ip.octets(),
            &[0; 6], // Target
            &ip.octets(),
        ]
        .concat();
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        sendto(socket.as_raw_fd(), &frame, &self.link, MsgFlags::empty())?;
        Ok(())
    }

    /// Sends an unsolicited neighbour advertisement to all nodes (RFC 4861).
    fn send_advertisement(&self, ip: Ipv6Addr, mac: [u8; 6]) -> io::Result<()> {
        let message = [
            &[136, 0][..],    // Type: neighbour advertisement; code 0
            &[0, 0],          // Checksum, which the kernel fills in
            &[0x20, 0, 0, 0], // Flags: override
            &ip.octets(),     // Target
            &[2, 1],          // Option: target link-layer address, 8 bytes long
            &mac,
        ]
        .concat();
        let socket = Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(Protocol::ICMPV6))?;
        socket.set_multicast_hops_v6(255)?;
        let all_nodes = SocketAddrV6::new(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1), 0, 0, self.link.ifindex() as u32);
        socket.send_to(&message, &all_nodes.into())?;
        Ok(())
    }

    /// Sends a request about this address to the kernel. See rtnetlink(7).
    fn request(&self, kind: u16, flags: i32, interface: usize) -> io::Result<()> {
        let (family, octets) = match self.net.addr() {
            IpAddr::V4(ip) => (libc::AF_INET, ip.octets().to_vec()),
            IpAddr::V6(ip) => (libc::AF_INET6, ip.octets().to_vec()),
        };
        let attribute =
            |kind: u16, value: &[u8]| [&(value.len() as u16 + 4).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
        // `struct ifa_cacheinfo`. The preferred lifetime is 0, so that no probe uses an address that may move as its
        // source.
        let lifetimes = [0, LIFETIME.as_secs() as u32, 0, 0].map(u32::to_ne_bytes).concat();
        let address_flags = libc::IFA_F_NODAD | if self.has_route { libc::IFA_F_NOPREFIXROUTE } else { 0 };
        let body = [
            // `struct ifaddrmsg`, then the attributes.
            &[family as u8, self.net.prefix_len(), 0, libc::RT_SCOPE_UNIVERSE][..],
            &(interface as u32).to_ne_bytes(),
            &attribute(libc::IFA_LOCAL, &octets),
            &attribute(libc::IFA_ADDRESS, &octets),
            &attribute(libc::IFA_CACHEINFO, &lifetimes),
            &attribute(libc::IFA_FLAGS, &address_flags.to_ne_bytes()),
        ]
        .concat();
        netlink_request(kind, flags, &body)
    }
}

fn ip_of(entry: &InterfaceAddress) -> Option<IpAddr> {
    let address: SockaddrStorage = entry.address?;
    match address.as_sockaddr_in() {
        Some(v4) => Some(v4.ip().into()),
        None => address.as_sockaddr_in6().map(|v6| v6.ip().into()),
    }
}

/// Sends one message on a routing socket, and waits for the kernel's acknowledgement. See netlink(7).
fn netlink_request(kind: u16, flags: i32, body: &[u8]) -> io::Result<()> {
    let length = (NETLINK_HEADER_BYTES + body.len()) as u32;
    let flags = (flags | libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
    let sequence_and_port = [0; 8];
    let message =
        [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &sequence_and_port, body].concat();
    let socket = Socket::new(libc::AF_NETLINK.into(), Type::RAW, Some(libc::NETLINK_ROUTE.into()))?;
    socket.set_read_timeout(Some(NETLINK_TIMEOUT))?;
    socket.send(&message)?;

    // The acknowledgement is a header, followed by 0 or a negated errno.
    let mut response = [0; NETLINK_HEADER_BYTES + 4];
    (&socket).read_exact(&mut response)?;
    let [.., a, b, c, d] = response;
    match i32::from_ne_bytes([a, b, c, d]) {
        0 => Ok(()),
        error => Err(io::Error::from_raw_os_error(-error)),
    }
}

fn describe_error(error: io::Error) -> String {
    match error.raw_os_error() {
        Some(libc::EPERM) => "qu needs the capabilities CAP_NET_ADMIN and CAP_NET_RAW".into(),
        _ => root_cause(&error).to_lowercase(),
    }
}
