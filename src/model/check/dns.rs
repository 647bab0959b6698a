//! The options of a DNS check.

use super::{Check, CheckType, TargetForm};
use crate::model::{
    Address, Invalid,
    Shape::{Choice, Phrases, Text},
    choice, invalid_field, record,
};

const DNS_PORT: u16 = 53;

choice! {
    /// The types of DNS record that a check can look up.
    pub enum DnsRecord as "record type" {
        A = "a", Aaaa = "aaaa", Cname = "cname", Mx = "mx", Txt = "txt", Ns = "ns", Srv = "srv", Caa = "caa",
        Ptr = "ptr", Soa = "soa",
    }
}

record! {
    /// A DNS check: a query for one type of record, and what the answers must be.
    pub struct DnsSpec {
        /// The record type [default: a]
        record as "dns_record": Option<DnsRecord>
            // Zone files and dig write record types in capitals.
            => Choice(DnsRecord::WORDS).at("record", "dns.record").common().allow_uppercase().in_notifications()
                .with_level_2_values(|word| ["ptr", "soa"].contains(&word));
        /// The DNS server to query, unless the check or the cluster has resolvers
        resolver as "dns_resolver": String => Text(260).at("resolver", "dns.resolver").destination().in_notifications();
        /// Text that one answer must contain, ignoring case
        expect as "dns_expect": String => Text(4096).at("expect", "dns.expect").common().in_notifications();
        /// The exact set of answers to expect
        answers as "dns_answers": Vec<String> => Phrases(64).at("answer", "dns.answers");
    }
}

impl DnsSpec {
    /// The server to query. Unlike `resolvers`, it may be a name, such as that of a zone's authoritative server.
    pub fn server(&self) -> Result<Option<Address>, Invalid> {
        let text = self.resolver.trim();
        if text.is_empty() {
            return Ok(None);
        }
        let server = Address::parse_with_port(text, DNS_PORT);
        server.map(Some).map_err(|error| invalid_field!("{dns_resolver} {error}", dns_resolver))
    }
}

impl CheckType for DnsSpec {
    fn target_form(&self) -> Option<TargetForm> {
        Some(TargetForm::DnsName)
    }

    fn validate(&self, _: &Check) -> Result<(), Invalid> {
        self.server().map(drop)
    }

    fn contacts_target(&self) -> bool {
        false
    }
}
