//! Shows probe results as text: a row for each node, the results of single steps and addresses, and the bodies of
//! errors.

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use jiff::Timestamp;

use super::output::{or_dash, table};
use crate::{
    engine::verdict::NodeResult,
    model::{
        AddressResult, Health, MAX_PROBED_ADDRESSES, ProbeDetails, StepResult, VoteView,
        text::{abbreviated_list, format_duration_rough, format_timestamp},
    },
    protocol::hostnames::Hostnames,
};

/// The result, the reason, the address and the five timings of a probe, as text. What is unknown is empty.
pub fn result_cells(state: Health, details: &ProbeDetails) -> [String; 8] {
    let result =
        if state == Health::Unknown && !details.reason.is_about_registry() { "abstains" } else { state.word() };
    [
        result.into(),
        details.reason.to_string(),
        details.address.map(|ip| ip.to_string()).unwrap_or_default(),
        millis(details.dns_us),
        millis(details.connect_us),
        millis(details.tls_us),
        millis(details.first_byte_us),
        millis(details.total_us),
    ]
}

fn millis(micros: u32) -> String {
    if micros == 0 { String::new() } else { format!("{:.2}ms", f64::from(micros) / 1000.0) }
}

/// As in `expires 2027-01-31T22:00:00Z (9d from now)`.
pub fn describe_expiry(expiry: Timestamp) -> String {
    let now = Timestamp::now();
    let time = format_timestamp(expiry);
    let distance = format_duration_rough(expiry.duration_since(now).unsigned_abs());
    if expiry < now {
        format!("expired {time} ({distance} ago)")
    } else {
        format!("expires {time} ({distance} from now)")
    }
}

/// The paragraphs that show the nodes' results: their table, and then any steps, addresses and body.
pub fn describe_results(results: &[NodeResult], hostnames: &Hostnames) -> Vec<String> {
    if results.is_empty() {
        return Vec::new();
    }
    let table = results_table(results, hostnames);
    let details =
        [steps_by_node(results, hostnames), addresses_by_node(results, hostnames), error_body(results, hostnames)];
    std::iter::once(table).chain(details.into_iter().flatten()).collect()
}

fn results_table(results: &[NodeResult], hostnames: &Hostnames) -> String {
    let row = |result: &NodeResult| {
        let VoteView { node, state, detail, .. } = &result.vote;
        let age = format_duration_rough(Duration::from_millis(result.age_ms));
        let [state, reason, address, dns, connect, tls, first_byte, total] =
            result_cells(*state, &result.details).map(or_dash);
        let detail = if detail.is_empty() { result.details.note() } else { detail };
        [hostnames.label(node), age, state, reason, address, dns, connect, tls, first_byte, total, detail.to_owned()]
    };
    let header =
        ["NODE", "AGE", "RESULT", "REASON", "ADDRESS", "DNS", "CONNECT", "TLS", "FIRST_BYTE", "TOTAL", "DETAIL"];
    table(header, results.iter().map(row))
}

/// A table of the steps of one probe, if it is a flow.
pub fn steps(details: &ProbeDetails) -> Option<String> {
    if details.steps().is_empty() {
        return None;
    }
    Some(table(["STEP", "RESULT", "STATUS", "TOTAL", "DETAIL"], details.steps().iter().map(step_cells)))
}

fn steps_by_node(results: &[NodeResult], hostnames: &Hostnames) -> Option<String> {
    let mut rows = Vec::new();
    for result in results {
        for [name, state, status, total, detail] in result.details.steps().iter().map(step_cells) {
            rows.push([hostnames.label(&result.vote.node), name, state, status, total, detail]);
        }
    }
    if rows.is_empty() { None } else { Some(table(["NODE", "STEP", "RESULT", "STATUS", "TOTAL", "DETAIL"], rows)) }
}

fn step_cells(step: &StepResult) -> [String; 5] {
    let status = step.status.map(|status| status.to_string()).unwrap_or_default();
    [step.name.clone(), step.state.to_string(), or_dash(status), or_dash(millis(step.total_us)), step.detail.clone()]
}

/// A table of the addresses that one probe has results for, if it has any.
pub fn addresses(details: &ProbeDetails) -> Option<String> {
    if details.addresses().is_empty() {
        return None;
    }
    let row = |result: &AddressResult| {
        [result.address.to_string(), result.state.to_string(), or_dash(millis(result.total_us)), result.detail.clone()]
    };
    let table = table(["ADDRESS", "RESULT", "TOTAL", "DETAIL"], details.addresses().iter().map(row));
    Some(table + &left_out_note(details).unwrap_or_default())
}

/// The state of one address, and the nodes that found it so.
pub struct AddressFinding {
    pub address: IpAddr,
    pub state: Health,
    pub nodes: Vec<String>,
    pub detail: String,
}

/// One finding for each address and state, in the order of the addresses.
pub fn findings_by_address(results: &[NodeResult], hostnames: &Hostnames) -> Vec<AddressFinding> {
    let mut findings = BTreeMap::new();
    for result in results {
        for &AddressResult { address, state, ref detail, .. } in result.details.addresses() {
            let new = || AddressFinding { address, state, nodes: Vec::new(), detail: detail.clone() };
            findings.entry((address, state)).or_insert_with(new).nodes.push(hostnames.label(&result.vote.node));
        }
    }
    findings.into_values().collect()
}

fn addresses_by_node(results: &[NodeResult], hostnames: &Hostnames) -> Option<String> {
    let findings = findings_by_address(results, hostnames);
    if findings.is_empty() {
        return None;
    }
    let rows = findings.into_iter().map(|AddressFinding { address, state, nodes, detail }| {
        [address.to_string(), state.to_string(), abbreviated_list(&nodes), detail]
    });
    let note = results.iter().find_map(|result| left_out_note(&result.details));
    Some(table(["ADDRESS", "RESULT", "FROM", "DETAIL"], rows) + &note.unwrap_or_default())
}

/// A further line for a table of addresses that is not complete.
fn left_out_note(details: &ProbeDetails) -> Option<String> {
    let left_out = details.diagnostics.as_ref()?.addresses_left_out;
    (left_out > 0)
        .then(|| format!("\nOnly the lowest {MAX_PROBED_ADDRESSES} addresses are probed, and {left_out} more are not."))
}

/// The newest body of an error response. Those of the other nodes usually differ only in a request's id.
pub fn error_body(results: &[NodeResult], hostnames: &Hostnames) -> Option<String> {
    let with_body = results.iter().filter(|result| !result.details.error_body().is_empty());
    let newest = with_body.min_by_key(|result| result.age_ms)?;
    Some(format!("The error response to {}:\n  {}", hostnames.label(&newest.vote.node), newest.details.error_body()))
}
