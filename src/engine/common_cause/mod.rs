//! Finds what the checks that fail together share, and the healthy checks lack.
//!
//! A wrong cause sends people to the wrong place, so every doubt is resolved by naming none.

mod facts;
#[cfg(test)]
mod tests;

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use jiff::Timestamp;

pub use self::facts::{CheckFacts, Status};
use crate::model::{Check, CommonCause, Fact, Health, ItemKey};

/// The fewest checks that make a group.
pub const MIN_GROUP_SIZE: usize = 3;
/// Checks fail together if their failures may have started within this time of each other.
const TOGETHER: Duration = Duration::from_secs(300);
/// For every this many members, a group tolerates one healthy check that shares its fact but has not been probed since
/// the failures began.
const MEMBERS_PER_UNPROBED_CHECK: usize = 4;
/// The highest tolerated probability that unrelated failures have formed a group.
const MAX_CHANCE: f64 = 0.001;

/// The groups of failing checks that have a common cause. No check is in two.
#[derive(Default)]
pub struct Groups {
    groups: Vec<Group>,
    /// For each label of a failing check, how many checks have it.
    label_counts: HashMap<Fact, usize>,
}

/// Checks that fail together, and the fact that they share.
struct Group {
    fact: Fact,
    members: Vec<Member>,
}

/// A failing check.
#[derive(Clone)]
struct Member {
    key: ItemKey,
    check: Arc<Check>,
    health: Health,
    since: Timestamp,
    alerts: Arc<[ItemKey]>,
}

/// The healthy checks that have one fact.
#[derive(Clone, Copy, Default)]
struct HealthySharers {
    count: usize,
    last_pass: Option<Timestamp>,
}

impl Groups {
    /// Its cost is about linear in the number of facts.
    pub fn find(checks: &[CheckFacts]) -> Self {
        let mut failing_by_fact: BTreeMap<Fact, Vec<Member>> = BTreeMap::new();
        let mut failing = 0;
        for facts in checks {
            let Status::Failing { health, since } = facts.status else { continue };
            failing += 1;
            let alerts = facts.alerts.as_slice().into();
            let member = Member { key: facts.key, check: facts.check.clone(), health, since, alerts };
            for fact in facts.all() {
                failing_by_fact.entry(fact).or_default().push(member.clone());
            }
        }
        failing_by_fact.retain(|_, members| members.len() >= MIN_GROUP_SIZE);
        let healthy_by_fact = healthy_sharers(checks, failing_by_fact.keys());

        let mut label_counts = HashMap::new();
        let mut candidates = Vec::new();
        for (fact, members) in failing_by_fact {
            let healthy = healthy_by_fact[&fact.as_healthy_checks_know_it()];
            if fact.is_label() {
                label_counts.insert(fact.clone(), members.len() + healthy.count);
            }
            let members = failed_together(members);
            if !healthy.contradict(&members) {
                candidates.push(Group { fact, members });
            }
        }
        let groups = without_coincidences(without_overlaps(candidates), failing, checks.len() - failing);
        Self { groups, label_counts }
    }

    /// The causes, the largest first. With an alert, they neither name nor count a check that does not notify it.
    pub fn causes(&self, alert: Option<ItemKey>) -> Vec<CommonCause> {
        let is_visible = |member: &&Member| alert.is_none_or(|alert| member.alerts.contains(&alert));
        let mut causes = Vec::new();
        for Group { fact, members } in &self.groups {
            let visible: Vec<&Member> = members.iter().filter(is_visible).collect();
            if visible.len() < MIN_GROUP_SIZE {
                continue;
            }
            causes.push(CommonCause {
                fact: fact.clone(),
                checks: visible.iter().map(|member| (member.key, member.check.name.clone())).collect(),
                down: visible.iter().filter(|member| member.health == Health::Down).count(),
                selector: self.selector_of(fact, &visible),
                is_partial: visible.len() < members.len(),
            });
        }
        causes.sort_by_key(|cause| Reverse(cause.checks.len()));
        causes
    }

    /// A label that these checks have and no others do. The group's own fact is preferred.
    fn selector_of(&self, fact: &Fact, members: &[&Member]) -> Option<String> {
        let labels = Fact::labels(&members.first()?.check.labels);
        [fact.clone()].into_iter().chain(labels).find_map(|label| {
            let Fact::Label { name, value } = &label else { return None };
            let is_exact = self.label_counts.get(&label) == Some(&members.len())
                && members.iter().all(|member| member.check.labels.get(name) == Some(value));
            is_exact.then(|| format!("{name}={value}"))
        })
    }
}

impl HealthySharers {
    /// Whether they show that the fact does not make a check fail.
    ///
    /// A check that has not been probed since the others failed shows little. A few of those are tolerated, or an
    /// hourly check would hide for an hour that its host is down.
    fn contradict(self, members: &[Member]) -> bool {
        let first_failure = members.iter().map(|member| member.since).min();
        self.last_pass >= first_failure || self.count * MEMBERS_PER_UNPROBED_CHECK > members.len()
    }
}

fn healthy_sharers<'a>(checks: &[CheckFacts], facts: impl Iterator<Item = &'a Fact>) -> HashMap<Fact, HealthySharers> {
    let mut by_fact: HashMap<Fact, HealthySharers> =
        facts.map(|fact| (fact.as_healthy_checks_know_it(), HealthySharers::default())).collect();
    for facts in checks {
        let Status::Passing { at } = facts.status else { continue };
        for fact in facts.all() {
            if let Some(sharers) = by_fact.get_mut(&fact) {
                sharers.count += 1;
                sharers.last_pass = sharers.last_pass.max(Some(at));
            }
        }
    }
    by_fact
}

/// The largest subset of `members` whose failures may have started together. A check notices up to one interval late.
fn failed_together(mut members: Vec<Member>) -> Vec<Member> {
    let earliest =
        |member: &Member| member.since.saturating_sub(member.check.interval.0 + TOGETHER).unwrap_or(Timestamp::MIN);
    let mut starts: Vec<Timestamp> = members.iter().map(earliest).collect();
    let mut ends: Vec<Timestamp> = members.iter().map(|member| member.since).collect();
    starts.sort();
    ends.sort();
    let overlap_at =
        |at: &Timestamp| starts.partition_point(|start| start <= at) - ends.partition_point(|end| end < at);
    if let Some(moment) = ends.iter().copied().max_by_key(overlap_at) {
        members.retain(|member| (earliest(member)..=member.since).contains(&moment));
    }
    members
}

/// Gives each check to the group that explains the most.
///
/// A measured fact counts double, and wins a tie. So two dead hosts with one label are two groups, and three are one.
fn without_overlaps(candidates: Vec<Group>) -> Vec<Group> {
    let rank = |group: &Group| {
        let weight = if group.fact.is_label() { 1 } else { 2 };
        (Reverse(group.members.len() * weight), group.fact.clone())
    };
    let mut by_rank: BTreeMap<_, Group> = candidates.into_iter().map(|group| (rank(&group), group)).collect();
    let mut taken = HashSet::new();
    let mut groups = Vec::new();
    while let Some((earlier_rank, mut group)) = by_rank.pop_first() {
        group.members.retain(|member| !taken.contains(&member.key));
        if group.members.len() < MIN_GROUP_SIZE {
            continue;
        }
        if rank(&group) == earlier_rank {
            taken.extend(group.members.iter().map(|member| member.key));
            groups.push(group);
        } else {
            by_rank.insert(rank(&group), group);
        }
    }
    groups
}

/// Drops the groups that could well be chance.
///
/// The failures outside every group show how often a check fails for reasons of its own. If that is often, some small
/// set of checks that share a fact will all have failed. A dropped group adds to those failures.
///
/// A certificate or a resolver is no coincidence, since it is what the probes failed on.
fn without_coincidences(groups: Vec<Group>, failing: usize, healthy: usize) -> Vec<Group> {
    if healthy == 0 {
        return Vec::new();
    }
    let mut unrelated = failing - groups.iter().map(|group| group.members.len()).sum::<usize>();
    let (proven, mut groups): (Vec<_>, Vec<_>) =
        groups.into_iter().partition(|group| matches!(group.fact, Fact::Certificate { .. } | Fact::Resolver(_)));
    groups.sort_by_key(|group| Reverse(group.members.len()));
    while let Some(size) = groups.last().map(|smallest| smallest.members.len()) {
        let failure_rate = unrelated as f64 / (unrelated + healthy + size) as f64;
        let possible_groups = (failing + healthy) as f64 / size as f64;
        if possible_groups * failure_rate.powf(size as f64) <= MAX_CHANCE {
            break;
        }
        groups.pop();
        unrelated += size;
    }
    groups.extend(proven);
    groups
}
