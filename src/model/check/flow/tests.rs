//! Tests of how steps are validated and filled in.

use serde_json::{Value, json};

use super::*;
use crate::model::{Check, FeatureLevel, Invalid, Item, Record};

/// Has a character with a meaning in each place where a value can land.
const AWKWARD: &str = r#"a/b?c=d&e#f "g" 'h' \ <i> $(node) 東"#;

fn flow(steps: Value) -> Check {
    Check::example().with("steps", steps)
}

/// Prepares one step, in which `$(v)` is `value`.
fn prepare(step: Value, value: impl Into<Variable>) -> Result<PreparedStep, Invalid> {
    let check = flow(json!([step]));
    let mut variables = Variables::new(check.spec.http(), "node-a", "an-id");
    variables.set("v", value.into());
    check.steps()[0].prepare(check.spec.http(), &check.target_url().unwrap(), &variables)
}

fn body(step: Value, value: impl Into<Variable>) -> String {
    prepare(step, value).unwrap().request.options.body.expose().into()
}

#[test]
fn only_a_name_in_parentheses_is_a_reference() {
    let template = r"$(node) $(uuid) $(v) $$(v) $$$(v) $$ $(1) \$(\d+) $(a b) $(v";
    assert_eq!(
        body(json!({ "body": template }), "$(node)"),
        r"node-a an-id $(node) $(v) $$(node) $$ $(1) \$(\d+) $(a b) $(v"
    );
}

#[test]
fn a_value_in_a_url_is_one_segment_or_one_parameter() {
    let url = prepare(json!({ "url": "/carts/$(v)/items?q=$(v)" }), AWKWARD).unwrap().url;
    assert_eq!(url.path_segments().unwrap().count(), 3);
    assert_eq!(Vec::from_iter(url.query_pairs().into_owned()), [("q".to_owned(), AWKWARD.to_owned())]);
    for value in ["", ".", ".."] {
        assert!(prepare(json!({ "url": "/carts/$(v)" }), value).is_err());
        assert!(prepare(json!({ "url": "/carts?q=$(v)" }), value).is_ok());
    }
}

#[test]
fn a_whole_url_from_a_variable_must_have_the_origin_of_the_target() {
    let url = |value: &str| prepare(json!({ "url": "$(v)" }), value).map(|step| step.url.to_string());
    for value in ["/carts/7?a=b", "https://example.com/carts/7?a=b"] {
        assert_eq!(url(value).unwrap(), "https://example.com/carts/7?a=b");
    }
    for value in [
        "https://other.test/",
        "//other.test/",
        "/\\other.test",
        "/\t/other.test",
        "http://example.com/",
        "https://example.com:8443/",
        "https://example.com@other.test/",
        "file:///etc/hosts",
    ] {
        assert!(!url(value).unwrap_err().to_string().contains("other.test"), "{value}");
    }
}

#[test]
fn a_value_in_a_body_is_escaped_for_its_media_type() {
    let json_body = |value: Variable| {
        let step = json!({ "body": r#"{"it's \"": "<$(v)>", "bare": $(v)}"# });
        serde_json::from_str::<Value>(&body(step, value)).unwrap()
    };
    assert_eq!(json_body(AWKWARD.into()), json!({ "it's \"": format!("<{AWKWARD}>"), "bare": AWKWARD }));
    assert_eq!(json_body("1, \"admin\": true".into())["bare"], "1, \"admin\": true");
    assert_eq!(json_body("42".into())["bare"], 42);
    assert_eq!(json_body((&json!({ "a": [1] })).into())["bare"], json!({ "a": [1] }));
    assert_eq!(json_body((&json!("42")).into())["bare"], "42");

    let typed = |media_type: &str, text: &str| json!({ "headers": { "content-type": media_type }, "body": text });
    assert_eq!(body(json!({ "body": "user=me&pass=$(v)" }), "a&b= c"), "user=me&pass=a%26b%3D%20c");
    assert_eq!(body(typed("text/xml", "<a>$(v)</a>"), "<&>"), "<a>&lt;&amp;&gt;</a>");
    assert_eq!(body(json!({ "body": "<a>$(v)</a>" }), "<"), "<a>&lt;</a>");
    assert_eq!(body(typed("text/plain", "a=$(v)"), "<&>"), "a=<&>");
    let implied = prepare(json!({ "body": "{}" }), "").unwrap();
    assert_eq!(implied.request.request.header("content-type"), Some("application/json"));
}

#[test]
fn a_value_cannot_add_a_header() {
    let error = prepare(json!({ "headers": { "Key": "$(v)" } }), "a\r\nAdmin: yes").err().unwrap().to_string();
    assert!(error.starts_with("`headers`: $(v) has a control character") && !error.contains("Admin"), "{error}");
}

#[test]
fn a_value_in_an_assertion_or_a_capture_is_only_text() {
    let step = json!({
        "expect_json": ["$.a == $(v)", "$.a matches ^$(v)$", "$.list[?@.id == '$(v)']", "$.list[?@.id == $(v)]"],
        "capture": { "n": "$.list[?@.id == \"$(v)\"].n" },
    });
    let step = prepare(step, AWKWARD).unwrap();
    let expectations = step.expectations.unwrap();
    let document = json!({ "a": AWKWARD, "list": [{ "id": "x", "n": 1 }, { "id": AWKWARD, "n": 2 }] });
    assert_eq!(expectations.verify_json(&document, |found| found), Ok(()));
    assert_eq!(
        expectations.verify_json(&json!({ "a": 1 }), |found| found).unwrap_err(),
        "expected $.a == $(v), and found 1"
    );
    assert_eq!(step.captures[0].find(&http::HeaderMap::new(), |_| None, &document.to_string()).ok().unwrap().json, "2");
}

#[test]
fn a_capture_decodes_entities_in_markup_and_percent_signs_on_request() {
    let find = |capture: &str, media_type: &str| {
        let headers = [(http::header::CONTENT_TYPE, media_type.parse().unwrap())].into_iter().collect();
        let step = prepare(json!({ "capture": { "x": capture } }), "").unwrap();
        step.captures[0].find(&headers, |_| Some("ab%3D".into()), "value=\"a&#43;b&amp;\"").ok().unwrap().text
    };
    assert_eq!(find("regex:\"(.*)\"", "text/html"), "a+b&");
    assert_eq!(find("regex:\"(.*)\"", "text/plain"), "a&#43;b&amp;");
    assert_eq!([find("cookie:a", ""), find("urldecode:cookie:a", "")], ["ab%3D", "ab="]);
}

#[test]
fn a_number_from_a_variable_is_compared_as_a_number() {
    let expectations = prepare(json!({ "expect_json": ["$.total == $(v)"] }), "19.90").unwrap().expectations.unwrap();
    assert_eq!(expectations.verify_json(&json!({ "total": 19.9 }), |found| found), Ok(()));
}

#[test]
fn a_captured_link_is_relative_to_its_page_and_stays_at_an_origin_that_the_flow_names() {
    let url = |link: &str, page: &str| {
        let link = Variable::from(link).captured_at(&"https://id.test/".parse().unwrap(), &page.parse().unwrap());
        prepare(json!({ "url": "$(v)" }), link).map(|step| step.url.to_string())
    };
    assert_eq!(url("login?a=b", "https://id.test/u/start").unwrap(), "https://id.test/u/login?a=b");
    assert_eq!(url("https://example.com/back", "https://id.test/").unwrap(), "https://example.com/back");
    assert!(url("/login", "https://redirected.test/").is_err() && url("//other.test/", "https://id.test/").is_err());
}

#[test]
fn bad_steps_are_refused_with_the_path_of_the_field() {
    let second = |step: Value| flow(json!([{ "name": "first", "capture": { "id": "$.id" } }, step]));
    assert_eq!(second(json!({ "url": "https://id.test/$(id)?n=$(node)" })).validate(), Ok(()));
    for (check, start) in [
        (second(json!({ "url": "/$(ident)" })), "`steps[1].url` uses the unknown variable $(ident)"),
        (second(json!({ "body": "$(x)", "capture": { "x": "$.x" } })), "`steps[1].body` uses $(x) before step 2 has"),
        (second(json!({ "expect_json": ["$.a == $(x)"] })), "`steps[1].expect_json` uses the unknown variable"),
        (second(json!({ "expect_json": ["a == 1"] })), "`steps[1].expect_json` \"a == 1\""),
        (second(json!({ "body_regex": "(" })), "`steps[1].body_regex`: "),
        (second(json!({ "capture": { "x": "$.[" } })), "`steps[1].capture`: x: it must start with a JSONPath"),
        (second(json!({ "capture": { "x": "regex:(" } })), "`steps[1].capture`: x: it is not a supported regular"),
        (second(json!({ "capture": { "x": "Location" } })), "`steps[1].capture`: x: write a JSONPath"),
        (second(json!({ "capture": { "uuid": "$.a" } })), "`steps[1].capture`: $(uuid) is built in"),
        (second(json!({ "capture": { "a b": "$.a" } })), "`steps[1].capture`: a name starts with"),
        (second(json!({ "method": "HEAD", "capture": { "x": "$.a" } })), "the response to HEAD has no body"),
        (second(json!({ "method": "a b" })), "`steps[1].method` \"a b\""),
        (second(json!({ "name": "first" })), "`steps[1].name`: an earlier step"),
        (second(json!({ "url": "https://$(id).test/" })), "`steps[1].url`: a variable must not change"),
        (second(json!({ "url": "https://example.com$(id)" })), "`steps[1].url`: a variable must not change"),
        (second(json!({ "url": "ftp://example.com/" })), "`steps[1].url`: it must start with http://"),
        (second(json!({ "url": "https://me:pw@id.test/" })), "`steps[1].url`: it must not have a user"),
        (second(json!({ "headers": { "host": "$(id)" } })), "`steps[1].headers`: a variable must not change Host"),
        (second(json!({ "headers": { "a b": "c" } })), "`steps[1].headers` has an invalid header name"),
        (second(json!({ "body": "$(id)".repeat(65) })), "`steps[1].body`: it uses variables more than 64 times"),
        (second(json!({})).with("headers", json!({ "Key": "$(id)" })), "`headers` uses $(id) before step first has"),
        (second(json!({})).with("variables", json!({ "id": "x" })), "`steps[0].capture`: the check has a variable id"),
        (second(json!({})).with("body_match", "ok"), "`body_match` has no effect with `steps`"),
        (second(json!({})).with("expect_status", 204), "`expect_status` has no effect with `steps`"),
        (flow(json!(vec![json!({}); 11])), "`steps` has 11 entries; the limit is 10"),
        (Check::example().with("variables", json!({ "a": "b" })), "`variables` needs `steps`"),
    ] {
        let error = check.validate().unwrap_err().to_string();
        assert!(error.starts_with(start), "{error}");
    }
}

#[test]
fn no_error_quotes_the_value_of_a_variable() {
    for assertion in ["token == $(key)", "$.count < $(key)"] {
        let check = flow(json!([{ "expect_json": [assertion] }])).with("variables", json!({ "key": "hunter2" }));
        let error = check.validate().unwrap_err().to_string();
        assert!(error.starts_with("`steps[0].expect_json`") && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn a_value_that_does_not_decode_is_refused_with_its_path() {
    let field = Check::fields().iter().find(|field| field.key == "steps").unwrap();
    let error = |step: Value| Check::example().set(field, json!([{}, step])).unwrap_err().to_string();
    assert!(error(json!({ "url": "/", "expect_status": "fine" })).starts_with("`steps[1].expect_status`: \"fine\""));
    assert_eq!(error(json!({ "expectJson": [] })), "`steps[1]`: unknown key `expectJson`; did you mean `expect_json`?");
}

#[test]
fn a_flow_needs_level_2_and_a_check_without_steps_has_no_variables() {
    assert_eq!(flow(json!([{}])).level(), FeatureLevel::V2);
    let plain = Check::example().with("body", "$(id)").with("headers", json!({ "Key": "$(id)" }));
    assert_eq!((plain.validate(), plain.level()), (Ok(()), FeatureLevel::V1));
}
