//! Imports Gatus's configuration: its endpoints, suites, alerting providers and maintenance windows.

mod alerting;
mod condition;
mod conditions;
mod config;
mod custom;
mod endpoints;
mod maintenance;
mod suites;
#[cfg(test)]
mod tests;

use serde_json::Value;

use self::alerting::Providers;
use super::{
    checks::new_check,
    conversion::{Conversion, limit_checks},
    documents::{InputFile, items},
    referenced_files::{FileFinder, take_file},
    source::{SourceSettings, is_set},
    variables::Variables,
};
use crate::{
    model::{CheckKind, Invalid, Period},
    resources::manifest::limit_size,
};

/// The limit on the values in one endpoint, and in `alerting`. Parts of these are copied many times.
const MAX_SECTION_VALUES: usize = 10_000;
/// The keys that list what is monitored. Gatus before 3.3 called its endpoints services.
const LISTS: [&str; 4] = ["endpoints", "services", "external-endpoints", "suites"];
/// The other keys that affect monitoring.
const SECTIONS: [&str; 3] = ["alerting", "maintenance", "connectivity"];

// The defaults of Gatus.
const DEFAULT_INTERVAL: Period = Period::seconds(60);
const CONNECTIVITY_TIMEOUT: Period = Period::seconds(5);

/// Converts the Gatus configuration in some files. `env_var` looks up the environment variables that it refers to.
pub fn from_gatus(
    files: &[InputFile],
    find_file: FileFinder<'_>,
    env_var: impl Fn(&str) -> Option<String>,
) -> Result<Conversion, Invalid> {
    let mut conversion = Conversion::default();
    let mut config = SourceSettings::new("the configuration", config::merged(files, &mut conversion.report)?);
    limit_sizes(&config.remaining)?;
    config.refuse("remote", "import the configuration of each of those instances");
    note_other_keys(&mut config);

    let variables = Variables(&env_var);
    let providers = Providers::convert(config.take("alerting"), &variables, &mut conversion);
    for list in LISTS {
        for entry in config.take_list(list) {
            let mut settings = SourceSettings::new("", entry);
            let has_whole_url = settings.peek("url").as_str().is_none_or(|url| variables.are_set_in(url));
            variables.expand(&mut settings);
            if !has_whole_url {
                // What is left of the URL could be that of another server.
                settings.discard(&["url"]);
            }
            read_client_certificate(&mut settings, find_file);
            match list {
                "suites" => suites::convert(settings, &providers, &mut conversion),
                _ => endpoints::convert(settings, list == "external-endpoints", &providers, &mut conversion),
            }
        }
    }
    variables.expand(&mut config);
    maintenance::convert("maintenance", config.take("maintenance"), Vec::new(), &mut conversion);
    convert_connectivity(config.take("connectivity"), &mut conversion);
    conversion.report_on(config);
    Ok(conversion)
}

/// Replaces the names of the two files with their texts, as `cert` and `key`.
fn read_client_certificate(endpoint: &mut SourceSettings, find_file: FileFinder<'_>) {
    let files = ["client.tls.certificate-file", "client.tls.private-key-file"];
    if let [Some(cert), Some(key)] = files.map(|path| take_file(endpoint, path, find_file)) {
        endpoint.put("client.tls", "cert", cert.into());
        endpoint.put("client.tls", "key", key.into());
    }
}

fn limit_sizes(config: &Value) -> Result<(), Invalid> {
    let entries = || LISTS.into_iter().flat_map(|list| items(&config[list]));
    limit_checks(entries().count())?;
    entries().try_for_each(|entry| limit_size("an endpoint", entry, MAX_SECTION_VALUES))?;
    limit_size("alerting", &config["alerting"], MAX_SECTION_VALUES)
}

/// Removes the keys such as `ui` and `storage`, and those that only hold YAML anchors.
fn note_other_keys(config: &mut SourceSettings) {
    let Value::Object(entries) = &mut config.remaining else { return };
    let is_other = |key: &&String| !LISTS.iter().chain(&SECTIONS).any(|known| key == known);
    let others: Vec<String> = entries.keys().filter(is_other).cloned().collect();
    let ignored =
        Vec::from_iter(others.into_iter().filter(|key| entries.remove(key).is_some_and(|value| is_set(&value))));
    if !ignored.is_empty() {
        config.note(format!("left out, because it does not affect monitoring: {}", ignored.join(", ")));
    }
}

/// Gatus stops probing while it cannot reach this address. A canary has the same effect on each node of qu.
fn convert_connectivity(connectivity: Value, conversion: &mut Conversion) {
    let mut settings = SourceSettings::new("connectivity", connectivity);
    let Some(target) = settings.take_nonempty("checker.target") else { return };
    let converted = settings.take_period("checker.interval", DEFAULT_INTERVAL).map(|interval| {
        let mut check = new_check("connectivity", CheckKind::Tcp, &target);
        (check.interval, check.timeout, check.canary) = (interval, CONNECTIVITY_TIMEOUT, true);
        check
    });
    conversion.add_check(settings, converted);
}
