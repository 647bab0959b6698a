//! Imports what Prometheus probes through blackbox_exporter: each target, with the settings of its module.

mod dialogue;
mod dns;
mod http;
mod jobs;
mod module;
mod relabel;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, HashSet},
    time::Duration,
};

use serde_json::{Value, json};

pub use self::jobs::TargetFiles;
use self::{jobs::Job, relabel::Labels};
use super::{
    checks::label_text,
    conversion::Conversion,
    documents::{self, InputFile, find},
    referenced_files::{FileFinder, inline_files},
    source::SourceSettings,
    variables::Variables,
};
use crate::{
    model::{Check, INSTANCE_ANNOTATION, Invalid, Period, invalid, redact, yaml::Binary},
    resources::manifest::{Manifest, limit_size},
};

/// The keys of which a file that matters has at least one.
const KEYS: [&str; 4] = ["modules", "job_name", "targets", "serviceMonitor"];
const MAX_MODULE_VALUES: usize = 1000;
/// The limit on the settings of all checks together, since each target gets a copy of its module and labels.
const MAX_COPIED_BYTES: usize = 128 << 20;

// The defaults of blackbox_exporter.
const DEFAULT_MODULE: &str = "http_2xx";
const DEFAULT_MODULE_TIMEOUT: Period = Period::seconds(120);
/// How long before the end of a scrape the exporter gives up.
const TIMEOUT_OFFSET: Duration = Duration::from_millis(500);

/// Makes a check for each target that `files` list, or that the files of a `file_sd_configs` do.
///
/// `env_var` looks up the environment variables in targets.
pub fn from_blackbox(
    files: &[InputFile],
    target_files: TargetFiles<'_>,
    find_file: FileFinder<'_>,
    env_var: impl Fn(&str) -> Option<String>,
) -> Result<Conversion, Invalid> {
    let mut conversion = Conversion::default();
    let documents = documents::parse(files, &KEYS, Binary::Encoded, &mut conversion.report)?;
    let modules = find_modules(&documents, &mut conversion)?;
    let modules = modules.into_iter().map(|(name, module)| (name, with_files(name, module, find_file))).collect();
    let jobs = jobs::find_all(&documents, target_files)?;
    if jobs.is_empty() {
        return Err(invalid!(
            "no file has a Probe resource, or a scrape job with the path /probe; pass the files that list the targets"
        ));
    }
    let mut importer =
        Importer { conversion, modules, seen: HashSet::new(), exporters: HashSet::new(), copied_bytes: 0 };
    for job in jobs {
        importer.add_job(job, &Variables(&env_var))?;
    }
    if importer.exporters.len() > 1 {
        let advice = "they use several exporters; if those are in other networks, give the checks locations";
        importer.conversion.report.note("the jobs", advice);
    }
    Ok(importer.conversion)
}

/// The modules of all documents, by name.
fn find_modules<'a>(
    documents: &'a [Manifest],
    conversion: &mut Conversion,
) -> Result<BTreeMap<&'a str, &'a Value>, Invalid> {
    let has_modules = |value: &Value| {
        value["modules"]
            .as_object()
            .is_some_and(|modules| modules.values().any(|module| module.get("prober").is_some()))
    };
    let mut modules = BTreeMap::new();
    for document in documents {
        for (name, module) in
            find(&document.object, &has_modules).into_iter().filter_map(|it| it["modules"].as_object()).flatten()
        {
            limit_size(&format!("module {name}"), module, MAX_MODULE_VALUES)?;
            if *modules.entry(name.as_str()).or_insert(module) != module {
                let text = format!("{} defines it in another way; only the first definition is used", document.origin);
                conversion.report.problem(&format!("module {name}"), &text);
            }
        }
    }
    Ok(modules)
}

/// The settings of a module, with the text of each file that it names.
fn with_files(name: &str, module: &Value, find_file: FileFinder<'_>) -> SourceSettings {
    let mut settings = SourceSettings::new(format!("module {name}"), module.clone());
    inline_files(&mut settings, module["prober"].as_str().unwrap_or_default(), find_file);
    settings
}

/// The state of an import across all jobs.
struct Importer<'a> {
    conversion: Conversion,
    modules: BTreeMap<&'a str, SourceSettings>,
    /// The namespace, the job and the labels of each target so far. Prometheus scrapes a repeated target once.
    seen: HashSet<(String, String, Labels)>,
    /// The addresses that Prometheus scrapes.
    exporters: HashSet<String>,
    copied_bytes: usize,
}

impl Importer<'_> {
    fn add_job(&mut self, mut job: Job, variables: &Variables<'_>) -> Result<(), Invalid> {
        for group in std::mem::take(&mut job.groups) {
            for address in &group.addresses {
                let address = variables.expand_target(address, &mut job.settings);
                match job.labels_of(&address, &group.labels) {
                    Ok(Some(labels)) => self.add_target(&mut job, labels)?,
                    Ok(None) => {}
                    Err(error) => job.settings.problem(format!("a target is skipped, because {error}")),
                }
            }
        }
        self.conversion.report_on(job.settings);
        Ok(())
    }

    /// `labels` are those after relabelling.
    fn add_target(&mut self, job: &mut Job, labels: Labels) -> Result<(), Invalid> {
        let label = |name: &str| labels.get(name).map_or("", String::as_str);
        let (target, hostname) = (label("__param_target"), label("__param_hostname"));
        if target.is_empty() {
            job.settings.problem("no relabelling makes its addresses the parameter `target`");
            return Ok(());
        }
        self.exporters.extend(labels.get("__address__").cloned());
        let module_name = labels.get("__param_module").map_or(DEFAULT_MODULE, String::as_str);
        let mut module = self.module(module_name, job);
        self.copied_bytes += json!([job.name, module.remaining, labels]).to_string().len();
        if self.copied_bytes > MAX_COPIED_BYTES {
            return Err(invalid!("the checks would hold more than {} MiB of settings", MAX_COPIED_BYTES >> 20));
        }
        if !self.seen.insert((job.namespace.clone(), job.name.clone(), labels.clone())) {
            return Ok(());
        }

        let name = format!("{}/{}", job.name, redact(target).rsplit("://").next().unwrap_or_default());
        let name = if job.is_named_after_target { job.name.clone() } else { name };
        let converted = module::convert(&name, target, hostname, &mut module).and_then(|mut check| {
            apply_labels(&mut check, &labels, &mut module)?;
            Ok(check)
        });
        let converted = converted.map_err(|error| invalid!("for {name}, {error}"));
        if let Some(name) = self.conversion.add_check(module, converted)
            && !job.namespace.is_empty()
        {
            self.conversion.namespaces.insert(name, job.namespace.clone());
        }
        Ok(())
    }

    /// A module that no file has may be one that the exporter comes with.
    fn module(&self, name: &str, job: &Job) -> SourceSettings {
        if let Some(module) = self.modules.get(name) {
            return module.clone();
        }
        let mut module = SourceSettings::new(format!("module {name}"), Value::Null);
        if let Some(settings) = module::stock(name) {
            module.remaining = settings;
            // Helm adds its chart's default module to those in the values.
            if name == DEFAULT_MODULE && (job.is_named_after_target || !self.modules.is_empty()) {
                module.note("no file has it, so the default of the exporter's chart is assumed");
            } else {
                module.problem("no file has it, so the exporter's stock module is assumed; pass blackbox.yml too");
            }
        }
        module
    }
}

/// Gives a check the interval, the timeout and the labels of its target.
fn apply_labels(check: &mut Check, labels: &Labels, module: &mut SourceSettings) -> Result<(), Invalid> {
    let period = |name: &str| labels.get(name).map_or("", String::as_str).parse::<Period>();
    check.interval = period(jobs::INTERVAL_LABEL)?;
    let scrape_timeout = period(jobs::TIMEOUT_LABEL)?.min(check.interval).0;
    let available = scrape_timeout.checked_sub(TIMEOUT_OFFSET).filter(|time| !time.is_zero()).unwrap_or(scrape_timeout);
    check.timeout = module.take_period("timeout", DEFAULT_MODULE_TIMEOUT)?.min(Period(available));

    for (name, value) in labels.iter().filter(|(name, _)| !name.starts_with("__") && *name != "instance") {
        // A rule may have copied the target, with its credentials.
        let converted = label_text(&if value.contains(['@', '?', '/']) { redact(value) } else { value.clone() });
        if converted != *value {
            module.note(format!("in the label {name}, `-` replaces what a label of qu cannot hold"));
        }
        check.labels.insert(label_text(name), converted);
    }
    if let Some(job) = check.labels.get("job").cloned() {
        check.labels.entry("group".into()).or_insert(job);
    }
    if let Some(instance) = labels.get("instance").filter(|instance| **instance != check.target) {
        check.annotations.insert(INSTANCE_ANNOTATION.into(), redact(instance));
    }
    Ok(())
}
