//! Warns about voters that share a host or a zone, and so would fail together.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::{NodeId, majority_of, text::comma_list};

/// Where a node runs, as far as it knows.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub host: Option<String>,
    pub zone: Option<String>,
}

/// The warnings for a cluster of `voters` voters, of which those in `placed` have reported a placement.
///
/// Every shared host is reported. With more voters than zones, sharing a zone is unavoidable, so a zone is reported
/// only if losing it would lose the quorum.
pub fn warnings(placed: &[(NodeId, Placement)], voters: usize) -> Vec<String> {
    let losses_that_break_quorum = (voters + 1).saturating_sub(majority_of(voters));
    let mut warnings = shared_places(placed, "host", |placement| placement.host.as_deref(), 2);
    warnings.extend(shared_places(
        placed,
        "zone",
        |placement| placement.zone.as_deref(),
        losses_that_break_quorum.max(2),
    ));
    warnings
}

/// A warning for each host or zone that holds at least `min_voters`.
fn shared_places(
    placed: &[(NodeId, Placement)],
    noun: &str,
    place_of: fn(&Placement) -> Option<&str>,
    min_voters: usize,
) -> Vec<String> {
    let mut by_place: BTreeMap<&str, Vec<&NodeId>> = BTreeMap::new();
    for (node, placement) in placed {
        if let Some(place) = place_of(placement) {
            by_place.entry(place).or_default().push(node);
        }
    }
    by_place
        .into_iter()
        .filter(|(_, nodes)| nodes.len() >= min_voters)
        .map(|(place, nodes)| format!("voters {} share the {noun} {place}, and would fail together", comma_list(nodes)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    #[test]
    fn any_shared_host_is_named_but_only_a_zone_that_holds_too_many() {
        let warn = |places: &[(&str, &str)]| {
            let place = |(index, (host, zone)): (usize, &(&str, &str))| {
                (node(&format!("n{index}")), Placement { host: Some(host.to_string()), zone: Some(zone.to_string()) })
            };
            warnings(&places.iter().enumerate().map(place).collect::<Vec<_>>(), places.len())
        };
        assert_eq!(warn(&[("1", "a"), ("2", "a"), ("3", "b"), ("4", "b"), ("5", "c")]), [""; 0]);
        assert_eq!(
            warn(&[("1", "a"), ("2", "a"), ("3", "b")]),
            ["voters n0, n1 share the zone a, and would fail together"]
        );
        assert_eq!(warn(&[("1", "a"), ("1", "a"), ("3", "b"), ("4", "b"), ("5", "c")]).len(), 1);
    }
}
