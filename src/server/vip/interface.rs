//! Putting an address on an interface through netlink, and telling the neighbours.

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

/// The kernel removes the address when this has passed, and at most about a second later.
pub const LIFETIME: Duration = Duration::from_secs(3);

/// One floating address on the interface that was found for it.
#[derive(Clone)]
pub struct Vip {
    pub net: IpNet,
    pub interface: String,
    link: LinkAddr,
    /// Whether it was there when the interface was looked at.
    pub is_present: bool,
    /// The interface has a route to that network, which must not inherit this address's short life.
    has_route: bool,
}

impl Vip {
    /// Without a `name`, the interface is the one that has an address in the same network.
    pub fn locate(net: IpNet, name: Option<&str>) -> Result<Self, String> {
        let all: Vec<InterfaceAddress> =
            getifaddrs().map_err(|why| format!("cannot list the interfaces: {why}"))?.collect();
        let ip = |entry: &InterfaceAddress| -> Option<IpAddr> {
            let address: SockaddrStorage = entry.address?;
            address.as_sockaddr_in().map(|it| it.ip().into()).or(address.as_sockaddr_in6().map(|it| it.ip().into()))
        };
        let neighbour =
            || Some(all.iter().find(|entry| ip(entry).is_some_and(|ip| net.contains(&ip)))?.interface_name.as_str());
        let name = name.or_else(neighbour).ok_or("no interface is in its network; set QUPTIME_VIP_INTERFACE")?;
        let links = all.iter().filter(|entry| entry.interface_name == name);
        let mut links = links.filter_map(|entry| Some((*entry.address?.as_link_addr()?, entry.flags)));
        let (link, flags) = links.next().ok_or_else(|| format!("there is no interface {name}"))?;
        if !flags.contains(InterfaceFlags::IFF_UP | InterfaceFlags::IFF_RUNNING) {
            return Err(format!("the interface {name} is down"));
        }
        let mut others =
            all.iter().filter(|entry| entry.interface_name == name).filter_map(ip).filter(|ip| *ip != net.addr());
        Ok(Self {
            net,
            has_route: others.any(|ip| ip.is_ipv6() && net.contains(&ip)),
            interface: name.into(),
            link,
            is_present: all.iter().any(|entry| ip(entry) == Some(net.addr())),
        })
    }

    /// Changes nothing: the kernel looks at the permission before it finds that no interface is named.
    pub fn check_permission(&self) -> Result<(), String> {
        match self.request(libc::RTM_NEWADDR, 0, 0) {
            Err(why) if why.kind() == io::ErrorKind::PermissionDenied => Err(explain(why)),
            _ => Ok(()),
        }
    }

    /// Adds it, or renews its lifetime.
    pub fn set(&self) -> Result<(), String> {
        self.request(libc::RTM_NEWADDR, libc::NLM_F_CREATE | libc::NLM_F_REPLACE, self.link.ifindex()).map_err(explain)
    }

    pub fn remove(&self) -> Result<(), String> {
        match self.request(libc::RTM_DELADDR, 0, self.link.ifindex()) {
            Err(why) if matches!(why.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::ENODEV)) => Ok(()),
            done => done.map_err(explain),
        }
    }

    pub fn announce(&self) -> Result<(), String> {
        let Some(mac) = self.link.addr().filter(|_| self.link.hatype() == libc::ARPHRD_ETHER) else { return Ok(()) };
        match self.net.addr() {
            IpAddr::V4(ip) => self.send_arp(ip, mac),
            IpAddr::V6(ip) => self.send_advertisement(ip, mac),
        }
        .map_err(explain)
    }

    /// A broadcast request for the sender's own address (RFC 5227).
    fn send_arp(&self, ip: Ipv4Addr, mac: [u8; 6]) -> io::Result<()> {
        let ethernet = [&[0xff; 6][..], &mac, &[0x08, 0x06]].concat();
        let frame = [&ethernet[..], &[0, 1, 0x08, 0, 6, 4, 0, 1], &mac, &ip.octets(), &[0; 6], &ip.octets()].concat();
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        Ok(sendto(socket.as_raw_fd(), &frame, &self.link, MsgFlags::empty()).map(drop)?)
    }

    /// Unsolicited, to all nodes, with the flag to override (RFC 4861). The kernel adds the checksum.
    fn send_advertisement(&self, ip: Ipv6Addr, mac: [u8; 6]) -> io::Result<()> {
        let message = [&[136, 0, 0, 0, 0x20, 0, 0, 0][..], &ip.octets(), &[2, 1], &mac].concat();
        let socket = Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(Protocol::ICMPV6))?;
        socket.set_multicast_hops_v6(255)?;
        let all_nodes = SocketAddrV6::new(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1), 0, 0, self.link.ifindex() as u32);
        socket.send_to(&message, &all_nodes.into()).map(drop)
    }

    /// See rtnetlink(7).
    fn request(&self, kind: u16, flags: i32, interface: usize) -> io::Result<()> {
        let (family, octets) = match self.net.addr() {
            IpAddr::V4(ip) => (libc::AF_INET, ip.octets().to_vec()),
            IpAddr::V6(ip) => (libc::AF_INET6, ip.octets().to_vec()),
        };
        let attribute =
            |kind: u16, value: &[u8]| [&(value.len() as u16 + 4).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
        // Never preferred, so that no probe leaves from an address that may move in the middle of it.
        let lifetimes = [0, LIFETIME.as_secs() as u32, 0, 0].map(u32::to_ne_bytes).concat();
        let traits = libc::IFA_F_NODAD | if self.has_route { libc::IFA_F_NOPREFIXROUTE } else { 0 };
        let body = [
            &[family as u8, self.net.prefix_len(), 0, libc::RT_SCOPE_UNIVERSE][..],
            &(interface as u32).to_ne_bytes(),
            &attribute(libc::IFA_LOCAL, &octets),
            &attribute(libc::IFA_ADDRESS, &octets),
            &attribute(libc::IFA_CACHEINFO, &lifetimes),
            &attribute(libc::IFA_FLAGS, &traits.to_ne_bytes()),
        ]
        .concat();
        let (length, flags) = (body.len() as u32 + 16, (flags | libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16);
        let socket = Socket::new(libc::AF_NETLINK.into(), Type::RAW, Some(libc::NETLINK_ROUTE.into()))?;
        socket.set_read_timeout(Some(Duration::from_secs(1)))?;
        socket
            .send(&[&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], &body].concat())?;
        let mut answer = [0; 20];
        (&socket).read_exact(&mut answer)?;
        match i32::from_ne_bytes(answer.as_chunks().0[4]) {
            0 => Ok(()),
            error => Err(io::Error::from_raw_os_error(-error)),
        }
    }
}

fn explain(error: io::Error) -> String {
    match error.raw_os_error() {
        Some(libc::EPERM) => "qu needs the capabilities CAP_NET_ADMIN and CAP_NET_RAW".into(),
        _ => root_cause(&error).to_lowercase(),
    }
}
