//! The manifests of `kubectl`, on a host without Kubernetes: read into items, written from them, and made from other
//! monitors' files. Pure.

pub mod crd;
mod export;
mod import;
mod plan;
mod read;
mod schema;
pub mod spec;
#[cfg(test)]
mod tests;

pub use self::{
    export::export,
    import::{blackbox::from_blackbox, conversion::Conversion, gatus::from_gatus},
    plan::plan,
    read::{Manifest, read},
};

const API_VERSION: &str = "quptime.io/v1alpha1";
/// The annotation for a name that Kubernetes would not take.
const NAME_ANNOTATION: &str = "quptime.io/name";
/// Its resources have plain names, and its alerts serve every check.
const DEFAULT_NAMESPACE: &str = "default";
