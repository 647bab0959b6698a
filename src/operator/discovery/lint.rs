//! What discovery would say about the annotations in a manifest, for `qu lint`.

use std::collections::{BTreeMap, BTreeSet};

use super::{Annotations, annotations::CHECK, check_key, desired_checks};
use crate::{
    model::{invalid, text::printable},
    operator::key::{Kind, ResourceKey},
    resources::{Manifest, Problems, annotations::PREFIX},
};

/// Adds the problems of a manifest's `quptime.io/` annotations, and returns whether it has any such annotation.
///
/// The checks that they ask for are added to `discovered`, as `NAMESPACE/NAME`.
pub fn lint_annotations(manifest: &Manifest, problems: &mut Problems, discovered: &mut BTreeSet<String>) -> bool {
    let template = &manifest.object["spec"]["jobTemplate"]["metadata"];
    if [&manifest.object["metadata"]["labels"], &template["annotations"]].iter().any(|map| map.get(CHECK).is_some()) {
        problems.warnings.push(manifest.locate(invalid!("{CHECK} has an effect only in metadata.annotations")));
    }
    let all = manifest.object["metadata"]["annotations"].as_object().into_iter().flatten();
    let own: Vec<_> = all.filter(|(name, _)| name.starts_with(PREFIX)).collect();
    if own.is_empty() {
        return false;
    }
    let is_its_kind = |kind: &Kind| kind.api_resource().kind == manifest.kind();
    let Some(kind) = Kind::CUSTOM.into_iter().chain(Kind::SOURCES).find(is_its_kind) else {
        let warning = invalid!("qu reads no annotation of this kind; annotate its Service, Ingress or HTTPRoute");
        problems.warnings.push(manifest.locate(warning));
        return true;
    };
    let mut values = BTreeMap::new();
    for (name, value) in own {
        match value.as_str() {
            Some(text) => drop(values.insert(name.clone(), text.to_owned())),
            None => {
                problems.errors.push(manifest.locate(invalid!("put the value of {} in quotes", name.escape_debug())))
            }
        }
    }
    let annotations = Annotations(&values);
    let mut errors = annotations.unknown_on(kind);
    if !kind.is_custom() {
        let key = ResourceKey { kind, namespace: manifest.namespace(), name: manifest.name() };
        let mut spec = manifest.object["spec"].clone();
        // The API server fills this in.
        for port in spec.get_mut("ports").and_then(|ports| ports.as_array_mut()).into_iter().flatten() {
            if port.is_object() && port["targetPort"].is_null() {
                port["targetPort"] = port["port"].clone();
            }
        }
        match desired_checks(&key, annotations, &spec, "cluster.local") {
            Some(Ok(desired)) => {
                discovered.extend(desired.checks.keys().map(|host_or_port| check_key(&key, host_or_port).item_name()));
                errors.extend(desired.skipped);
            }
            Some(Err(error)) => errors.push(error.to_string()),
            None if errors.is_empty() && manifest.object["metadata"]["annotations"].get(CHECK).is_none() => {
                problems.warnings.push(manifest.locate(invalid!("without {CHECK}: \"true\" it gets no check")));
            }
            None => {}
        }
    }
    problems.errors.extend(errors.iter().map(|error| manifest.locate(invalid!("{}", printable(error)))));
    true
}
