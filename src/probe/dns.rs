//! The DNS probe: queries the records of one type for exactly one name, and verifies the answers.

use std::{
    collections::BTreeSet,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use hickory_resolver::proto::rr::{RData, RecordType};

use super::{
    Probe,
    attempt::{Attempt, Phase},
};
use crate::{
    model::{Address, DnsRecord, DnsSpec, Reason},
    net::{Dns, NetError},
};

/// How long one address of a named server has to answer before the next is queried as well.
const HEAD_START: Duration = Duration::from_millis(300);
/// The maximum number of queries for following a chain of aliases.
const MAX_QUERIES: usize = 8;
const MAX_QUOTED_ANSWERS: usize = 3;

/// `has_resolvers` says that the check or the cluster has resolvers, which take precedence over the spec's server.
pub async fn run(attempt: &Attempt, probe: &Probe, spec: &DnsSpec, has_resolvers: bool) -> Result<(), NetError> {
    let name = probe.check.target_name()?.to_string();
    attempt.enter(Phase::Dns);
    let answers = match spec.server() {
        Ok(Some(server)) if !has_resolvers => look_up_at(attempt, &server, spec, &name).await?,
        _ => look_up(attempt, &attempt.dns, spec, &name).await?,
    };
    verify_answers(spec, &answers)
}

/// Like [`look_up`], at the first address of `server` that answers.
async fn look_up_at(attempt: &Attempt, server: &Address, spec: &DnsSpec, name: &str) -> Result<Vec<String>, NetError> {
    let query = async |ip| {
        let dns = attempt.dns.with_servers(vec![SocketAddr::new(ip, server.port)]);
        match look_up(attempt, &dns, spec, name).await {
            Err(error) if !error.is_unknown_name => Err(error),
            // As with a list of resolvers, "no such name" is a final answer, and no other address is tried.
            answer => Ok(answer),
        }
    };
    let addresses = attempt.resolve(&server.host).await?;
    addresses.first_success(HEAD_START, query, |progress| attempt.record_progress(progress)).await?
}

/// The answers as text, after following aliases.
///
/// They are sorted, because servers rotate them and the probe's detail should not change with that.
async fn look_up(attempt: &Attempt, dns: &Dns, spec: &DnsSpec, name: &str) -> Result<Vec<String>, NetError> {
    let record = spec.record.unwrap_or_default();
    let mut response = dns.query(name, record_type(record)).await?;
    attempt.record_address(response.server);
    for _ in 1..MAX_QUERIES {
        let Some(alias) = response.unresolved_alias.take() else { break };
        // For a server that does not recurse, an alias into another zone is the whole answer. If the check expects
        // more, the alias is queried anyway, because the server may have that zone too.
        let alias_only = vec![alias.clone()];
        if !response.is_recursive && verify_answers(spec, &alias_only).is_ok() {
            return Ok(alias_only);
        }
        response = match dns.query(&alias, record_type(record)).await {
            Err(error) if !response.is_recursive && !error.is_local() => return Ok(alias_only),
            result => result?,
        };
    }
    let mut answers: Vec<String> = response.records.iter().map(format_record).collect();
    // A name that has an address and no alias is its own canonical name.
    if answers.is_empty() && record == DnsRecord::Cname {
        let has = async |kind| dns.query(name, kind).await.is_ok_and(|response| !response.records.is_empty());
        if has(RecordType::A).await || has(RecordType::AAAA).await {
            answers.push(format!("{}.", name.trim_end_matches('.')));
        }
    }
    answers.sort();
    Ok(answers)
}

fn verify_answers(spec: &DnsSpec, answers: &[String]) -> Result<(), NetError> {
    let record = spec.record.unwrap_or_default();
    if answers.is_empty() {
        return Err(NetError::new(Reason::Dns, format_args!("the name has no {record} record")));
    }
    let mismatch = |problem: String| {
        let quoted = answers[..answers.len().min(MAX_QUOTED_ANSWERS)].join(", ");
        Err(NetError::new(Reason::Mismatch, format_args!("{problem} (got {quoted})")))
    };
    let text = spec.expect.trim();
    if !answers.iter().any(|answer| answer.to_lowercase().contains(&text.to_lowercase())) {
        return mismatch(format!("no answer contains {text:?}"));
    }
    if spec.answers.is_empty() {
        return Ok(());
    }
    let expected: BTreeSet<String> = spec.answers.iter().map(|answer| normalize(record, answer)).collect();
    let found: BTreeSet<String> = answers.iter().map(|answer| normalize(record, answer)).collect();
    if let Some(missing) = expected.difference(&found).next() {
        return mismatch(format!("no answer is {missing:?}"));
    }
    if let Some(extra) = found.difference(&expected).next() {
        return mismatch(format!("the answer {extra:?} is not expected"));
    }
    Ok(())
}

/// The form in which answers are compared: text exactly, addresses by value, and names without case or a final dot.
fn normalize(record: DnsRecord, answer: &str) -> String {
    if record == DnsRecord::Txt {
        return answer.to_owned();
    }
    match answer.parse::<IpAddr>() {
        Ok(ip) => ip.to_string(),
        Err(_) => answer.trim().trim_end_matches('.').to_lowercase(),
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

/// A record as `dig +short` prints it, except that the strings of a TXT record are joined.
fn format_record(data: &RData) -> String {
    match data {
        RData::TXT(text) => String::from_utf8_lossy(&text.txt_data.concat()).into_owned(),
        RData::CNAME(name) => name.to_ascii(),
        RData::NS(name) => name.to_ascii(),
        RData::MX(mail) => format!("{} {}", mail.preference, mail.exchange.to_ascii()),
        RData::SRV(srv) => format!("{} {} {} {}", srv.priority, srv.weight, srv.port, srv.target.to_ascii()),
        RData::CAA(rule) => format!("{} {} \"{}\"", rule.flags(), rule.tag, String::from_utf8_lossy(&rule.value)),
        other => other.to_string(),
    }
}
