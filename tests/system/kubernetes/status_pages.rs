//! `UptimeStatusPage` resources of two tenants and of the platform team.

use crate::{
    status_pages::{await_text, fetch, public_node},
    support::{
        Node, assert_contains, eventually,
        http::Target,
        kube::{Kubernetes, check, operator, resource},
    },
};

fn page(namespace: &str, name: &str, more: &str) -> String {
    resource("UptimeStatusPage", namespace, name, &format!("title: Of {namespace}, {more}"))
}

#[test]
fn a_tenants_page_shows_only_its_checks_and_takes_no_other_host() {
    let api = Kubernetes::start("api");
    api.kubectl("apply -k manifests");
    api.kubectl("wait --for condition=Established crd --all");
    let (node, address) = public_node(|_| {});
    let _operator = operator(&node, &api.kubeconfig(), "--page-hosts status.test=default");
    let (shop, bank) = (api.tenant("shop"), api.tenant("bank"));
    let target = Target::new();
    let groups = "groups: [{title: Store, components: [{name: Orders, checkRefs: [{name: db}]}]}]";
    shop.apply(
        &(check("shop", "db", &target.url, "") + &page("shop", "status", &format!("host: shop.test, {groups}"))),
    );
    api.await_field("uptimestatuspage status -n shop", ".status.components", "1");
    assert_eq!(api.field("uptimestatuspage status -n shop", ".status.path"), "/pages/shop/status/");
    await_text(&address, "/pages/shop/status/", "All services are up");
    assert_contains(node.qu_error("page remove shop/status"), "kubectl edit uptimestatuspage status -n shop");

    let peek = groups.replace("name: db", "name: db, namespace: shop");
    for (name, more, reason) in [
        ("copy", "host: shop.test", "HostTaken"),
        ("reserved", "host: status.test", "HostTaken"),
        ("peek", &peek, "InvalidSpec"),
        ("all", "namespaces: ['*']", "InvalidSpec"),
        ("first", "default: true", "InvalidSpec"),
    ] {
        bank.apply(&page("bank", name, more));
        api.await_reason(&format!("uptimestatuspage {name} -n bank"), "Ready", reason);
    }
    bank.apply(&check("bank", "vault", &target.url, "public: true"));
    api.apply(&page("default", "main", "default: true, host: status.test, namespaces: [bank]"));
    assert_contains(await_text(&address, "/", "Of default"), "vault");

    // Kubernetes makes a tenant a responder, and that is enough on its own page.
    let mut laptop = Node::new("laptop");
    let token = node.qu("token create shop --role responder --namespace shop");
    laptop.set("SERVER", format!("http://{}", node.http_address())).set("TOKEN", token.trim());
    laptop.qu("announcement add Slow --page shop/status --component Orders");
    eventually("the incident is shown", || fetch(&address, "shop.test", "/").contains("Slow"));

    // The two swap their hosts.
    bank.apply(&page("bank", "copy", "host: bank.test"));
    api.await_reason("uptimestatuspage copy -n bank", "Ready", "InForce");
    api.apply(&(page("bank", "copy", "host: shop.test") + &page("shop", "status", "host: bank.test")));
    eventually("one host has moved", || fetch(&address, "bank.test", "/").contains("Of shop"));
    eventually("the other has too", || fetch(&address, "shop.test", "/").contains("Of bank"));
}
