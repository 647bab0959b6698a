//! The form of a check that probes the servers behind its target directly, such as the pods behind a Service.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{Check, CheckKind, ProbeSpec};
use crate::model::{Address, AddressResult, Health, Host, Invalid, Period, Reason, invalid};

/// A diagnosis should be ready before the check's second round ends.
const MAX_TIMEOUT: Period = Period::seconds(3);

/// Some of the servers behind a check's target, which all listen on one port.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Endpoints {
    pub addresses: Vec<IpAddr>,
    pub port: u16,
    pub forwarding: Forwarding,
}

/// What happens to a check's request on its way from the target to the servers.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Forwarding {
    /// The connection is passed on as it is.
    Connection,
    /// A proxy passes the HTTP request on, in a connection of its own.
    Request { uses_tls: bool },
    /// A proxy changes the request, so it cannot be repeated.
    Unknown,
}

/// How one server did when it was probed directly.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EndpointResult {
    /// It answered with this unexpected HTTP status.
    Status(u16),
    /// It accepted the connection, and then failed the check in this way.
    Fails(String),
    Refuses,
    /// The attempt to connect timed out, or found no route.
    Unreachable,
    /// This node could not or may not probe it.
    Untested,
    /// It accepted a connection, and nothing more was tried.
    Connects,
    Passes,
}

impl Check {
    /// A check that only connects to each of the endpoints.
    pub fn connect_to(&self, endpoints: &Endpoints) -> Self {
        // The name is never resolved.
        let target = format!("endpoints.invalid:{}", endpoints.port);
        let check = Self::new(self.id.clone(), self.name.clone(), CheckKind::Tcp, target);
        Self { timeout: self.timeout, ..check }.limited_to(endpoints)
    }

    /// This check as it would reach each of the endpoints. `None` if it cannot be repeated, or may change data.
    pub fn repeat_on(&self, endpoints: &Endpoints) -> Result<Option<Self>, Invalid> {
        let Some(host @ Host::Name(_)) = self.contacted_host() else { return Ok(None) };
        let mut check = self.clone();
        check.target = match (&*self.spec, endpoints.forwarding) {
            (ProbeSpec::Http(http), _) if !self.steps().is_empty() || !http.method()?.is_safe() => return Ok(None),
            (ProbeSpec::Http(_), Forwarding::Connection) => self.url_with(None, endpoints.port)?,
            (ProbeSpec::Http(_), Forwarding::Request { uses_tls }) => {
                check.act_as_proxy()?;
                self.url_with(Some(if uses_tls { "https" } else { "http" }), endpoints.port)?
            }
            (ProbeSpec::Tcp(_) | ProbeSpec::Grpc(_), Forwarding::Connection) => {
                Address { host, port: endpoints.port }.to_string()
            }
            _ => return Ok(None),
        };
        Ok(Some(check.limited_to(endpoints)))
    }

    fn limited_to(mut self, endpoints: &Endpoints) -> Self {
        self.timeout = self.timeout.min(MAX_TIMEOUT);
        self.options.each_address = true;
        self.options.address_port = 0;
        self.options.addresses = endpoints.addresses.iter().map(IpAddr::to_string).collect();
        self
    }

    fn url_with(&self, scheme: Option<&str>, port: u16) -> Result<String, Invalid> {
        let mut url = self.target_url()?;
        let changed = scheme.map_or(Ok(()), |scheme| url.set_scheme(scheme)).and_then(|()| url.set_port(Some(port)));
        changed.map_err(|()| invalid!("the target cannot have another port"))?;
        Ok(url.into())
    }

    /// Makes an HTTP check send what a proxy would: the public host and scheme, over a connection that is not verified.
    fn act_as_proxy(&mut self) -> Result<(), Invalid> {
        let url = self.target_url()?;
        let ProbeSpec::Http(http) = &mut *self.spec else { return Ok(()) };
        let authority = &url[url::Position::BeforeHost..url::Position::AfterPort];
        for (name, value) in [("Host", authority), ("X-Forwarded-Proto", url.scheme())] {
            if !http.request.headers.keys().any(|given| given.eq_ignore_ascii_case(name)) {
                http.request.headers.insert(name.into(), value.into());
            }
        }
        *http.tls = super::TlsOptions { verify: Some(false), ..Default::default() };
        http.options.version = Default::default();
        // A redirect leads back to the proxy.
        http.options.max_redirects = 0;
        Ok(())
    }
}

impl EndpointResult {
    /// Combines the results of [`Check::connect_to`] and [`Check::repeat_on`] for one address.
    pub fn of(connected: Option<&AddressResult>, repeated: Option<&AddressResult>, forwarding: Forwarding) -> Self {
        match connected.map(|result| (result.state, result.reason)) {
            None | Some((Health::Unknown, _)) => return Self::Untested,
            Some((Health::Down, Reason::Refused)) => return Self::Refuses,
            Some((Health::Down, _)) => return Self::Unreachable,
            Some(_) => {}
        }
        let Some(result) = repeated.filter(|result| result.state != Health::Unknown) else { return Self::Connects };
        match result.http_status() {
            _ if result.state == Health::Up => Self::Passes,
            // The request would have gone on through the proxy.
            Some(300..400) if forwarding != Forwarding::Connection => Self::Connects,
            Some(status) => Self::Status(status),
            None => Self::Fails(result.detail.clone()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::check;

    fn repeated(check: &Check, forwarding: Forwarding) -> Option<Check> {
        check.repeat_on(&Endpoints { addresses: vec![[10, 0, 0, 1].into()], port: 8080, forwarding }).unwrap()
    }

    #[test]
    fn a_pod_behind_a_proxy_gets_the_request_that_the_proxy_would_send() {
        let public = Check { target: "https://shop.test/cart?x=1".into(), ..check("shop") };
        let direct = repeated(&public, Forwarding::Request { uses_tls: false }).unwrap();
        assert_eq!(direct.target, "http://shop.test:8080/cart?x=1");
        assert_eq!(direct.spec.http().request.headers["Host"].expose(), "shop.test");
        assert_eq!(repeated(&public, Forwarding::Connection).unwrap().target, "https://shop.test:8080/cart?x=1");
    }

    #[test]
    fn a_request_that_is_rewritten_or_may_change_data_is_not_repeated() {
        let public = Check { target: "https://shop.test/orders".into(), ..check("shop") };
        assert_eq!(repeated(&public, Forwarding::Unknown), None);
        assert_eq!(repeated(&public.with("method", "POST"), Forwarding::Connection), None);
    }
}
