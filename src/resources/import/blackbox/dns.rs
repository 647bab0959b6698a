//! Converts the `dns` section of a module.

use super::module::from_go_regex;
use crate::{
    model::{Check, Invalid, ProbeSpec, invalid},
    resources::import::{
        checks::{assertion, dns_check},
        source::SourceSettings,
    },
};

/// `server` is the target, which the exporter asks for the module's name.
pub fn convert(name: &str, server: &str, settings: &mut SourceSettings) -> Result<Check, Invalid> {
    if settings.take_bool("dns_over_tls", false) {
        return Err(invalid!("qu has no DNS over TLS; a tls check can watch the server's port"));
    }
    if !["", "IN"].contains(&settings.take_text("query_class").as_str()) {
        return Err(invalid!("qu queries only the class IN"));
    }
    if !settings.take_bool("recursion_desired", true) {
        settings.problem("recursion_desired; qu always asks for recursion");
    }
    let record = settings.take_nonempty("query_type").filter(|record| record != "ANY").unwrap_or_else(|| {
        settings.note("qu asks for A records, and not for ANY");
        "A".into()
    });
    let mut check = dns_check(name, &settings.take_text("query_name"), &record, server)?;
    if let ProbeSpec::Dns(dns) = &mut *check.spec {
        dns.options.uses_tcp = settings.take_text("transport_protocol") == "tcp";
        dns.options.expect_response = take_assertions(settings);
    }
    settings.discard(&["tls_config"]);
    Ok(check)
}

fn take_assertions(settings: &mut SourceSettings) -> Vec<String> {
    let mut assertions = vec![match settings.take_texts("valid_rcodes").as_slice() {
        [] => "rcode == NOERROR".into(),
        [only] => assertion("rcode", "==", only),
        several => assertion("rcode", "matches", &format!("^({})$", several.join("|"))),
    }];
    for section in ["answer", "authority", "additional"] {
        let mut take = |key: &str| {
            let patterns = settings.take_texts(&format!("validate_{section}_rrs.{key}"));
            Vec::from_iter(patterns.iter().map(|pattern| from_go_regex(pattern)))
        };
        let (every, optional) = (format!("{section}-record"), format!("{section}-record?"));
        assertions.extend(take("fail_if_matches_regexp").iter().map(|it| assertion(&optional, "not matches", it)));
        assertions.extend(take("fail_if_not_matches_regexp").iter().map(|it| assertion(&every, "matches", it)));
        let choices = take("fail_if_none_matches_regexp");
        if !choices.is_empty() {
            assertions.push(assertion(&format!("any({every})"), "matches", &format!("(?:{})", choices.join(")|(?:"))));
        }
        let required = take("fail_if_all_match_regexp");
        if !required.is_empty() {
            assertions.extend(required.iter().map(|it| assertion(&optional, "matches", it)));
            settings.note(
                "in spite of its name, fail_if_all_match_regexp fails unless all records match, as in the exporter",
            );
        }
    }
    assertions
}
