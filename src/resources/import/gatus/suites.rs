//! Converts a Gatus suite to an HTTP check with steps.

use std::{collections::BTreeMap, sync::LazyLock};

use regex::{Captures, Regex};
use serde_json::Value;

use super::{
    alerting::Providers,
    condition::{Subject, parse_subject},
    conditions::Draft,
    endpoints::{self, Key},
};
use crate::{
    model::{
        Check, HttpSpec, Invalid, MAX_STEP_NAME_LENGTH, MAX_STEPS, Period, ProbeSpec, Step, invalid,
        text::{printable, shorten_bytes},
    },
    resources::import::{
        conversion::Conversion,
        source::{SourceSettings, scalar_text},
    },
};

// The defaults of Gatus.
const DEFAULT_INTERVAL: Period = Period::seconds(600);
const DEFAULT_TIMEOUT: Period = Period::seconds(300);

/// A reference to the suite's context, or text that a step would read as a reference to a variable.
static REFERENCE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\[CONTEXT\]\.([\w.-]*[\w-])|\$\([A-Za-z_][\w.-]*\)").expect("the pattern is valid"));

pub fn convert(mut suite: SourceSettings, providers: &Providers, conversion: &mut Conversion) {
    let key = Key::take(&mut suite);
    suite.subject = format!("suite {:.200}", key.full_name());
    let converted = convert_steps(&key, &mut suite).map(|check| vec![check]);
    endpoints::add(&key, converted, suite, providers, conversion);
}

fn convert_steps(key: &Key, suite: &mut SourceSettings) -> Result<Check, Invalid> {
    let entries = suite.take_list("endpoints");
    if entries.len() > MAX_STEPS {
        return Err(invalid!("it has more than {MAX_STEPS} endpoints; split it"));
    }
    let mut context = Context { constants: suite.take("context"), stored: Vec::new() };
    if context.filled_in_bytes(&entries) > endpoints::MAX_FILLED_IN_BYTES {
        return Err(invalid!("it is too large once its context is filled in"));
    }
    let mut first: Option<Check> = None;
    let mut steps = Vec::new();
    let mut alerts = suite.take_list("alerts");
    let mut timeout = Period::default();
    for (index, mut entry) in entries.iter().cloned().enumerate() {
        context.fill_in(&mut entry);
        let mut endpoint = SourceSettings::new("", entry);
        let key = Key { group: key.group.clone(), name: endpoint.take_text("name") };
        let in_step = |text: &dyn std::fmt::Display| format!("step {:.60}: {text}", key.name);
        let Draft { mut check, domain_days, address_assertions, .. } =
            endpoints::convert_probed(&key, &mut endpoint).map_err(|error| Invalid::new(in_step(&error)))?;
        let (Some(mut step), None, []) = (take_step(&mut check), domain_days, &address_assertions[..]) else {
            return Err(Invalid::new(in_step(&"a step of qu is an HTTP request")));
        };
        step.name = shorten_bytes(printable(&key.name), MAX_STEP_NAME_LENGTH);
        step.always = endpoint.take_bool("always-run", false);
        step.capture = context.take_captures(&mut endpoint, &entries[index + 1..]);
        steps.push(step);

        timeout.0 += std::mem::take(&mut check.timeout).0;
        if first.as_ref().is_some_and(|first| (&first.spec, &first.resolvers) != (&check.spec, &check.resolvers)) {
            endpoint.problem("its `client` or its certificate condition; all steps have those of the first");
        }
        first.get_or_insert(check);
        alerts.extend(endpoint.take_list("alerts"));
        suite.problems.extend(endpoint.problems.iter().map(|text| in_step(text)));
        suite.notes.append(&mut endpoint.notes);
    }

    let mut check = first.ok_or_else(|| invalid!("it has no endpoints"))?;
    suite.remaining["alerts"] = alerts.into();
    check.name = key.full_name();
    check.interval = suite.take_period("interval", DEFAULT_INTERVAL)?;
    check.timeout = timeout.min(suite.take_period("timeout", DEFAULT_TIMEOUT)?).min(DEFAULT_TIMEOUT);
    // A step's URL may have variables, and the target may not.
    check.target = check.target_url()?.origin().ascii_serialization();
    if let ProbeSpec::Http(http) = &mut *check.spec {
        http.options.steps = steps;
    }
    Ok(check)
}

/// Moves the options of an HTTP check's one request into a step. What stays is shared by all steps.
fn take_step(check: &mut Check) -> Option<Step> {
    use std::mem::{replace, take};
    let ProbeSpec::Http(http) = &mut *check.spec else { return None };
    let options = &mut *http.options;
    let default_redirects = HttpSpec::default().options.max_redirects;
    Some(Step {
        url: check.target.clone(),
        method: take(&mut options.method),
        headers: take(&mut http.request.headers),
        body: take(&mut options.body),
        max_redirects: Some(replace(&mut options.max_redirects, default_redirects))
            .filter(|max| *max != default_redirects),
        expect_status: take(&mut http.expect_status),
        body_match: take(&mut http.body_match),
        body_lacks: take(&mut options.body_lacks),
        body_regex: take(&mut options.body_regex),
        expect_json: take(&mut options.expect_json),
        expect_body: take(&mut options.expect_body),
        max_latency: take(&mut check.options.max_latency),
        ..Step::default()
    })
}

/// The values that the endpoints of a suite can refer to.
struct Context {
    constants: Value,
    /// The names that earlier endpoints have stored.
    stored: Vec<String>,
}

impl Context {
    /// The size of the constants that `entries` refer to, counting each reference.
    fn filled_in_bytes(&self, entries: &[Value]) -> usize {
        let text = Value::from(entries).to_string();
        let constant = |captures: Captures<'_>| self.constant(captures.get(1)?.as_str()).as_str();
        REFERENCE.captures_iter(&text).filter_map(constant).map(str::len).sum()
    }

    fn constant(&self, name: &str) -> &Value {
        name.split('.').fold(&self.constants, |value, key| &value[key])
    }

    /// Replaces each reference with its constant, or else with a variable of the same name.
    fn fill_in(&self, value: &mut Value) {
        let replacement = |captures: &Captures<'_>| {
            let Some(name) = captures.get(1).map(|name| name.as_str()) else { return format!("${}", &captures[0]) };
            scalar_text(self.constant(name))
                .filter(|_| !self.stored.iter().any(|stored| stored == name))
                .unwrap_or_else(|| format!("$({name})"))
        };
        match value {
            Value::String(text) => *text = REFERENCE.replace_all(text, replacement).into_owned(),
            Value::Array(items) => items.iter_mut().for_each(|item| self.fill_in(item)),
            Value::Object(entries) => entries.values_mut().for_each(|entry| self.fill_in(entry)),
            _ => {}
        }
    }

    /// Converts what an endpoint stores. A step fails if a capture does, so only values that are used are captured.
    fn take_captures(&mut self, endpoint: &mut SourceSettings, later: &[Value]) -> BTreeMap<String, String> {
        let later = Value::from(later).to_string();
        let used =
            Vec::from_iter(REFERENCE.captures_iter(&later).filter_map(|captures| Some(captures.get(1)?.as_str())));
        let mut captures = BTreeMap::new();
        for (name, source) in
            endpoint.take_entries("store").into_iter().filter(|(name, _)| used.contains(&name.as_str()))
        {
            match parse_subject(source.trim()) {
                Some((Subject::Json(path), None)) => _ = captures.insert(name.clone(), path),
                Some((Subject::Body, None)) => _ = captures.insert(name.clone(), r"regex:(?s)^\s*(.*?)\s*$".into()),
                _ => endpoint.problem(format!("store.{name}; a step captures only from the body")),
            }
            self.stored.push(name);
        }
        captures
    }
}
