//! The checks of an Ingress or an HTTPRoute: one for each host, with a request that its rules really route.

use serde_json::{Map, Value, json};
use url::form_urlencoded;

use super::{
    annotations::{Annotations, PATH, PORT, SCHEME},
    source::{DesiredCheck, DesiredChecks},
};
use crate::{
    model::{Invalid, invalid},
    operator::{
        http_paths::PathRule,
        json::{items, port, text},
    },
    resources::spec::is_resource_name,
};

/// The ports on which a listener is taken to speak plain HTTP.
const PLAIN_PORTS: [u16; 3] = [80, 8000, 8080];

/// A request that a rule routes.
#[derive(Clone)]
struct Request {
    path: String,
    /// Without the `?`.
    query: String,
    /// The `http` options of the check that sends it.
    options: Map<String, Value>,
    /// Whether the path was derived from a regular expression.
    is_derived: bool,
}

impl Request {
    /// A plain request that `rule` matches, if a path can be derived from the rule.
    fn matching(rule: PathRule<'_>) -> Option<Self> {
        let is_derived = matches!(rule, PathRule::Regex(_) | PathRule::RegexPrefix(_));
        Some(Self { path: rule.example()?.into(), query: String::new(), options: Map::new(), is_derived })
    }

    /// The lowest is the plainest. Of equal ones, the first rule's is taken.
    fn rank(&self) -> (bool, bool, bool) {
        (!self.options.is_empty() || !self.query.is_empty(), self.path != "/", self.is_derived)
    }
}

pub fn of_ingress(spec: &Value, annotations: Annotations<'_>) -> Result<DesiredChecks, Invalid> {
    let rules = items(&spec["rules"]);
    let port = annotated_port(annotations)?;
    let mut desired = DesiredChecks::default();
    for host in rules.iter().filter_map(|rule| literal_host(&rule["host"])) {
        let paths = rules.iter().filter(|rule| rule["host"] == host).flat_map(|rule| items(&rule["http"]["paths"]));
        let mut path_rules: Vec<PathRule<'_>> = paths.map(PathRule::of_ingress).collect();
        if path_rules.is_empty() && spec["defaultBackend"].is_object() {
            path_rules.push(PathRule::Prefix("/"));
        }
        let requests = path_rules.into_iter().filter_map(Request::matching);
        let scheme = if has_tls(spec, host) { "https" } else { "http" };
        add_check(&mut desired, annotations, (scheme, host, port), requests);
    }
    Ok(desired)
}

/// Whether an Ingress has a TLS entry that covers `host`. An entry without hosts covers all.
fn has_tls(ingress_spec: &Value, host: &str) -> bool {
    let wildcard = host.split_once('.').map(|(_, parent)| format!("*.{parent}"));
    items(&ingress_spec["tls"]).iter().any(|tls| {
        let hosts = items(&tls["hosts"]);
        hosts.is_empty() || hosts.iter().any(|name| name == host || name.as_str() == wildcard.as_deref())
    })
}

pub fn of_route(spec: &Value, annotations: Annotations<'_>) -> Result<DesiredChecks, Invalid> {
    let matchers = or_default(&spec["rules"]).iter().flat_map(|rule| or_default(&rule["matches"]));
    let requests: Vec<Request> = matchers.filter_map(request_for).collect();
    let (scheme, port) = match annotated_port(annotations)? {
        Some(port) => (scheme_of(port), Some(port)),
        None => listener_of(spec, annotations.get(SCHEME)),
    };
    let mut desired = DesiredChecks::default();
    for host in items(&spec["hostnames"]).iter().filter_map(literal_host) {
        add_check(&mut desired, annotations, (scheme, host, port), requests.iter().cloned());
    }
    Ok(desired)
}

/// The rules of a route, or the matches of a rule. Without any, there is one that has no conditions.
fn or_default(list: &Value) -> &[Value] {
    static UNCONDITIONAL: [Value; 1] = [Value::Null];
    if items(list).is_empty() { &UNCONDITIONAL } else { items(list) }
}

/// A request that meets every condition of an entry of `matches`, and that cannot change data.
fn request_for(matcher: &Value) -> Option<Request> {
    let mut request = Request::matching(PathRule::of_route(matcher))?;
    match text(&matcher["method"]) {
        "" | "GET" => {}
        "HEAD" => drop(request.options.insert("method".into(), "HEAD".into())),
        _ => return None,
    }
    let exact_pairs =
        |field: &str| -> Option<Vec<(&str, &str)>> { items(&matcher[field]).iter().map(pair_if_exact).collect() };
    request.query = form_urlencoded::Serializer::new(String::new()).extend_pairs(exact_pairs("queryParams")?).finish();
    for (name, value) in exact_pairs("headers")? {
        request.options.entry("headers").or_insert_with(|| json!({}))[name] = value.into();
    }
    Some(request)
}

fn pair_if_exact(condition: &Value) -> Option<(&str, &str)> {
    let is_exact = ["", "Exact"].contains(&text(&condition["type"]));
    is_exact.then(|| (text(&condition["name"]), text(&condition["value"])))
}

/// The scheme and the port of one of the listeners that a route attaches to. It prefers `scheme`, and else HTTPS.
///
/// The Gateway itself is not read, since it is usually in another namespace.
fn listener_of(spec: &Value, scheme: Option<&str>) -> (&'static str, Option<u16>) {
    let listener = |parent: &Value| match port(&parent["port"]) {
        Some(port) => (scheme_of(port), Some(port)),
        None if parent["sectionName"] == "http" => ("http", None),
        None => ("https", None),
    };
    let listeners = items(&spec["parentRefs"]).iter().map(listener);
    listeners.min_by_key(|(own, _)| *own != scheme.unwrap_or("https")).unwrap_or(("https", None))
}

fn scheme_of(port: u16) -> &'static str {
    if PLAIN_PORTS.contains(&port) { "http" } else { "https" }
}

fn annotated_port(annotations: Annotations<'_>) -> Result<Option<u16>, Invalid> {
    annotations.get(PORT).map(str::parse).transpose().map_err(|_| invalid!("{PORT} must be one port number here"))
}

/// Adds the check of one host. The annotations override the scheme and the request.
fn add_check(
    desired: &mut DesiredChecks,
    annotations: Annotations<'_>,
    (scheme, host, port): (&str, &str, Option<u16>),
    requests: impl Iterator<Item = Request>,
) {
    let request = match annotations.get(PATH) {
        Some(path) => Request::matching(PathRule::Exact(path)),
        None => requests.min_by_key(Request::rank),
    };
    let Some(Request { path, query, options, .. }) = request else {
        return desired
            .skipped
            .push(format!("{host} gets no check, since no GET request for it can be told from the rules; set {PATH}"));
    };
    let scheme = annotations.get(SCHEME).unwrap_or(scheme);
    let port = match (scheme, port) {
        (_, None) | ("http", Some(80)) | ("https", Some(443)) => String::new(),
        (_, Some(port)) => format!(":{port}"),
    };
    let separator = if query.is_empty() { "" } else { "?" };
    let mut check = DesiredCheck::of_target(format!("{scheme}://{host}{port}{path}{separator}{query}"));
    if !options.is_empty() {
        check.spec["http"] = options.into();
    }
    desired.checks.insert(host.into(), check);
}

/// A host name, unless it is a wildcard or otherwise unfit for the name of a check.
fn literal_host(host: &Value) -> Option<&str> {
    host.as_str().filter(|host| is_resource_name(host))
}
