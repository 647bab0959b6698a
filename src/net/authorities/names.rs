//! Whether a server's certificate is for the name that was asked for.

use rustls::pki_types::{CertificateDer, ServerName};
use webpki::EndEntityCert;
use x509_parser::{extensions::GeneralName, parse_x509_certificate};

use crate::{
    model::{Reason, text::comma_list},
    net::NetError,
};

/// Fails unless the certificate is valid for `name`. The error lists up to three names that it is valid for.
///
/// The common name counts only if the certificate has no alternative name, and `why_not_common_name` returns `None`.
pub(super) fn verify_name(
    leaf: &CertificateDer<'_>,
    name: &ServerName<'_>,
    why_not_common_name: impl FnOnce() -> Option<&'static str>,
) -> Result<(), NetError> {
    let result = EndEntityCert::try_from(leaf).and_then(|leaf| leaf.verify_is_valid_for_subject_name(name));
    let presented = match result {
        Ok(()) => return Ok(()),
        Err(webpki::Error::CertNotValidForName(context)) => context.presented,
        Err(_) => Vec::new(),
    };
    let names = match sole_common_name(leaf) {
        Some(common_name) if matches(&common_name, name) => {
            let Some(why_not) = why_not_common_name() else { return Ok(()) };
            let detail = format!("tls: the certificate has {} only as its common name, {why_not}", name.to_str());
            return Err(NetError::new(Reason::CertName, detail));
        }
        Some(common_name) => common_name,
        // webpki spells each like `DnsName("a.test")`.
        None => comma_list(
            presented.iter().take(3).filter_map(|name| Some(name.split_once('(')?.1.trim_matches(['"', ')']))),
        ),
    };
    let instead = if names.is_empty() { String::new() } else { format!(", but for {names}") };
    Err(NetError::new(Reason::CertName, format_args!("tls: the certificate is not for {}{instead}", name.to_str())))
}

/// The last common name of a certificate that has no host name or address among its alternative names.
fn sole_common_name(leaf: &CertificateDer<'_>) -> Option<String> {
    let (_, certificate) = parse_x509_certificate(leaf).ok()?;
    let is_host = |name: &GeneralName<'_>| matches!(name, GeneralName::DNSName(_) | GeneralName::IPAddress(_));
    let alternatives = certificate.subject_alternative_name().ok()?;
    if alternatives.is_some_and(|names| names.value.general_names.iter().any(is_host)) {
        return None;
    }
    Some(certificate.subject.iter_common_name().last()?.as_str().ok()?.to_owned())
}

/// A wildcard stands for one whole label, and needs at least two more after it.
fn matches(common_name: &str, name: &ServerName<'_>) -> bool {
    let common_name = common_name.strip_suffix('.').unwrap_or(common_name);
    match (name, common_name.strip_prefix("*.")) {
        (ServerName::DnsName(name), Some(parent)) => {
            let own_parent = name.as_ref().split_once('.').map(|(_, parent)| parent);
            parent.contains('.') && own_parent.is_some_and(|own| own.eq_ignore_ascii_case(parent))
        }
        (ServerName::DnsName(name), None) => name.as_ref().eq_ignore_ascii_case(common_name),
        _ => ServerName::try_from(common_name).is_ok_and(|address| address == *name),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_common_name_matches_as_an_alternative_name_would() {
        for (common_name, name, expected) in [
            ("NAS.lan.", "nas.lan", true),
            ("*.shop.test", "www.shop.test", true),
            ("*.shop.test", "shop.test", false),
            ("*.shop.test", "a.b.shop.test", false),
            ("*.test", "shop.test", false),
            ("w*.shop.test", "www.shop.test", false),
            ("shop.test\0.evil.test", "shop.test", false),
            ("192.0.2.1", "192.0.2.1", true),
            ("2001:DB8:0::1", "2001:db8::1", true),
            ("*.0.2.1", "192.0.2.1", false),
        ] {
            assert_eq!(matches(common_name, &name.try_into().unwrap()), expected, "{common_name} for {name}");
        }
    }
}
