//! The options of a domain check.

use url::Url;

use super::{Check, CheckType, TargetForm, parse_url};
use crate::model::{
    Invalid,
    Shape::{Number, Text},
    invalid, invalid_field, record,
};

const DEFAULT_WARN_DAYS: u16 = 14;

record! {
    /// A domain check: when the registration of a domain expires, according to its registry's RDAP server.
    pub struct DomainSpec {
        /// The check is down when the registration expires within this many days [default: 14]
        warn_days as "domain_warn_days": u16 = DEFAULT_WARN_DAYS
            => Number(1, 3650).at("warn-days", "domain.warnDays").common().in_notifications();
        /// The check is degraded when the registration expires within this many days
        degraded_days as "domain_degraded_days": u16 => Number(1, 3650).at("degraded-days", "domain.degradedDays");
        /// The base URL of the RDAP server to query, instead of the one in IANA's list
        rdap_server as "domain_rdap_server": String => Text(2048).at("rdap-server", "domain.rdapServer").destination();
    }
}

impl DomainSpec {
    /// The RDAP server that the check names, if it names one.
    pub fn server(&self) -> Result<Option<Url>, Invalid> {
        let text = self.rdap_server.trim();
        if text.is_empty() {
            return Ok(None);
        }
        let error =
            |problem: &dyn std::fmt::Display| invalid_field!("{domain_rdap_server} {problem}", domain_rdap_server);
        let url = parse_url(text).map_err(|problem| error(&problem))?;
        if !url.username().is_empty() || url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
            return Err(error(&"must have no credentials, query or fragment"));
        }
        if url.path_segments().is_some_and(|mut segments| segments.any(|segment| segment == "domain")) {
            return Err(error(&"must be the server's base URL; qu adds /domain/NAME"));
        }
        Ok(Some(url))
    }
}

impl Check {
    /// The domain that a registry has registered for the target: `example.co.uk` for `www.example.co.uk`.
    pub fn registered_domain(&self) -> Result<String, Invalid> {
        let name = self.target_name()?.to_string();
        let name = name.trim_end_matches('.');
        let parents = || std::iter::successors(Some(name), |name| Some(name.split_once('.')?.1));
        // The list also has suffixes such as github.io, under which no registry knows the names.
        let mut suffixes = parents().filter_map(|parent| psl::suffix(parent.as_bytes()));
        let suffix = suffixes.find(|suffix| suffix.typ() != Some(psl::Type::Private));
        let suffix_length = suffix.map_or(name.len(), |suffix| suffix.as_bytes().len());
        let domain = parents().take_while(|parent| parent.len() > suffix_length).last();
        domain.map(String::from).ok_or_else(|| {
            invalid!("domain target {name:?} is not a domain that can be registered, such as example.com")
                .about("target")
        })
    }
}

impl CheckType for DomainSpec {
    fn target_form(&self) -> Option<TargetForm> {
        Some(TargetForm::DnsName)
    }

    fn validate(&self, check: &Check) -> Result<(), Invalid> {
        check.registered_domain()?;
        self.server()?;
        let warn_days = self.warn_days;
        if warn_days == 0 {
            return Err(invalid_field!("{domain_warn_days} must be from 1 to 3650", domain_warn_days));
        }
        if (1..=warn_days).contains(&self.degraded_days) {
            return Err(invalid_field!(
                "{domain_degraded_days} must be more than {domain_warn_days}, which is {warn_days}",
                domain_degraded_days,
                domain_warn_days
            ));
        }
        if check.canary {
            return Err(invalid_field!("a domain check cannot be a {canary}: it connects only once a day", canary));
        }
        if !check.options.degraded_latency.0.is_zero() {
            return Err(invalid_field!(
                "{degraded_latency} does not apply to a domain check: it would time the registry",
                degraded_latency
            ));
        }
        Ok(())
    }

    fn contacts_target(&self) -> bool {
        false
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::model::{CheckKind, FieldPath, Item};

    fn check(target: &str) -> Check {
        Check::new("id".into(), "name".into(), CheckKind::Domain, target.into())
    }

    #[test]
    fn the_registered_domain_is_one_label_more_than_the_registrys_suffix() {
        for (target, domain) in [
            ("example.com", "example.com"),
            ("WWW.Shop.Example.co.uk.", "example.co.uk"),
            ("_dmarc.example.com.br", "example.com.br"),
            ("docs.team.github.io", "github.io"),
            ("a.b.compute.amazonaws.com", "amazonaws.com"),
            ("www.münchen.de", "xn--mnchen-3ya.de"),
            ("www.shop.公司.cn", "shop.xn--55qx5d.cn"),
            ("www.shop.test", "shop.test"),
        ] {
            assert_eq!(check(target).registered_domain().as_deref(), Ok(domain));
        }
    }

    #[test]
    fn bad_input_is_refused_with_its_field() {
        let refused = |check: Check| check.validate().unwrap_err().fields()[0].clone();
        for target in ["com", "co.uk", "localhost", "192.0.2.1", "https://example.com/", "example.com:443"] {
            assert_eq!(refused(check(target)), FieldPath::from("target"), "{target}");
        }
        let options: [(&'static str, Value); 8] = [
            ("domain_rdap_server", json!("rdap.test")),
            ("domain_rdap_server", json!("https://me:hunter2@rdap.test/")),
            ("domain_rdap_server", json!("https://rdap.test/v1/domain/example.com")),
            ("domain_warn_days", json!(0)),
            ("domain_degraded_days", json!(14)),
            ("canary", json!(true)),
            ("degraded_latency", json!("1s")),
            ("each_address", json!(true)),
        ];
        for (key, value) in options {
            assert_eq!(refused(check("example.com").with(key, value)), FieldPath::from(key));
        }
    }
}
