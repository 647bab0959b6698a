//! The options of a DNS check.

use super::{Check, CheckType, TargetForm, assertion::Assertion};
use crate::model::{
    Address, DNS_PORT, FeatureLevel, Invalid, LazyBox,
    Shape::{Choice, Phrases, Switch, Text},
    choice, invalid_field, record,
};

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
        ..options: LazyBox<DnsOptions>;
    }
}

record! {
    /// The options of a DNS check that test a server, and not only a name.
    pub struct DnsOptions {
        /// Query the resolver even if the check or the cluster has resolvers, because it is the server under test
        tests_resolver as "dns_test_resolver": bool
            => Switch.at("test-resolver", "dns.testResolver").destination().since(FeatureLevel::V2);
        /// Query over TCP
        uses_tcp as "dns_tcp": bool => Switch.at("tcp", "dns.tcp").since(FeatureLevel::V2);
        /// Assertions that alone decide, such as `rcode == NXDOMAIN`, `len(answer) == 0` or `any(answer) == 192.0.2.1`
        expect_response as "dns_expect_response": Vec<String>
            => Phrases(16).at("expect-response", "dns.expectResponse").since(FeatureLevel::V2);
    }
}

choice! {
    /// What an assertion about a DNS response tests.
    pub enum ResponsePart as "part of a response" {
        /// The response code, such as NOERROR.
        Rcode = "rcode",
        /// The data of each record in the answer section.
        Answer = "answer",
        /// Each record of a section, as a line of a zone file with tabs between its five fields.
        AnswerRecord = "answer-record",
        AuthorityRecord = "authority-record",
        AdditionalRecord = "additional-record",
    }
}

impl DnsSpec {
    pub fn assertions(&self) -> Result<Vec<Assertion<ResponsePart>>, Invalid> {
        let parsed = self.options.expect_response.iter().map(|text| Assertion::parse(text, str::parse));
        parsed
            .collect::<Result<_, _>>()
            .map_err(|error| invalid_field!("{dns_expect_response} {error}", dns_expect_response))
    }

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
        if self.server()?.is_none() && self.options.tests_resolver {
            return Err(invalid_field!("{dns_test_resolver} needs {dns_resolver}", dns_test_resolver, dns_resolver));
        }
        let expects_answers = !self.expect.is_empty() || !self.answers.is_empty();
        if !self.assertions()?.is_empty() && expects_answers {
            return Err(invalid_field!(
                "{dns_expect_response} replaces {dns_expect} and {dns_answers}",
                dns_expect_response,
                dns_expect,
                dns_answers
            ));
        }
        Ok(())
    }

    fn contacts_target(&self) -> bool {
        false
    }
}
