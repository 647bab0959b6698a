//! Finds the jobs that scrape blackbox_exporter, in each of the forms in which Prometheus can be given one.

use std::collections::BTreeSet;

use regex::Regex;
use serde_json::{Value, json};

use super::relabel::{Labels, Rule};
use crate::{
    model::{Invalid, invalid},
    resources::{
        import::{
            conversion::limit_checks,
            documents::{find, items},
            source::{SourceSettings, is_set, scalar_text},
        },
        manifest::{Manifest, limit_size},
        spec::is_resource_name,
    },
};

pub const INTERVAL_LABEL: &str = "__scrape_interval__";
pub const TIMEOUT_LABEL: &str = "__scrape_timeout__";
const MAX_JOB_VALUES: usize = 200_000;
const MAX_RULES: usize = 100;
const MAX_LABELS: usize = 100;

// The defaults of Prometheus, of its operator, and of the exporter's chart.
const DEFAULT_INTERVAL: &str = "1m";
const DEFAULT_TIMEOUT: &str = "10s";
const OPERATOR_INTERVAL: &str = "30s";
const CHART_TIMEOUT: &str = "30s";

/// Reads the files on disk that a pattern of `file_sd_configs` stands for. Its argument tests a file's name.
pub type TargetFiles<'a> = &'a dyn Fn(&str, &Regex) -> Result<Vec<Manifest>, Invalid>;

/// Targets that share their relabelling.
pub struct Job {
    pub name: String,
    /// Empty unless a resource gives one.
    pub namespace: String,
    /// Whether it is one entry in the values of the exporter's chart, whose name is that of its one target.
    pub is_named_after_target: bool,
    pub groups: Vec<TargetGroup>,
    /// The labels that every target starts with, which include the parameters, the interval and the timeout.
    labels: Labels,
    /// The label that holds a target's address before relabelling.
    address_labels: &'static [&'static str],
    rules: Vec<Rule>,
    pub settings: SourceSettings,
}

pub struct TargetGroup {
    pub addresses: Vec<String>,
    pub labels: Labels,
}

/// The jobs in all documents.
pub fn find_all(documents: &[Manifest], target_files: TargetFiles<'_>) -> Result<Vec<Job>, Invalid> {
    let mut jobs = Vec::new();
    let mut target_count = 0;
    for document in documents {
        // Charts put the settings of `global` beside the jobs, or spell them as the operator does.
        let has_global = |value: &Value| {
            (value["scrape_interval"].is_string() || value["scrape_timeout"].is_string())
                && value.get("job_name").is_none()
        };
        let global = find(&document.object, &has_global).first().copied().unwrap_or(&Value::Null);
        for source in find(&document.object, &is_job) {
            limit_size("a job", source, MAX_JOB_VALUES)?;
            let mut found = match source["kind"].as_str() {
                Some("Probe" | "VMProbe") => vec![Job::of_probe(source)],
                Some("ServiceMonitor") => Job::of_service_monitor(source),
                Some(_) => vec![Job::of_scrape_config_resource(source)],
                None if source.get("job_name").is_some() => vec![Job::of_scrape_config(source, global)],
                None => Job::of_chart_values(source),
            };
            for job in &mut found {
                job.add_targets_from_files(documents, target_files);
                job.refuse_discovery();
                target_count += job.groups.iter().map(|group| group.addresses.len().max(1)).sum::<usize>();
                limit_checks(target_count)?;
            }
            jobs.append(&mut found);
        }
    }
    if jobs.iter().flat_map(|job| &job.groups).any(|group| group.labels.len() > MAX_LABELS) {
        return Err(invalid!("a target has more than {MAX_LABELS} labels"));
    }
    Ok(jobs)
}

fn is_job(value: &Value) -> bool {
    let spec = &value["spec"];
    match value["kind"].as_str() {
        Some("Probe" | "VMProbe") => true,
        Some("ScrapeConfig") => is_probe_path(&spec["metricsPath"]),
        Some("ServiceMonitor") => items(&spec["endpoints"]).iter().any(|endpoint| is_probe_path(&endpoint["path"])),
        _ if value.get("job_name").is_some() => {
            let sets_path =
                |rule: &Value| rule["target_label"] == "__metrics_path__" && is_probe_path(&rule["replacement"]);
            is_probe_path(&value["metrics_path"]) || items(&value["relabel_configs"]).iter().any(sets_path)
        }
        _ => items(&value["targets"]).iter().any(|target| target.get("url").is_some() && target.get("name").is_some()),
    }
}

fn is_probe_path(path: &Value) -> bool {
    path.as_str().is_some_and(|path| path.trim_end_matches('/').ends_with("/probe"))
}

impl Job {
    /// A target's labels after relabelling. `None` if a rule drops it.
    pub fn labels_of(&self, address: &str, own: &Labels) -> Result<Option<Labels>, Invalid> {
        let mut labels = self.labels.clone();
        labels.extend(own.clone());
        for &name in self.address_labels {
            labels.insert(name.into(), address.into());
        }
        for rule in &self.rules {
            if !rule.apply(&mut labels)? {
                return Ok(None);
            }
        }
        Ok(Some(labels))
    }

    fn new(noun: &str, name: String, settings: &Value) -> Self {
        Self {
            settings: SourceSettings::new(format!("{noun} {name}"), settings.clone()),
            labels: Labels::from([("job".into(), name.clone())]),
            name,
            namespace: String::new(),
            is_named_after_target: false,
            groups: Vec::new(),
            address_labels: &["__address__"],
            rules: Vec::new(),
        }
    }

    fn of_resource(resource: &Value, settings: &Value) -> Self {
        let text = |key: &str| scalar_text(&resource["metadata"][key]).unwrap_or_default();
        let mut job = Self::new(resource["kind"].as_str().unwrap_or_default(), text("name"), settings);
        job.take_label("job", "jobName", &job.name.clone());
        job.namespace = Some(text("namespace")).filter(|namespace| is_resource_name(namespace)).unwrap_or_default();
        job
    }

    fn of_scrape_config(config: &Value, global: &Value) -> Self {
        let mut job = Self::new("job", scalar_text(&config["job_name"]).unwrap_or_default(), config);
        job.take_label(
            INTERVAL_LABEL,
            "scrape_interval",
            global["scrape_interval"].as_str().unwrap_or(DEFAULT_INTERVAL),
        );
        job.take_label(TIMEOUT_LABEL, "scrape_timeout", global["scrape_timeout"].as_str().unwrap_or(DEFAULT_TIMEOUT));
        job.take_parameters();
        job.groups = job.settings.take_list("static_configs").into_iter().map(TargetGroup::new).collect();
        job.take_rules("relabel_configs");
        job
    }

    fn of_scrape_config_resource(resource: &Value) -> Self {
        let mut job = Self::of_resource(resource, &resource["spec"]);
        job.take_timing("scrapeInterval");
        job.take_parameters();
        job.groups = job.settings.take_list("staticConfigs").into_iter().map(TargetGroup::new).collect();
        job.take_rules("relabelings");
        job
    }

    fn of_probe(resource: &Value) -> Self {
        let mut job = Self::of_resource(resource, &resource["spec"]);
        job.address_labels = &["__param_target", "instance"];
        job.take_timing("interval");
        job.labels.extend(job.settings.take_nonempty("module").map(|module| ("__param_module".into(), module)));
        job.labels.extend(job.settings.take_nonempty("prober.url").map(|url| ("__address__".into(), url)));
        for parameter in job.settings.take_list("params") {
            let mut parameter = SourceSettings::new("", parameter);
            let (name, values) = (parameter.take_text("name"), parameter.take_texts("values"));
            if let Some(value) = values.into_iter().next() {
                job.labels.entry(format!("__param_{name}")).or_insert(value);
            }
        }
        let addresses = ["static", "targets"].map(|key| job.settings.take_list(&format!("targets.staticConfig.{key}")));
        let labels = job.settings.take("targets.staticConfig.labels");
        job.groups.push(TargetGroup::new(json!({ "targets": addresses.concat(), "labels": labels })));
        job.take_rules("targets.staticConfig.relabelingConfigs");
        if !job.settings.take("targets.ingress").is_null() {
            job.settings.problem("targets.ingress; annotate those Ingresses for qu's discovery");
        }
        job
    }

    /// Each endpoint has one target, among its parameters.
    fn of_service_monitor(resource: &Value) -> Vec<Self> {
        let endpoints =
            items(&resource["spec"]["endpoints"]).iter().filter(|endpoint| is_probe_path(&endpoint["path"]));
        let job_of = |endpoint| {
            let mut job = Self::of_resource(resource, endpoint);
            job.address_labels = &["__param_target", "instance"];
            job.take_timing("interval");
            job.groups.push(TargetGroup::new(json!({ "targets": job.settings.take("params.target") })));
            job.take_parameters();
            job.take_rules("relabelings");
            if job.groups[0].addresses.is_empty() {
                job.settings.problem("it probes the Services that it selects; annotate them for qu's discovery");
            }
            job
        };
        endpoints.map(job_of).collect()
    }

    /// `values` is the chart's `serviceMonitor` or `podMonitoring`.
    fn of_chart_values(values: &Value) -> Vec<Self> {
        let job_of = |target: &Value| {
            let mut job = Self::new("target", scalar_text(&target["name"]).unwrap_or_default(), target);
            let default = |key: &str, built_in| values["defaults"][key].as_str().unwrap_or(built_in);
            job.is_named_after_target = true;
            job.address_labels = &["__param_target", "instance"];
            job.labels = Labels::from([("target".into(), job.name.clone())]);
            job.take_label(INTERVAL_LABEL, "interval", default("interval", OPERATOR_INTERVAL));
            job.take_label(TIMEOUT_LABEL, "scrapeTimeout", default("scrapeTimeout", CHART_TIMEOUT));
            job.take_label("__param_module", "module", default("module", super::DEFAULT_MODULE));
            job.take_label("__param_hostname", "hostname", "");
            let labels = Some(job.settings.take("additionalMetricsRelabels")).filter(is_set);
            let labels = labels.as_ref().unwrap_or(&values["defaults"]["additionalMetricsRelabels"]);
            job.groups.push(TargetGroup::new(json!({ "targets": job.settings.take("url"), "labels": labels })));
            job
        };
        items(&values["targets"]).iter().map(job_of).collect()
    }

    fn take_label(&mut self, name: &str, key: &str, default: &str) {
        self.labels.insert(name.into(), self.settings.take_nonempty(key).unwrap_or_else(|| default.into()));
    }

    fn take_timing(&mut self, interval_key: &str) {
        self.take_label(INTERVAL_LABEL, interval_key, OPERATOR_INTERVAL);
        self.take_label(TIMEOUT_LABEL, "scrapeTimeout", DEFAULT_TIMEOUT);
    }

    /// The exporter reads only the first value of a parameter.
    fn take_parameters(&mut self) {
        for name in ["module", "target", "hostname"] {
            let values = self.settings.take_texts(&format!("params.{name}"));
            self.labels.extend(values.into_iter().next().map(|value| (format!("__param_{name}"), value)));
        }
    }

    fn take_rules(&mut self, key: &str) {
        let rules = self.settings.take_list(key);
        if rules.len() > MAX_RULES {
            return self.settings.problem(format!("{key} has more than {MAX_RULES} rules"));
        }
        for (index, rule) in rules.into_iter().enumerate() {
            match Rule::parse(rule) {
                Ok(rule) => self.rules.push(rule),
                Err(error) => self.settings.problem(format!("{key}[{index}]: {error}")),
            }
        }
    }

    /// A pattern is that of Prometheus's own file system, so a document that only has the right name counts too.
    fn add_targets_from_files(&mut self, documents: &[Manifest], target_files: TargetFiles<'_>) {
        let configs = [self.settings.take_list("file_sd_configs"), self.settings.take_list("fileSDConfigs")].concat();
        let patterns = configs.iter().flat_map(|config| items(&config["files"])).filter_map(Value::as_str);
        for pattern in BTreeSet::from_iter(patterns) {
            let (directory, glob) = pattern.rsplit_once('/').unwrap_or(("", pattern));
            let Ok(name) = Regex::new(&format!("^{}$", regex::escape(glob).replace(r"\*", ".*"))) else { continue };
            let is_named = |document: &&Manifest| {
                let file = document.origin.rsplit_once(':').map_or("", |(file, _)| file);
                document.object.is_array() && name.is_match(file.rsplit('/').next().unwrap_or_default())
            };
            let lists = match target_files(directory, &name) {
                Ok(lists) if lists.is_empty() => documents.iter().filter(is_named).cloned().collect(),
                Ok(lists) => lists,
                Err(error) => {
                    self.settings.problem(error.to_string());
                    continue;
                }
            };
            if lists.is_empty() {
                self.settings.problem(format!("no file is found for {pattern}; pass it too"));
            }
            self.groups.extend(lists.iter().flat_map(|list| items(&list.object)).cloned().map(TargetGroup::new));
        }
    }

    /// Reports the targets that only a running Prometheus knows. All other settings are about reaching the exporter.
    fn refuse_discovery(&mut self) {
        let Value::Object(settings) = self.settings.remaining.take() else { return };
        for (key, _) in settings.iter().filter(|(_, value)| !items(value).is_empty()) {
            if key.ends_with("_sd_configs") || key.ends_with("SDConfigs") {
                self.settings
                    .problem(format!("{key}; list those targets, or in Kubernetes annotate them for qu's discovery"));
            } else if ["metric_relabel_configs", "metricRelabelings"].contains(&key.as_str()) {
                self.settings.note("the relabelling of its metrics is left out");
            }
        }
    }
}

impl TargetGroup {
    fn new(group: Value) -> Self {
        let mut group = SourceSettings::new("", group);
        Self { addresses: group.take_texts("targets"), labels: group.take_entries("labels").into_iter().collect() }
    }
}
