//! Combines the results of a name's addresses into one: degraded if some fail, and down if all do.

use std::{cmp::Reverse, net::IpAddr};

use crate::model::{
    AddressResult, Health, Outcome, ProbeDetails, ProbeResult,
    text::{and_list, shorten},
};

/// How many addresses with the same failure the detail names. The diagnostics have them all.
const MAX_NAMED_ADDRESSES: usize = 4;
const MAX_CAUSE_LENGTH: usize = 120;

/// What was found about the addresses of a name.
pub struct AddressResults {
    /// The details of resolving the name.
    pub lookup: ProbeDetails,
    /// Sorted by address.
    pub probed: Vec<(IpAddr, ProbeResult)>,
    /// The addresses that count neither for nor against the target.
    pub untested: Vec<AddressResult>,
    /// How many more addresses the name has than a probe tests.
    pub left_out: usize,
}

impl AddressResults {
    pub fn into_result(self) -> ProbeResult {
        let outcome = self.outcome();
        let mut details = self.details();
        let diagnostics = details.diagnostics.get_or_insert_default();
        diagnostics.addresses = self.probed.iter().map(address_result).chain(self.untested).collect();
        diagnostics.addresses_left_out = self.left_out as u32;
        ProbeResult { outcome, details: details.sanitized() }
    }

    fn with_health(&self, health: Health) -> Vec<&(IpAddr, ProbeResult)> {
        self.probed.iter().filter(|(_, result)| result.outcome.health() == health).collect()
    }

    fn outcome(&self) -> Outcome {
        if let [(_, only)] = &self.probed[..] {
            return only.outcome.clone();
        }
        // A node that lacks a resource for one address cannot tell degraded from up or down.
        if let Some((_, abstention)) = self.with_health(Health::Unknown).first() {
            return abstention.outcome.clone();
        }
        let total = self.probed.len();
        let failing = self.with_health(Health::Down);
        let degraded = self.with_health(Health::Degraded);
        if total == 0 {
            Outcome::abstain("no address gave a result in time")
        } else if failing.len() == total {
            Outcome::fail(describe(&failing, total, ["fails", "fail"]))
        } else if !failing.is_empty() {
            Outcome::degraded(describe(&failing, total, ["fails", "fail"]))
        } else if !degraded.is_empty() {
            Outcome::degraded(describe(&degraded, total, ["is degraded", "are degraded"]))
        } else {
            Outcome::Pass
        }
    }

    /// The reason and the address of the first of the worst results, with the timings of the slowest that responded.
    ///
    /// The address is the one whose budget pays for extra probes, so it must not change from one probe to the next.
    fn details(&self) -> ProbeDetails {
        let rank = |result: &ProbeResult| (result.outcome.health() == Health::Unknown, result.outcome.health());
        let Some((address, worst)) = self.probed.iter().min_by_key(|(_, result)| Reverse(rank(result))) else {
            return self.lookup.clone();
        };
        let results = || self.probed.iter().map(|(_, result)| result);
        let responding = results().filter(|result| matches!(result.outcome, Outcome::Pass | Outcome::Degraded(_)));
        let slowest = &responding.max_by_key(|result| result.details.total_us).unwrap_or(worst).details;
        let with_body = results().find(|result| !result.details.error_body().is_empty());
        ProbeDetails {
            address: Some(*address),
            dns_us: slowest.dns_us.saturating_add(self.lookup.dns_us),
            connect_us: slowest.connect_us,
            tls_us: slowest.tls_us,
            first_byte_us: slowest.first_byte_us,
            total_us: slowest.total_us.saturating_add(self.lookup.dns_us),
            cert_expires: results().filter_map(|result| result.details.cert_expires).min(),
            diagnostics: with_body.unwrap_or(worst).details.diagnostics.clone(),
            ..worst.details.clone()
        }
    }
}

fn address_result((address, result): &(IpAddr, ProbeResult)) -> AddressResult {
    AddressResult {
        address: *address,
        state: result.outcome.health(),
        reason: result.details.reason,
        detail: result.outcome.detail().into(),
        total_us: result.details.total_us,
    }
}

/// As in `2 of 4 addresses fail: 10.0.0.3 and 10.0.0.4: status 500`. `verb` has the singular and the plural.
fn describe(affected: &[&(IpAddr, ProbeResult)], total: usize, verb: [&str; 2]) -> String {
    let mut by_cause: Vec<(&str, Vec<IpAddr>)> = Vec::new();
    for (address, result) in affected {
        let cause = without_address(result.outcome.detail(), *address);
        match by_cause.iter_mut().find(|(known, _)| *known == cause) {
            Some((_, addresses)) => addresses.push(*address),
            None => by_cause.push((cause, vec![*address])),
        }
    }
    let count = affected.len();
    let subject = if count == total { format!("all {total}") } else { format!("{count} of {total}") };
    let causes = match &by_cause[..] {
        [(cause, _)] if count == total => vec![cause.to_string()],
        several => several
            .iter()
            .map(|(cause, addresses)| format!("{}: {}", name_addresses(addresses), shorten(cause, MAX_CAUSE_LENGTH)))
            .collect(),
    };
    format!("{subject} addresses {}: {}", verb[usize::from(count > 1)], causes.join("; "))
}

/// A detail without a start such as `connect to 10.0.0.3:80: `, so that equal failures of two addresses read the same.
fn without_address(detail: &str, address: IpAddr) -> &str {
    match detail.split_once(": ") {
        Some((action, cause)) if action.contains(&address.to_string()) => cause,
        _ => detail,
    }
}

fn name_addresses(addresses: &[IpAddr]) -> String {
    let mut names: Vec<String> = addresses.iter().take(MAX_NAMED_ADDRESSES).map(IpAddr::to_string).collect();
    if addresses.len() > MAX_NAMED_ADDRESSES {
        names.push(format!("{} more", addresses.len() - MAX_NAMED_ADDRESSES));
    }
    and_list(&names)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The outcome of addresses from `10.0.0.1` on: `+` passes, `5` answers 500, `r` refuses, `~` is slow, `?`
    /// abstains.
    fn outcome_of(results: &str) -> Outcome {
        let probed = results.chars().zip(1..).map(|(result, number)| {
            let address = IpAddr::from([10, 0, 0, number]);
            let outcome = match result {
                '+' => Outcome::Pass,
                '5' => Outcome::fail("status 500"),
                'r' => Outcome::fail(format!("connect to {address}:80: connection refused")),
                '~' => Outcome::degraded("slow"),
                _ => Outcome::abstain("no sockets"),
            };
            (address, outcome.into())
        });
        let lookup = ProbeDetails::default();
        AddressResults { lookup, probed: probed.collect(), untested: Vec::new(), left_out: 0 }.into_result().outcome
    }

    #[test]
    fn some_failing_addresses_degrade_the_result_and_are_named() {
        for (results, detail) in [
            ("++55", "2 of 4 addresses fail: 10.0.0.3 and 10.0.0.4: status 500"),
            ("~r", "1 of 2 addresses fails: 10.0.0.2: connection refused"),
            ("r5r+", "3 of 4 addresses fail: 10.0.0.1 and 10.0.0.3: connection refused; 10.0.0.2: status 500"),
            ("555555+", "6 of 7 addresses fail: 10.0.0.1, 10.0.0.2, 10.0.0.3, 10.0.0.4 and 2 more: status 500"),
            ("+~", "1 of 2 addresses is degraded: 10.0.0.2: slow"),
            ("~~", "all 2 addresses are degraded: slow"),
        ] {
            assert_eq!(outcome_of(results), Outcome::degraded(detail));
        }
    }

    #[test]
    fn the_result_fails_only_if_every_address_does() {
        assert_eq!(outcome_of("+++"), Outcome::Pass);
        assert_eq!(outcome_of("rrr"), Outcome::fail("all 3 addresses fail: connection refused"));
        assert_eq!(outcome_of("5"), Outcome::fail("status 500"));
        assert_eq!(outcome_of("55?"), Outcome::abstain("no sockets"));
    }
}
