//! The web app and the status page in Chromium, on a small screen and by keyboard.

use serde_json::{Value, json};

use crate::{
    status_pages::public_node,
    support::{
        Cluster, Node,
        browser::Browser,
        eventually,
        http::{Target, get},
        services::Service,
    },
};

const HOSTILE: &str = "<img src=x onerror=alert(1)>\"&";

#[test]
fn the_pages_refresh_fit_a_phone_work_by_keyboard_and_escape_text() {
    let mut node = Node::new("a");
    let target = Target::new();
    let mut browser = Browser::start();
    let http_address = node.http_address();
    let public = format!("{}:9903", node.ip);
    node.set("PUBLIC_ADDR", &public).set("PUBLIC_TITLE", HOSTILE).set("CLUSTER_NAME", HOSTILE).start().await_ready();
    browser.open(format!("http://{http_address}/"), "No checks yet");
    node.qu(&format!(
        "check add http '{HOSTILE}' {} --interval 200ms --public --annotation 'note={HOSTILE}'",
        target.url
    ));
    node.qu("check add push nightly-backup --interval 24h --label group=jobs");
    node.qu(&format!("announcement add '{HOSTILE}' --text '{HOSTILE}'"));
    browser.await_text("nightly-backup");

    browser.tab_to("input[type=search]");
    browser.call("Input.insertText", json!({ "text": "img" }));
    target.fail();
    browser.await_text("Failing");
    browser.press("Enter", 13, "\r");
    eventually("what was typed survived the refresh", || {
        browser.value("location.search.includes('q=img') && document.querySelectorAll('.rows li').length") == 1
    });
    browser.tab_to(".rows a");
    browser.press("Enter", 13, "\r");
    browser.await_text("so far");
    assert_eq!(browser.value("document.querySelector('h1').innerText"), HOSTILE);

    browser.open(format!("http://{http_address}/cluster"), "it created the cluster");
    browser.open(format!("http://{public}/"), &format!("{HOSTILE} is down"));
    assert_eq!(browser.errors, [] as [Value; 0]);
    for document in ["feed.atom", "badges/%3Cimg%20src=x%20onerror=alert(1)%3E%22&/uptime.svg"] {
        let parse = format!(
            "fetch('{document}').then(it => it.text()).then(text => window.parsed = new DOMParser().parseFromString(text, 'text/xml'))"
        );
        browser.call("Runtime.evaluate", json!({ "expression": parse, "awaitPromise": true }));
        assert_eq!(
            browser.value(
                "!parsed.querySelector('parsererror') && parsed.querySelector('title').textContent.startsWith('<img')"
            ),
            true
        );
    }
    node.kill();
    browser.await_text("cannot be refreshed");
    let scrolled = "document.querySelector('main').style.height = '9999px'; scrollTo(0, 2000); offline.getBoundingClientRect().top";
    assert_eq!(browser.value(scrolled), 0);
}

#[test]
fn from_an_empty_install_a_person_sets_up_monitoring_and_handles_an_outage() {
    let (node, target, hook) = (Node::started("a"), Target::new(), Service::new("webhook"));
    let mut browser = Browser::start();
    browser.open(format!("http://{}/edit-check", node.http_address()), "Sign in with a token");
    browser.assert_accessible();
    browser.open(node.qu("login-link"), "No checks yet");

    browser.activate("[href=edit-check]", "New check");
    browser.fill("[name=name]", "shop");
    browser.fill("[name=target]", &target.url);
    browser.fill("[name=interval]", "often");
    browser.activate("[value=try]", "Interval");
    assert_eq!(browser.value("document.querySelector('[aria-invalid]').value"), "often");
    browser.fill("[name=interval]", "200ms");
    browser.tab_to("summary");
    browser.press("Enter", 13, "\r");
    browser.assert_accessible();
    browser.fill("[name=annotations]", "runbook=https://wiki.test/shop");
    browser.activate("[value=try]", "is not saved yet");
    assert_eq!((target.probes(), node.checks().len()), (1, 0));
    browser.activate("[value=save]", "The check shop is saved");

    browser.activate("[href='./alerts']", "No alerts yet");
    browser.activate("[href=edit-alert]", "New alert");
    browser.activate("[href='?type=webhook']", "posted to any URL");
    browser.fill("[name=name]", "hook");
    let flag = |name| hook.flags.split(' ').skip_while(|word| *word != name).nth(1).unwrap();
    browser.fill("[name=webhook_url]", flag("--url"));
    browser.tab_to("summary");
    browser.press("Enter", 13, "\r");
    browser.fill("[name=webhook_signing_key]", flag("--signing-key"));
    browser.fill("[name=webhook_headers]", "X-Key=hunter2");
    browser.activate("[value=try]", "The test notification was sent");
    assert_eq!(hook.messages().len(), 1);
    browser.activate("[value=save]", "The alert hook is saved");
    node.qu("alert add slack boss --webhook http://127.0.0.1:1/a --default --delay 1h");

    target.fail();
    hook.await_messages(2);
    browser.activate("header [href='./']", "Failing");
    browser.activate(".rows a", "boss: waiting for its delay");
    browser.await_text("to hook: sent");
    assert_eq!(browser.value("/\\dZ/.test(document.body.innerText)"), false);
    let first_screen = "[...document.querySelectorAll('#headline, #notified, #acknowledge')].map(it => it.getBoundingClientRect().bottom < innerHeight)";
    assert_eq!(browser.value(first_screen), json!([true, true, true]));
    assert_eq!(browser.value("document.querySelector('#facts a').href"), "https://wiki.test/shop");
    browser.fill("#acknowledge [name=note]", "rolling back");
    browser.value("document.querySelector('#acknowledge select').value = '4h'");
    browser.activate("[value=acknowledge]", "Withdraw the acknowledgement");
    assert!(node.check("shop")["acknowledgement"]["until"].is_string());
    assert_eq!(node.check("shop")["acknowledgement"]["note"], "rolling back");
    browser.activate("#probe button", "Probed just now: down. It failed on 1 of 1 nodes (a): status 503");
    browser.activate("#silence", "New silence");
    browser.fill("[name=comment]", "database upgrade");
    browser.activate("[value=save]", "database upgrade");
    browser.activate("[href='./incidents']", "status 503");
    browser.activate("tbody a", "rolling back");
    browser.fill("#note [name=note]", HOSTILE);
    browser.activate("[value=note]", HOSTILE);
    browser.activate("h1 a", "database upgrade");
    browser.activate("[href='./silences']", "active");
    browser.activate("[value=remove]", "Nothing is silenced");
    target.recover();
    node.await_state("shop", "up");
    browser.activate("[href='./incidents']", "was down");
    browser.activate("tbody a", "It was down: status 503");
    assert_eq!(browser.value("document.querySelector('.lead .state').innerText"), "recovered");
    assert_eq!(node.json("incident list")[0]["acknowledgement"]["note"], "rolling back");
    browser.activate("[href='./status-pages']", "This node serves no status page");
    browser.activate("[href='./audit']", "acknowledged the incident of shop");
    browser.activate("[href='./cluster']", "it created the cluster");
    browser.activate(".account button", "Sign in with a token");
}

#[test]
fn an_owner_plans_maintenance_in_local_time() {
    let node = Node::started("a");
    node.qu("check add push backup --interval 24h");
    let mut browser = Browser::start();
    browser.call("Emulation.setTimezoneOverride", json!({ "timezoneId": "America/St_Johns" }));
    browser.open(node.qu("login-link"), "backup");
    let form = format!("http://{}/edit-silence?check=backup", node.http_address());

    browser.open(form.clone(), "New silence");
    browser.fill("[name=starts]", "2099-01-03 22:00");
    browser.fill("[name=ends]", "2 hours");
    browser.activate("[value=save]", "or as a duration such as 2h");
    browser.fill("[name=ends]", "2h");
    browser.activate("[value=save]", "is saved");
    let silence = node.json("silence list")[0]["silence"].take();
    assert_eq!([&silence["starts"], &silence["ends"]], ["2099-01-04T01:30:00Z", "2099-01-04T03:30:00Z"]);

    browser.open(form, "New silence");
    browser.fill("[name=starts]", "2099-01-05 12:00");
    browser.tab_to("summary");
    browser.press("Enter", 13, "\r");
    for (name, text) in [("days", "sun"), ("from", "03:00"), ("to", "04:00")] {
        browser.fill(&format!("[name={name}]"), text);
    }
    browser.activate("[value=save]", "Ends comes before the window next opens");
    browser.fill("[name=ends]", " ");
    browser.activate("[value=save]", "sun 03:00 to 04:00 UTC");
}

#[test]
fn an_owner_looks_after_a_check() {
    let (node, public) = public_node(|_| {});
    node.qu("check add http shop http://127.0.0.1:1/ --header X-Key=hunter2");
    let mut browser = Browser::start();
    browser.open(node.qu("login-link"), "shop");
    browser.activate(".rows a", "Disable");
    browser.activate("[value=disable]", "The check is disabled");
    browser.activate("#edit", "Stop probing, but keep the check");
    browser.value("history.back()");
    browser.await_text("The check is disabled");
    browser.activate("[value=enable]", "Probe now");
    assert!(node.qu("export").contains("hunter2") && node.check("shop")["disabled"] == false);

    let base = format!("http://{}", node.http_address());
    browser.open(format!("{base}/edit-check?type=push"), "Have the job call");
    browser.fill("[name=push_token]", "a-token-of-my-own");
    browser.await_text(&format!("{base}/push/a-token-of-my-own"));

    node.qu(r#"page add home --title Home --group '{"title": "All", "components": [{"name": "Shop", "checks": ["shop"]}]}'"#);
    browser.fill("[name=name]", "backup");
    browser.value("document.querySelector('[name=public]').checked = true");
    browser.activate("[value=save]", "To show it on the page home, add it");
    browser.open(format!("{base}/edit-check?name=shop"), "Remove this check");
    browser.value("document.querySelector('.removal').open = true");
    browser.activate("[value=remove]", "Remove it from the page home too");

    browser.activate("[href='./status-pages']", "/pages/home/");
    browser.activate("[href$='/pages/home/']", "Shop");
    assert_eq!(browser.value("location.host"), public);
}

#[test]
fn the_list_stays_true_while_text_is_selected_after_back_and_without_quorum() {
    let (mut cluster, target) = (Cluster::started(2), Target::new());
    let base = format!("http://{}", cluster[0].http_address());
    cluster[0].qu(&format!("check add http shop {} --interval 200ms", target.url));
    cluster[0].qu("check add push backup --interval 24h --label group=jobs");
    cluster[0].qu("alert add slack chat --webhook http://127.0.0.1:1/a --default");
    cluster[0].await_state("shop", "up");
    let mut browser = Browser::start();
    browser.open(format!("{base}/?check=shop"), "maximum");
    eventually("each node has a line", || browser.value("document.querySelectorAll('path[class^=line-]').length") == 2);
    browser.value("document.querySelector('.step').dispatchEvent(new Event('pointerover', { bubbles: true }))");
    assert_eq!(browser.value("/ ms; maximum /.test(document.getElementById('readout').textContent)"), true);

    browser.open(format!("{base}/"), "backup");
    browser.value("getSelection().selectAllChildren(document.querySelector('[href$=backup]'))");
    cluster[0].qu("check add push report --label group=new-group");
    target.fail();
    browser.await_text("status 503");
    assert_eq!(browser.value("getSelection().toString()"), "backup");
    assert_eq!(browser.value("document.getElementById('group').textContent.includes('new-group')"), true);

    browser.fill("#q", "backup");
    browser.activate("#apply", "backup");
    assert_eq!(browser.value("document.getElementById('tiles').innerText.replace(/\\s/g, '')"), "1unknown");
    browser.value("history.back()");
    browser.await_text("shop");
    eventually("the filter is as applied", || browser.value("document.getElementById('q').value") == "");
    browser.open(format!("{base}/?state=degraded"), "No check matches");
    assert_eq!(browser.value("document.querySelector('.tiles [aria-current]').id"), "tile-degraded");

    browser.open(format!("{base}/cluster"), "failing");
    cluster[1].kill();
    browser.await_text("is showing the last known states, as of");
    assert_eq!(browser.value("document.querySelectorAll('#alerts .state.up').length"), 0);
    browser.assert_accessible();
    assert_eq!(browser.errors, [] as [Value; 0]);
}

#[test]
fn an_owner_makes_a_status_page_that_reads_well_in_another_time_zone_and_without_script() {
    let (node, public) = public_node(|_| {});
    let target = Target::new();
    target.fail();
    node.qu(&format!("check add http pay {} --interval 200ms --public --display-name '{HOSTILE}'", target.url));
    node.qu("silence add --check pay --starts 2099-01-01T23:00:00Z --for 1h --public --comment 'New database'");
    let mut browser = Browser::start();
    browser.open(node.qu("login-link"), "pay");
    browser.activate("[href='./status-pages']", "The default page");
    browser.activate("[href=edit-page]", "New page");
    let logo = "<svg xmlns='http://www.w3.org/2000/svg' width='9' height='9' onload='window.ran = 1'/>";
    for (name, text) in [("name", "shop"), ("title", HOSTILE), ("logo", logo), ("accent", "#ff0")] {
        browser.fill(&format!("[name={name}]"), text);
    }
    browser.fill("[name=support_url]", "mailto:help@shop.test");
    browser.activate("[value=save]", "The page shop is saved");
    browser.activate("[href='edit-announcement?page=shop']", "Announce on");
    browser.fill("[name=title]", "Cards fail");
    browser.fill("[name=text]", HOSTILE);
    browser.tab_to("[name=components]");
    browser.value("document.querySelector('[name=components]').checked = true");
    browser.fill("[name=duration]", "soon");
    browser.activate("[value=post]", "is not a duration");
    browser.fill("[name=duration]", "2h");
    browser.activate("[value=post]", "investigating, minor");
    browser.activate("#announcements a", "Post the update");
    browser.fill("[name=text]", "See https://shop.test/why");
    browser.value("document.querySelector('[name=impact]').value = 'critical'");
    browser.activate("[value=update]", "investigating, critical");

    browser.call("Emulation.setTimezoneOverride", json!({ "timezoneId": "Asia/Tokyo" }));
    browser.errors.clear();
    for path_in_kuma in ["status/shop", "status/Shop/"] {
        assert_eq!(get(&public, &format!("/{path_in_kuma}")).unwrap().0, 307);
        browser.open(format!("http://{public}/{path_in_kuma}"), "https://shop.test/why");
    }
    browser.open(format!("http://{public}/pages/shop"), "https://shop.test/why");
    browser.await_text("Jan 2, 2099, 8:00:00");
    assert_eq!(
        browser.value("[headline.innerText, document.querySelector('h1 img').naturalWidth]"),
        json!(["Cards fail", 9])
    );
    browser.tab_to("summary");
    browser.press("Enter", 13, "\r");
    browser.await_text("0% up, ");
    browser.assert_accessible();
    assert_eq!(browser.value("refresh().then(() => document.querySelector('details').open)"), true);
    browser.activate("article a", "Current status");
    browser.activate("nav [href$=history]", "Cards fail");
    browser.activate("[href=subscribe]", &format!("http://{public}/pages/shop/feed.atom"));
    assert_eq!(browser.errors, [] as [Value; 0]);

    let mut open_image = |path: &str, expression: &str| {
        let url = format!("http://{public}/pages/shop/{path}");
        browser.call("Page.navigate", json!({ "url": url }));
        let has_loaded =
            format!("document.readyState == 'complete' && decodeURI(location.href) == decodeURI({})", json!(url));
        eventually(path, || browser.value(&has_loaded) == true);
        browser.value(expression)
    };
    assert_eq!(open_image("logo", "window.ran === undefined"), true);
    let fits = "[...document.querySelectorAll('text')].every(it => it.getComputedTextLength() + 4 < it.parentNode.width.baseVal.value)";
    for label in ["WWWWWWWWWW", "mmmm@%25%25", "حالة الخدمة", "ШИРОКИЙ щит", "OOOOQQQQ 0000"] {
        assert_eq!(
            open_image(&format!("badges/%3Cimg%20src=x%20onerror=alert(1)%3E%22&/uptime.svg?label={label}"), fits),
            true,
            "{label}"
        );
    }

    browser.call("Emulation.setScriptExecutionDisabled", json!({ "value": true }));
    browser.open(format!("http://{public}/pages/shop/"), "Jan 1, 2099, 23:00:00 UTC");
}

#[test]
fn an_admin_gives_someone_a_token_and_takes_it_away() {
    let node = Node::started("a");
    let (mut admin, mut phone) = (Browser::start(), Browser::start());
    admin.open(node.qu("login-link"), "No checks yet");
    admin.activate("[href='./tokens']", "New token");
    admin.fill("[name=name]", "phone");
    admin.value("document.getElementById('role').value = 'responder'");
    admin.fill("[name=lifetime]", "soon");
    admin.activate("#new button", "is not a duration");
    admin.fill("[name=lifetime]", "90d");
    admin.activate("#new button", "The new token is");
    assert_eq!(node.json("token list")[0]["role"], "responder");

    phone.open(format!("http://{}/sign-in", node.http_address()), "Sign in with a token");
    phone.fill("[name=token]", admin.value("document.getElementById('new-token').textContent").as_str().unwrap());
    phone.activate("form button", "Sign out");
    assert_eq!(phone.value("document.querySelectorAll('[href$=tokens]').length"), 0);
    phone.open(format!("http://{}/tokens", node.http_address()), "needs the role admin");

    admin.activate("[name=revoke]", "The token phone is revoked");
    phone.open(format!("http://{}/audit", node.http_address()), "Sign in with a token");
}

#[test]
fn an_owner_arranges_the_rows_of_a_page() {
    let (node, public) = public_node(|_| {});
    for name in ["pay-eu", "pay-us", "shop"] {
        node.qu(&format!("check add push {name} --interval 24h"));
    }
    let mut browser = Browser::start();
    browser.open(node.qu("login-link"), "shop");
    browser.open(format!("http://{}/edit-page", node.http_address()), "Add a group");
    let expand = |browser: &mut Browser, id: &str| {
        browser.tab_to(&format!("[id='{id}'] > summary"));
        browser.press("Enter", 13, "\r");
    };
    browser.fill("[name=name]", "main");
    browser.fill("[name=title]", "Our status");
    expand(&mut browser, "group.0");
    browser.fill("[name='group.0.title']", HOSTILE);
    expand(&mut browser, "group.0.0");
    browser.fill("[name='group.0.0.name']", "Payments");
    browser.fill("[name='group.0.0.checks']", "pay-eu");
    browser.activate("[value=extend]", "Payments pay-eu");
    assert_eq!(node.json("page list"), json!([]));

    expand(&mut browser, "group.0.0");
    browser.fill("[name='group.0.0.checks']:not([value])", "pay-us");
    expand(&mut browser, "group.0.1");
    browser.fill("[name='group.0.1.name']", "Shop");
    browser.fill("[name='group.0.1.description']", "Where you buy");
    browser.activate("[value=save]", "Row 2 of group 1 needs checks");
    assert_eq!(
        browser.value("[...document.querySelectorAll('.nested .nested[open]')].map(it => it.id)"),
        json!(["group.0.1"])
    );
    browser.fill("[name='group.0.1.checks']", "shp");
    browser.activate("[value=save]", "Group names an unknown check");
    browser.fill("[name='group.0.1.checks'][value]", "shop");
    browser.fill("[name='group.0.1.position']", "1");
    browser.activate("[name=title]", "The page main is saved");

    browser.open(format!("http://{}/edit-page?name=main", node.http_address()), "Payments pay-eu, pay-us");
    browser.activate("[value=extend]", "Edit main");
    browser.open(format!("http://{public}/pages/main/"), HOSTILE);
    let rows = "[...document.querySelectorAll('.rows .name')].map(it => it.innerText.trim().split('\\n')[0])";
    assert_eq!(browser.value(rows), json!(["Shop", "Payments"]));
}
