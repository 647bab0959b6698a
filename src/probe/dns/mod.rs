//! The DNS probe: queries the records of one type for exactly one name, and verifies the answers.

mod answers;
mod response;

use std::{net::SocketAddr, time::Duration};

use hickory_resolver::proto::rr::RecordType;

use self::answers::Answers;
use super::{
    Probe,
    attempt::{Attempt, Phase},
};
use crate::{
    model::{Address, DnsRecord, DnsSpec},
    net::{Dns, NetError, Question},
};

/// How long one address of a named server has to answer before the next is queried as well.
const HEAD_START: Duration = Duration::from_millis(300);
/// The maximum number of queries for following a chain of aliases.
const MAX_QUERIES: usize = 8;

/// `has_resolvers` says that the check or the cluster has resolvers, which take precedence over the spec's server
/// unless that is under test.
pub async fn run(attempt: &Attempt, probe: &Probe, spec: &DnsSpec, has_resolvers: bool) -> Result<(), NetError> {
    let name = probe.check.target_name()?.to_string();
    attempt.enter(Phase::Dns);
    match spec.server() {
        Ok(Some(server)) if !has_resolvers || spec.options.tests_resolver => {
            ask_at(attempt, &server, spec, &name).await?
        }
        _ => ask(attempt, &attempt.dns, spec, &name).await?,
    }
}

/// Whether a server's answer is the expected one. Getting no answer is a separate error.
type Verification = Result<(), NetError>;

/// Like [`ask`], at the first address of `server` that answers.
async fn ask_at(attempt: &Attempt, server: &Address, spec: &DnsSpec, name: &str) -> Result<Verification, NetError> {
    let query =
        async |ip| ask(attempt, &attempt.dns.with_servers(vec![SocketAddr::new(ip, server.port)]), spec, name).await;
    let addresses = attempt.resolve(&server.host).await?;
    addresses.first_success(HEAD_START, query, |progress| attempt.record_progress(progress)).await
}

async fn ask(attempt: &Attempt, dns: &Dns, spec: &DnsSpec, name: &str) -> Result<Verification, NetError> {
    if !spec.options.expect_response.is_empty() {
        let (message, server) =
            dns.exchange(question(spec, name, record_type(spec.record.unwrap_or_default()))).await?;
        attempt.record_address(server);
        return Ok(response::verify(&message, spec));
    }
    match look_up(attempt, dns, spec, name).await {
        Err(error) if !error.is_unknown_name => Err(error),
        // As with a list of resolvers, "no such name" is a final answer, and no other address is tried.
        answers => Ok(answers.and_then(|answers| answers.verify(spec))),
    }
}

fn question<'a>(spec: &DnsSpec, name: &'a str, kind: RecordType) -> Question<'a> {
    Question { name, kind, uses_tcp: spec.options.uses_tcp }
}

/// The answers, after following aliases.
async fn look_up(attempt: &Attempt, dns: &Dns, spec: &DnsSpec, name: &str) -> Result<Answers, NetError> {
    let record = spec.record.unwrap_or_default();
    let mut response = dns.query(question(spec, name, record_type(record))).await?;
    attempt.record_address(response.server);
    let mut aliases = response.aliases.clone();
    for _ in 1..MAX_QUERIES {
        let Some(alias) = response.unresolved_alias.take() else { break };
        // For a server that does not recurse, an alias into another zone is the whole answer. If the check expects
        // more, the alias is queried anyway, because the server may have that zone too.
        let alias_only = Answers::of_name(&alias, aliases.clone());
        if !response.is_recursive && alias_only.verify(spec).is_ok() {
            return Ok(alias_only);
        }
        response = match dns.query(question(spec, &alias, record_type(record))).await {
            Err(error) if !response.is_recursive && !error.is_local() => return Ok(alias_only),
            result => result?,
        };
        aliases.extend_from_slice(&response.aliases);
    }
    // A name that has an address and no alias is its own canonical name.
    if response.records.is_empty() && record == DnsRecord::Cname {
        let has =
            async |kind| dns.query(question(spec, name, kind)).await.is_ok_and(|response| !response.records.is_empty());
        if has(RecordType::A).await || has(RecordType::AAAA).await {
            return Ok(Answers::of_name(&format!("{}.", name.trim_end_matches('.')), Vec::new()));
        }
    }
    Ok(Answers::new(&response.records, aliases))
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
        DnsRecord::Ptr => RecordType::PTR,
        DnsRecord::Soa => RecordType::SOA,
    }
}
