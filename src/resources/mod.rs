//! Checks, alerts, silences and pages as Kubernetes resources: the CRDs, and conversions between manifests and items.
//!
//! The operator uses this module for the resources that it watches. `qu apply`, `qu export` and `qu import` use it for
//! the same manifests in files, with no Kubernetes at all. Nothing here does I/O.

pub mod annotations;
mod api_spec;
pub mod crd;
mod definitions;
mod export;
mod import;
mod lint;
mod manifest;
mod plan;
mod read;
mod schema;
pub mod spec;
#[cfg(test)]
mod tests;

#[cfg(test)]
pub use self::export::export;
pub use self::{
    api_spec::{ApiSpec, from_spec, spec_schema, to_manifest, to_spec},
    definitions::definitions,
    export::export_each,
    import::{Conversion, InputFile, ReferencedFile, from_blackbox, from_gatus, kuma},
    lint::{Problems, lint},
    manifest::{Manifest, PackedManifest},
    plan::plan,
    read::{read, read_probed_checks},
};

/// The label, with the value `"true"`, that allows the operator to read a Secret.
///
/// Without this opt-in, anyone who may create an alert could send any Secret of the namespace to a server of their own.
pub const SECRET_LABEL: &str = "quptime.io/secret";

const API_VERSION: &str = "quptime.io/v1alpha1";
/// The namespace of a manifest that names none. Its items have no namespace prefix, and its alerts serve every check.
const DEFAULT_NAMESPACE: &str = "default";
