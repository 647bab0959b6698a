//! Reads the files that a configuration refers to, such as certificates and passwords.

use serde_json::Value;

use super::source::SourceSettings;
use crate::model::Invalid;

/// Where Debian, Red Hat and Alpine keep the certificates of the public CAs.
const SYSTEM_BUNDLES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

/// A file that was found for a path in a configuration.
pub struct ReferencedFile {
    /// Where it was found.
    pub path: String,
    pub text: String,
}

/// Finds and reads the file that a path in a configuration stands for. That path is often one in a container.
pub type FileFinder<'a> = &'a dyn Fn(&str) -> Result<ReferencedFile, Invalid>;

/// Takes the setting at the dotted `path`, and returns the text of the file that it names.
pub fn take_file(settings: &mut SourceSettings, path: &str, find_file: FileFinder<'_>) -> Option<String> {
    match find_file(&settings.take_nonempty(path)?) {
        Ok(file) if file.text.trim().is_empty() => {
            settings.problem(format!("{path}: {} is empty", file.path));
            None
        }
        Ok(file) => {
            settings.note(format!("{path} is copied from {}, so import again when that changes", file.path));
            Some(file.text)
        }
        Err(error) => {
            settings.problem(format!("{path}: {error}"));
            None
        }
    }
}

/// Replaces each setting `NAME_file` below `section` with `NAME`, which Prometheus's programs take instead.
pub fn inline_files(settings: &mut SourceSettings, section: &str, find_file: FileFinder<'_>) {
    let Value::Object(entries) = settings.peek(section) else { return };
    // The keys of these are the user's own.
    let is_setting = |key: &&String| !["headers", "metadata", "endpoint_params"].contains(&key.as_str());
    for key in Vec::from_iter(entries.keys().filter(is_setting).cloned()) {
        let path = format!("{section}.{key}");
        let Some(name) = key.strip_suffix("_file") else {
            inline_files(settings, &path, find_file);
            continue;
        };
        if name == "ca" && SYSTEM_BUNDLES.iter().any(|bundle| settings.peek(&path) == bundle) {
            settings.discard(&[&path]);
            settings.note(format!("{path} is the system's bundle, so each node trusts its own"));
        } else if let Some(text) = take_file(settings, &path, find_file) {
            let text = if name == "body" { &text } else { text.trim() };
            settings.put(section, name, text.into());
        }
    }
}
