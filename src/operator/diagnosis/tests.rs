//! Tests of how a target is followed to its pods, and of the words for what is found.

use jiff::Timestamp;
use kube::api::DynamicObject;
use serde_json::{Value, json};

use super::{
    conclusion::{ProbedPod, of_no_endpoints, of_probed_pods},
    pods::{Pod, ready_pods, sample},
    route::{Route, Target, find_route},
};
use crate::{
    model::{
        CheckKind,
        EndpointResult::{self, Passes, Refuses, Status, Unreachable},
        Forwarding,
    },
    operator::endpoint_slice::EndpointSlice,
};

fn object(annotations: Value, spec: Value) -> DynamicObject {
    let metadata = json!({ "name": "web", "namespace": "shop", "annotations": annotations });
    serde_json::from_value(json!({ "metadata": metadata, "spec": spec })).unwrap()
}

fn services(route: Option<Route>) -> Option<Vec<String>> {
    Some(route.unwrap().backends?.into_iter().map(|backend| backend.service).collect())
}

#[test]
fn only_a_service_of_the_checks_own_namespace_is_followed() {
    let service = |kind, target| Some(Target::of(kind, target)?.service_in("shop", "cluster.local")?.service);
    for target in ["http://web.shop/", "http://***@web.shop.svc:80/x", "https://web.shop.svc.cluster.local./"] {
        assert_eq!(service(CheckKind::Http, target).unwrap(), "web");
    }
    assert_eq!(service(CheckKind::Tcp, "db.shop.svc:5432").unwrap(), "db");
    for target in ["http://web.bank.svc/", "http://web.shopping/", "http://web.shop.example.com/", "http://10.0.0.1/"] {
        assert_eq!(service(CheckKind::Http, target), None, "{target}");
    }
    assert_eq!(service(CheckKind::Dns, "web.shop.svc"), None);
}

#[test]
fn an_ingress_leads_to_the_service_of_its_longest_matching_path() {
    let path =
        |path, name| json!({ "path": path, "backend": { "service": { "name": name, "port": { "number": 80 } } } });
    let paths = [path("/api", "api"), path("/api/v2(/|$)(.*)", "v2"), path("/static/*", "files")];
    let spec = json!({ "rules": [{ "host": "shop.test", "http": { "paths": paths } }] });
    let ingresses = [object(json!({}), spec.clone())];
    let find = |path| find_route("shop.test", path, &ingresses, &[]);
    for (path, service) in [("/api/cart", "api"), ("/api/v2", "v2"), ("/static/a.css", "files")] {
        assert_eq!(services(find(path)).unwrap(), [service]);
    }
    assert_eq!(services(find("/apiary")), None);
    assert_eq!(find_route("bank.test", "/api", &ingresses, &[]), None);

    let rewriting = [object(json!({ "nginx.ingress.kubernetes.io/rewrite-target": "/$2" }), spec)];
    let backends = find_route("shop.test", "/api", &rewriting, &[]).unwrap().backends.unwrap();
    assert_eq!(backends[0].forwarding, Forwarding::Unknown);
}

#[test]
fn a_route_is_not_followed_into_another_namespace() {
    let backends = json!([{ "name": "web" }, { "name": "vault", "namespace": "bank" }, { "name": "off", "weight": 0 }]);
    let beta = json!({ "matches": [{ "headers": [{ "name": "Beta" }] }], "backendRefs": [{ "name": "beta" }] });
    let route = object(json!({}), json!({ "hostnames": ["*.test"], "rules": [beta, { "backendRefs": backends }] }));
    assert_eq!(services(find_route("shop.test", "/", &[], &[route])).unwrap(), ["web"]);
}

/// `old` pods of shop-5c4 from the epoch, and then `new` ones of shop-7d9 from 94 s before [`now`].
fn pods(old: u8, new: u8) -> Vec<Pod> {
    let pod = |number: u8| {
        let (revision, created) = if number < old { ("shop-5c4", 0) } else { ("shop-7d9", 906) };
        Pod {
            name: format!("p{number}"),
            addresses: vec![[10, 0, 0, number].into()],
            revision: revision.into(),
            created: Timestamp::from_second(created).unwrap(),
            state: "in CrashLoopBackOff".into(),
            ..Pod::default()
        }
    };
    (0..old + new).map(pod).collect()
}

fn now() -> Timestamp {
    Timestamp::from_second(1000).unwrap()
}

fn describe(results: [EndpointResult; 4], policy: Option<&str>) -> String {
    let pods = pods(2, 2);
    let probed =
        pods.iter().zip(results).map(|(pod, result)| ProbedPod { pod, result, policy: policy.map(String::from) });
    of_probed_pods(&probed.collect::<Vec<_>>(), &pods, 4, now()).text
}

#[test]
fn a_finding_names_the_pods_their_revision_and_its_age() {
    assert_eq!(
        describe([Passes, Passes, Status(500), Status(500)], None),
        "2 of 4 pods answer 500, both from shop-7d9, rolled out 94 s ago (p2, p3)"
    );
    assert_eq!(
        describe([Refuses, Passes, Status(500), Passes], None),
        "1 of 4 pods answers 500, from shop-7d9, rolled out 94 s ago (p2); \
         1 of 4 pods refuses the connection, from shop-5c4, rolled out 16m ago (p0)"
    );
    assert_eq!(describe([Passes, Passes, Passes, Passes], None), "all 4 pods pass when probed directly");
    assert_eq!(
        of_no_endpoints("the Service", &pods(0, 3), "app=shop", now()).text,
        "the Service has no ready endpoints: all 3 pods are in CrashLoopBackOff, from shop-7d9, rolled out 94 s ago \
         (p0, p1, p2)"
    );
    assert!(
        of_no_endpoints("the Service", &[], "app=shop", now()).text.ends_with("no pod matches its selector app=shop")
    );
}

#[test]
fn a_pod_that_a_policy_may_hide_is_not_blamed() {
    assert_eq!(
        describe([Refuses, Refuses, Unreachable, Unreachable], Some("deny")),
        "all 4 pods are not reachable from qu, which the NetworkPolicy deny may forbid"
    );
    assert!(describe([Unreachable, Passes, Passes, Passes], None).starts_with("1 of 4 pods is not reachable from qu"));
}

#[test]
fn only_ready_pods_of_the_namespace_are_probed_and_a_canary_is_among_them() {
    let pods = pods(40, 1);
    let ready = (1..=41).map(|number| [10, 0, 0, number].into()).collect();
    let slices = [EndpointSlice { service: "web".into(), ports: [(String::new(), 8080)].into(), ready }];
    let mut ready = ready_pods(&pods, &slices, "");
    assert_eq!(ready.len(), 40);
    sample(&mut ready, 20);
    assert_eq!(ready.len(), 20);
    assert!(ready.iter().any(|ready| ready.pod.revision == "shop-7d9"));
}
