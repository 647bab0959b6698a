//! Tests of the validation of pages, and of whose checks they may show.

use serde_json::json;

use super::*;
use crate::fixtures::{check, page};

#[test]
fn what_could_run_script_or_break_a_url_is_refused() {
    let component = |name: &str| json!({ "name": name, "selector": "a=b" });
    for (key, value, message) in [
        ("name", json!("a b"), "part of a URL"),
        ("name", json!("shop/../bank"), "part of a URL"),
        ("support_url", json!("javascript:alert(1)"), "must be a URL"),
        ("support_url", json!("https://ann:hunter2@help.test"), "everyone would see"),
        ("accent", json!("red;}"), "a colour like"),
        ("logo", json!("data:text/html,<script>"), "a PNG, JPEG"),
        ("logo", json!("http://cdn.test/logo.png"), "an https URL"),
        ("host", json!("https://status.test"), "no scheme or port"),
        ("host", json!("10.0.0.1"), "a name like"),
        ("namespaces", json!(["Shop!"]), "is not a namespace"),
        ("groups", json!([{ "title": "Empty" }]), "`groups[0]` needs components or a selector"),
        ("groups", json!([{ "components": [component("A"), component("A")] }]), "components[1]` has the same name"),
    ] {
        let error = page("shop").with(key, value).validate().unwrap_err().to_string();
        assert!(error.contains(message), "{key}: {error}");
    }
}

#[test]
fn a_host_is_the_same_however_it_is_spelt() {
    let with_host = |host| page("a").with("host", host);
    assert_eq!(with_host("Bücher.Example.").conflict_with(&with_host("xn--bcher-kva.example")), Some("host"));
    assert_eq!(page("a").conflict_with(&page("b")), None);
}

#[test]
fn a_page_in_a_namespace_shows_only_that_unless_it_lists_others() {
    let shown = |page: Page| ["a", "shop/a", "bank/a"].map(|name| page.may_show(&check(name)));
    assert_eq!(shown(page("all")), [true, true, true]);
    assert_eq!(shown(page("some").with("namespaces", vec!["bank"])), [true, false, true]);
    assert_eq!(shown(page("shop/own")), [false, true, false]);
    assert_eq!(shown(page("shop/all").with("namespaces", vec!["*"])), [true, true, true]);
}

#[test]
fn text_on_the_accent_colour_is_black_or_white() {
    for (accent, text) in [("#0b5fff", "#ffffff"), ("FD0", "#000000"), ("#777", "#000000")] {
        assert_eq!(accent.parse::<Colour>().unwrap().for_text().to_string(), text);
    }
}
