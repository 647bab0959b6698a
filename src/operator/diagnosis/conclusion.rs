//! Puts what was found about the pods of a Service into words.

use std::{collections::BTreeMap, time::Duration};

use jiff::Timestamp;

use super::pods::Pod;
use crate::model::{
    EndpointResult,
    text::{comma_list, format_duration_rough, shorten},
};

const MAX_NAMED_PODS: usize = 3;
const MAX_GROUPS: usize = 3;
const MAX_DETAIL_CHARS: usize = 100;

/// The result of a diagnosis.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Conclusion {
    pub text: String,
    /// The text without the ages in it, so that it changes only with the facts.
    pub facts: String,
    /// Whether anything was found to be wrong.
    pub is_fault: bool,
}

impl Conclusion {
    pub fn fault(text: String) -> Self {
        Self { facts: text.clone(), text, is_fault: true }
    }

    pub fn no_fault(text: String) -> Self {
        Self { is_fault: false, ..Self::fault(text) }
    }

    pub fn push(&mut self, text: &str) {
        self.text += text;
        self.facts += text;
    }

    /// Appends another conclusion, with `separator` before it.
    pub fn join(&mut self, separator: &str, other: &Self) {
        if !self.text.is_empty() {
            self.push(separator);
        }
        self.text += &other.text;
        self.facts += &other.facts;
        self.is_fault |= other.is_fault;
    }
}

/// One pod that was probed directly.
pub struct ProbedPod<'a> {
    pub pod: &'a Pod,
    pub result: EndpointResult,
    /// A NetworkPolicy that selects it.
    pub policy: Option<String>,
}

/// As in `2 of 4 pods answer 500, both from shop-7d9, rolled out 94 s ago (shop-7d9-a, shop-7d9-b)`.
///
/// `all` are the Service's pods, of which `ready` are endpoints.
pub fn of_probed_pods(probed: &[ProbedPod<'_>], all: &[Pod], ready: usize, now: Timestamp) -> Conclusion {
    let mut groups: BTreeMap<(EndpointResult, Option<&String>), Vec<&Pod>> = BTreeMap::new();
    for ProbedPod { pod, result, policy } in probed {
        let key = match result {
            // These count as the same result, because some network plugins reject what a policy forbids, and others
            // drop it.
            EndpointResult::Refuses | EndpointResult::Unreachable if policy.is_some() => {
                (EndpointResult::Unreachable, policy.as_ref())
            }
            _ => (result.clone(), None),
        };
        groups.entry(key).or_default().push(pod);
    }
    let is_fault = |result: &EndpointResult| *result < EndpointResult::Untested;
    if groups.keys().any(|(result, _)| is_fault(result)) {
        groups.retain(|(result, _), _| is_fault(result));
    }

    let noun = if probed.len() < ready { "probed pod" } else { "pod" };
    let mut conclusion = Conclusion::default();
    for ((result, policy), pods) in groups.iter().take(MAX_GROUPS) {
        let text = format!("{} {}", count_of(pods.len(), probed.len(), noun), predicate(result, pods.len() == 1));
        let mut group = Conclusion { is_fault: is_fault(result), ..Conclusion::fault(text) };
        if let Some(policy) = policy {
            group.push(&format!(", which the NetworkPolicy {policy} may forbid"));
        } else if group.is_fault {
            add_what_they_share(&mut group, pods, all, now);
        }
        conclusion.join("; ", &group);
    }
    conclusion
}

/// As in `the Service has no ready endpoints: all 3 pods are in CrashLoopBackOff, …`. `subject` names the Service.
pub fn of_no_endpoints(subject: &str, pods: &[Pod], selector: &str, now: Timestamp) -> Conclusion {
    let mut conclusion = Conclusion::fault(format!("{subject} has no ready endpoints"));
    let mut by_state: BTreeMap<&str, Vec<&Pod>> = BTreeMap::new();
    for pod in pods {
        by_state.entry(&pod.state).or_default().push(pod);
    }
    if let Some((state, group)) = by_state.iter().max_by_key(|(_, group)| group.len()) {
        let verb = if group.len() == 1 { "is" } else { "are" };
        conclusion.push(&format!(": {} {verb} {state}", count_of(group.len(), pods.len(), "pod")));
        add_what_they_share(&mut conclusion, group, pods, now);
    } else if !selector.is_empty() {
        conclusion.push(&format!(": no pod matches its selector {}", shorten(selector, MAX_DETAIL_CHARS)));
    }
    conclusion
}

fn count_of(count: usize, total: usize, noun: &str) -> String {
    match (count, total) {
        (1, 1) => format!("the only {noun}"),
        (2, 2) => format!("both {noun}s"),
        _ if count == total => format!("all {total} {noun}s"),
        _ => format!("{count} of {total} {noun}s"),
    }
}

fn predicate(result: &EndpointResult, is_singular: bool) -> String {
    let verb = |singular, plural| if is_singular { singular } else { plural };
    match result {
        EndpointResult::Status(status) => format!("{} {status}", verb("answers", "answer")),
        EndpointResult::Fails(detail) => {
            format!("{} with \"{}\"", verb("fails", "fail"), shorten(detail, MAX_DETAIL_CHARS))
        }
        EndpointResult::Refuses => format!("{} the connection", verb("refuses", "refuse")),
        EndpointResult::Unreachable => format!("{} not reachable from qu", verb("is", "are")),
        EndpointResult::Untested => "could not be probed".into(),
        EndpointResult::Connects => format!("{} connections, and nothing more was tried", verb("accepts", "accept")),
        EndpointResult::Passes => format!("{} when probed directly", verb("passes", "pass")),
    }
}

/// Adds the revision and the node that the pods of `group` have in common, and their names.
fn add_what_they_share(conclusion: &mut Conclusion, group: &[&Pod], all: &[Pod], now: Timestamp) {
    let [first, ..] = group else { return };
    let quantifier = match group.len() {
        1 => "",
        2 if all.len() > 2 => "both ",
        _ if group.len() == all.len() => "",
        _ => "all ",
    };
    if !first.revision.is_empty() && group.iter().all(|pod| pod.revision == first.revision) {
        conclusion.push(&format!(", {quantifier}from {}", first.revision));
        // A rollback reuses an old ReplicaSet, so only the pods tell when it was rolled out.
        let rolled_out = all.iter().filter(|pod| pod.revision == first.revision).map(|pod| pod.created).min();
        let age = Duration::try_from(now.duration_since(rolled_out.unwrap_or(first.created))).unwrap_or_default();
        let age = if age.as_secs() < 120 { format!("{} s", age.as_secs()) } else { format_duration_rough(age) };
        conclusion.text += &format!(", rolled out {age} ago");
    }
    let on_node = all.iter().filter(|pod| pod.node == first.node).count();
    if group.len() > 1
        && on_node == group.len()
        && on_node < all.len()
        && group.iter().all(|pod| pod.node == first.node)
        && !first.node.is_empty()
    {
        conclusion.push(&format!(", {quantifier}on the node {}", first.node));
    }
    let mut names: Vec<&String> = group.iter().map(|pod| &pod.name).collect();
    names.sort();
    let more = if names.len() > MAX_NAMED_PODS { ", …" } else { "" };
    conclusion.push(&format!(" ({}{more})", comma_list(names.iter().take(MAX_NAMED_PODS))));
}
