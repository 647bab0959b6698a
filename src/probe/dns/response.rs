//! Tests a DNS response as it is against a check's assertions.

use hickory_resolver::proto::{op::Message, rr::Record};
use serde_json::Value;

use super::answers::Answer;
use crate::{
    model::{DnsSpec, Reason, ResponsePart, text::shorten},
    net::NetError,
};

/// The names of the response codes, by number.
const RCODES: [&str; 11] = [
    "NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED", "YXDOMAIN", "YXRRSET", "NXRRSET", "NOTAUTH",
    "NOTZONE",
];

pub fn verify(response: &Message, spec: &DnsSpec) -> Result<(), NetError> {
    for assertion in spec.assertions()? {
        let mut texts = select(response, assertion.subject);
        // Servers rotate their records, and the probe's detail should not change with that.
        texts.sort();
        let values = Vec::from_iter(texts.into_iter().map(Value::from));
        if let Err(found) = assertion.evaluate(&Vec::from_iter(&values)) {
            let detail = format!("expected {}, and found {}", shorten(&assertion.text, 120), shorten(&found, 120));
            return Err(NetError::new(Reason::Mismatch, detail));
        }
    }
    Ok(())
}

fn select(response: &Message, part: ResponsePart) -> Vec<String> {
    let lines = |records: &[Record]| records.iter().map(zone_file_line).collect();
    match part {
        ResponsePart::Rcode => {
            let code = u16::from(response.response_code);
            vec![RCODES.get(usize::from(code)).map_or_else(|| code.to_string(), |&name| name.into())]
        }
        ResponsePart::Answer => response.answers.iter().map(|record| Answer::of(&record.data).text).collect(),
        ResponsePart::AnswerRecord => lines(&response.answers),
        ResponsePart::AuthorityRecord => lines(&response.authorities),
        ResponsePart::AdditionalRecord => lines(&response.additionals),
    }
}

fn zone_file_line(record: &Record) -> String {
    let data = Answer::of(&record.data).printed;
    format!("{}\t{}\t{}\t{}\t{data}", record.name.to_ascii(), record.ttl, record.dns_class, record.record_type())
}
