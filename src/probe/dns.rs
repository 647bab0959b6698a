//! The DNS probe: the records of one type under exactly one name.

use std::{
    collections::BTreeSet,
    net::{IpAddr, SocketAddr},
};

use hickory_resolver::proto::rr::{RData, RecordType};

use super::attempt::{Attempt, Phase};
use crate::{
    model::{Address, Check, DnsRecord, Host, Reason},
    net::NetError,
};

pub async fn run(attempt: &Attempt, check: &Check, name: &Host, server: Option<Address>) -> Result<(), NetError> {
    let mut servers = Vec::new();
    if let Some(Address { host, port }) = server {
        servers.extend(attempt.resolve(&host).await?.into_iter().map(|ip| SocketAddr::new(ip, port)));
    }
    let (dns, record) = (attempt.dns.asking(servers), check.dns_record.unwrap_or_default());
    attempt.enter(Phase::Dns);
    let (found, server) = dns.records(name, record_type(record)).await?;
    attempt.note_address(server);
    let mut answers: Vec<String> = found.iter().map(spell).collect();
    // A name that has an address and no alias is its own canonical name.
    if answers.is_empty() && record == DnsRecord::Cname {
        let has = async |kind| dns.records(name, kind).await.is_ok_and(|(found, _)| !found.is_empty());
        if has(RecordType::A).await || has(RecordType::AAAA).await {
            answers.push(format!("{}.", name.to_string().trim_end_matches('.')));
        }
    }
    // Servers rotate their answers, and the detail should not change with that.
    answers.sort();
    judge(check, record, &answers)
}

fn judge(check: &Check, record: DnsRecord, answers: &[String]) -> Result<(), NetError> {
    let mismatch = |what: String| {
        NetError::new(Reason::Mismatch, format_args!("{what} (got {})", answers[..answers.len().min(3)].join(", ")))
    };
    let part = check.dns_expect.trim();
    if answers.is_empty() {
        return Err(NetError::new(Reason::Dns, format_args!("the name has no {record} record")));
    } else if answers.iter().all(|answer| !answer.to_lowercase().contains(&part.to_lowercase())) {
        return Err(mismatch(format!("no answer contains {part:?}")));
    }
    let normal = |answer: &String| match (record, answer.parse::<IpAddr>()) {
        (DnsRecord::Txt, _) => answer.clone(),
        (_, Ok(ip)) => ip.to_string(),
        _ => answer.trim().trim_end_matches('.').to_lowercase(),
    };
    let [wanted, found]: [BTreeSet<String>; 2] =
        [&check.options.dns_answers[..], answers].map(|set| set.iter().map(normal).collect());
    match (wanted.difference(&found).next(), found.difference(&wanted).next()) {
        (Some(missing), _) => Err(mismatch(format!("no answer is {missing:?}"))),
        (_, Some(extra)) if !wanted.is_empty() => Err(mismatch(format!("the answer {extra:?} is not expected"))),
        _ => Ok(()),
    }
}

fn record_type(record: DnsRecord) -> RecordType {
    match record {
        DnsRecord::A => RecordType::A,
        DnsRecord::Aaaa => RecordType::AAAA,
        DnsRecord::Cname => RecordType::CNAME,
        DnsRecord::Mx => RecordType::MX,
        DnsRecord::Txt => RecordType::TXT,
        DnsRecord::Ns => RecordType::NS,
        DnsRecord::Srv => RecordType::SRV,
        DnsRecord::Caa => RecordType::CAA,
    }
}

/// As `dig +short` does, but a text's strings are joined.
fn spell(data: &RData) -> String {
    match data {
        RData::TXT(text) => String::from_utf8_lossy(&text.txt_data.concat()).into_owned(),
        RData::CNAME(name) => name.to_ascii(),
        RData::NS(name) => name.to_ascii(),
        RData::MX(mail) => format!("{} {}", mail.preference, mail.exchange.to_ascii()),
        RData::SRV(it) => format!("{} {} {} {}", it.priority, it.weight, it.port, it.target.to_ascii()),
        RData::CAA(rule) => format!("{} {} \"{}\"", rule.flags(), rule.tag, String::from_utf8_lossy(&rule.value)),
        other => other.to_string(),
    }
}
