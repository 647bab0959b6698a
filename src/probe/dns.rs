//! The DNS probe: a query to a server, for the records of one type under exactly one name.

use std::{
    collections::BTreeSet,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use hickory_resolver::proto::rr::{RData, RecordType};

use super::attempt::{Attempt, Phase};
use crate::{
    model::{Address, Check, DnsRecord, Host, Reason},
    net::{Dns, NetError},
};

/// How long one address of a named server has before the next is asked as well.
const HEAD_START: Duration = Duration::from_millis(300);
const MAX_QUERIES: usize = 8;

pub async fn run(attempt: &Attempt, check: &Check, name: &Host, server: Option<Address>) -> Result<(), NetError> {
    let record = check.dns_record.unwrap_or_default();
    let name = name.to_string();
    attempt.enter(Phase::Dns);
    let Some(Address { host, port }) = server else {
        return verify_answers(check, record, &answers(attempt, &attempt.dns, check, &name).await?);
    };
    let ask = async |ip| {
        let dns = attempt.dns.with_servers(vec![SocketAddr::new(ip, port)]);
        match answers(attempt, &dns, check, &name).await {
            // As with a list of resolvers, a server that denies the name is believed.
            Err(failure) if !failure.is_unknown_name() => Err(failure),
            answered => Ok(answered),
        }
    };
    let addresses = attempt.resolve(&host).await?;
    let answers = addresses.first_success(HEAD_START, ask, |failure| attempt.record_stall(failure)).await??;
    verify_answers(check, record, &answers)
}

/// Sorted, since servers rotate their answers, and the detail should not change with that.
async fn answers(attempt: &Attempt, dns: &Dns, check: &Check, name: &str) -> Result<Vec<String>, NetError> {
    let record = check.dns_record.unwrap_or_default();
    let mut reply = dns.query(name, record_type(record)).await?;
    attempt.record_address(reply.server);
    for _ in 1..MAX_QUERIES {
        let Some(alias) = reply.unresolved_alias.take() else { break };
        // For a server that does not recurse, an alias into another zone is the whole answer. If more is expected,
        // the server may have that zone too.
        let as_answer = vec![alias.clone()];
        if !reply.is_recursive && verify_answers(check, record, &as_answer).is_ok() {
            return Ok(as_answer);
        }
        reply = match dns.query(&alias, record_type(record)).await {
            Err(failure) if !reply.is_recursive && !failure.is_local() => return Ok(as_answer),
            followed => followed?,
        };
    }
    let mut answers: Vec<String> = reply.records.iter().map(format_record).collect();
    // A name that has an address and no alias is its own canonical name.
    if answers.is_empty() && record == DnsRecord::Cname {
        let has = async |kind| dns.query(name, kind).await.is_ok_and(|reply| !reply.records.is_empty());
        if has(RecordType::A).await || has(RecordType::AAAA).await {
            answers.push(format!("{}.", name.trim_end_matches('.')));
        }
    }
    answers.sort();
    Ok(answers)
}

fn verify_answers(check: &Check, record: DnsRecord, answers: &[String]) -> Result<(), NetError> {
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
fn format_record(data: &RData) -> String {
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
