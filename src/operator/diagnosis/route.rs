//! Follows a check's target to the Services behind it, within one namespace.

use kube::{ResourceExt, api::DynamicObject};
use serde_json::Value;
use url::Url;

use crate::{
    model::{Address, CheckKind, Forwarding, Host},
    operator::{
        http_paths::PathRule,
        json::{items, port, text},
    },
};

/// Where a check sends its probes.
#[derive(Debug, Clone, PartialEq)]
pub struct Target {
    /// Without a dot at its end.
    pub host: String,
    pub port: Option<u16>,
    /// `None` unless it is a URL that an Ingress or an HTTPRoute could route.
    pub path: Option<String>,
}

impl Target {
    /// `None` for an IP address, and for a type of check that makes no TCP connection to its target.
    pub fn of(kind: CheckKind, target: &str) -> Option<Self> {
        if matches!(kind, CheckKind::Dns | CheckKind::Domain | CheckKind::Push | CheckKind::Icmp | CheckKind::Udp) {
            return None;
        }
        let url = Url::parse(target).ok().filter(|_| target.contains("://"));
        let (host, port) = match (&url, target.parse::<Address>()) {
            (Some(url), _) => (url.host_str()?.parse().ok()?, url.port_or_known_default()),
            (None, Ok(address)) => (address.host, Some(address.port)),
            (None, Err(_)) => (target.parse().ok()?, None),
        };
        let Host::Name(host) = host else { return None };
        let is_routed = matches!(kind, CheckKind::Http | CheckKind::Websocket);
        let path = url.filter(|_| is_routed).map(|url| url.path().to_owned());
        Some(Self { host: host.trim_end_matches('.').to_owned(), port, path })
    }

    /// The Service that the host names, if it is one of `namespace`.
    pub fn service_in(&self, namespace: &str, cluster_domain: &str) -> Option<Backend> {
        let (service, rest) = self.host.split_once('.')?;
        let suffix = rest.strip_prefix(namespace)?;
        let is_cluster_name = ["", ".svc"].contains(&suffix) || suffix.strip_prefix(".svc.") == Some(cluster_domain);
        let port = self.port.map_or(ServicePort::First, ServicePort::Number);
        is_cluster_name.then(|| Backend { service: service.into(), port, forwarding: Forwarding::Connection })
    }
}

/// A Service that a request is sent on to.
#[derive(Debug, Clone, PartialEq)]
pub struct Backend {
    pub service: String,
    pub port: ServicePort,
    pub forwarding: Forwarding,
}

/// How a target or a route names the port of a Service.
#[derive(Debug, Clone, PartialEq)]
pub enum ServicePort {
    Number(u16),
    Name(String),
    First,
}

/// The Ingress or HTTPRoute that serves a target's host.
#[derive(Debug, PartialEq)]
pub struct Route {
    /// As in `Ingress shop`.
    pub name: String,
    /// The Services in its own namespace that the target's path leads to. `None` if no rule matches that path.
    pub backends: Option<Vec<Backend>>,
}

/// A rule for the target's host, and how well it matches the path.
struct Candidate {
    /// Whether the host is spelled out, and then the precedence of the path. `None` if the path does not match.
    rank: Option<(bool, (bool, usize))>,
    route: Route,
}

/// The route that a request for `host` and `path` takes, if any of these objects serves the host.
pub fn find_route(host: &str, path: &str, ingresses: &[DynamicObject], routes: &[DynamicObject]) -> Option<Route> {
    let of_ingresses = ingresses.iter().flat_map(|ingress| ingress_candidates(ingress, host, path));
    let of_routes = routes.iter().flat_map(|route| route_candidates(route, host, path));
    // Of equal rules, the first wins.
    let best = of_ingresses.chain(of_routes).rev().max_by_key(|candidate| candidate.rank)?;
    Some(if best.rank.is_some() { best.route } else { Route { backends: None, ..best.route } })
}

fn ingress_candidates(ingress: &DynamicObject, host: &str, path: &str) -> Vec<Candidate> {
    let spec = &ingress.data["spec"];
    let forwarding = ingress_forwarding(ingress);
    let candidate = |rank, backend: &Value| {
        let service = &backend["service"];
        let port = match port(&service["port"]["number"]) {
            Some(number) => ServicePort::Number(number),
            None => ServicePort::Name(text(&service["port"]["name"]).into()),
        };
        let backend = service["name"].as_str().map(|name| Backend { service: name.into(), port, forwarding });
        let route = Route { name: format!("Ingress {}", ingress.name_any()), backends: Some(Vec::from_iter(backend)) };
        Candidate { rank, route }
    };
    let mut candidates = Vec::new();
    for rule in items(&spec["rules"]) {
        let is_literal = rule["host"] == host;
        let is_wildcard = text(&rule["host"])
            .strip_prefix("*.")
            .is_some_and(|parent| host.split_once('.').is_some_and(|(_, rest)| rest == parent));
        if !is_literal && !is_wildcard {
            continue;
        }
        for entry in items(&rule["http"]["paths"]) {
            let rule = PathRule::of_ingress(entry);
            candidates.push(candidate(rule.matches(path).then(|| (is_literal, rule.precedence())), &entry["backend"]));
        }
        let default = &spec["defaultBackend"];
        candidates.push(candidate(default.is_object().then_some((false, (false, 0))), default));
    }
    candidates
}

/// Each controller has annotations of its own, but their names say what they do.
fn ingress_forwarding(ingress: &DynamicObject) -> Forwarding {
    let annotations = || ingress.annotations().iter();
    let changes_request = ["rewrite", "strip-path", "middlewares", "snippet", "upstream-vhost", "backend-path-prefix"];
    if annotations().any(|(name, _)| changes_request.iter().any(|word| name.contains(word))) {
        return Forwarding::Unknown;
    }
    if annotations().any(|(name, value)| name.ends_with("/ssl-passthrough") && value == "true") {
        return Forwarding::Connection;
    }
    match annotations()
        .find(|(name, _)| name.ends_with("/backend-protocol"))
        .map(|(_, value)| value.to_lowercase())
        .as_deref()
    {
        None | Some("http") => Forwarding::Request { uses_tls: false },
        Some("https") => Forwarding::Request { uses_tls: true },
        Some(_) => Forwarding::Unknown,
    }
}

fn route_candidates(route: &DynamicObject, host: &str, path: &str) -> Vec<Candidate> {
    let spec = &route.data["spec"];
    let hostnames = || items(&spec["hostnames"]).iter().map(text);
    let is_literal = hostnames().any(|name| name == host);
    if !is_literal && !hostnames().any(|name| name.strip_prefix('*').is_some_and(|suffix| host.ends_with(suffix))) {
        return Vec::new();
    }
    let rank = |matcher: &Value| {
        let rule = PathRule::of_route(matcher);
        // A rule with further conditions is taken only if no other matches, since the check's headers are not known.
        let has_conditions = ["headers", "queryParams"].iter().any(|field| !items(&matcher[field]).is_empty())
            || !["", "GET"].contains(&text(&matcher["method"]));
        rule.matches(path).then(|| (is_literal, if has_conditions { (false, 0) } else { rule.precedence() }))
    };
    let candidate = |rule: &Value| Candidate {
        rank: match items(&rule["matches"]) {
            [] => rank(&Value::Null),
            matchers => matchers.iter().filter_map(rank).max(),
        },
        route: Route { name: format!("HTTPRoute {}", route.name_any()), backends: Some(route_backends(route, rule)) },
    };
    items(&spec["rules"]).iter().map(candidate).collect()
}

fn route_backends(route: &DynamicObject, rule: &Value) -> Vec<Backend> {
    let changes_request = |filters: &Value| {
        items(filters)
            .iter()
            .any(|filter| !["ResponseHeaderModifier", "RequestMirror", "CORS"].contains(&text(&filter["type"])))
    };
    let is_own_service = |reference: &&Value| {
        ["", "Service"].contains(&text(&reference["kind"]))
            && text(&reference["group"]).is_empty()
            && reference["namespace"].as_str().is_none_or(|namespace| route.namespace().as_deref() == Some(namespace))
            && reference["weight"] != 0
    };
    let backend = |reference: &Value| Backend {
        service: text(&reference["name"]).into(),
        port: port(&reference["port"]).map_or(ServicePort::First, ServicePort::Number),
        forwarding: if changes_request(&rule["filters"]) || changes_request(&reference["filters"]) {
            Forwarding::Unknown
        } else {
            Forwarding::Request { uses_tls: false }
        },
    };
    items(&rule["backendRefs"]).iter().filter(is_own_service).map(backend).collect()
}
