//! Voters that would fail together.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::{NodeId, majority_of, text::comma_list};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub host: Option<String>,
    pub zone: Option<String>,
}

/// More voters than zones must share one, so a zone is named only if its loss would take the majority.
pub fn warnings(placed: &[(NodeId, Placement)], voters: usize) -> Vec<String> {
    let shared = |what: &str, place: fn(&Placement) -> Option<&String>, least: usize| {
        let mut groups: BTreeMap<&String, Vec<&NodeId>> = BTreeMap::new();
        for (node, place) in placed.iter().filter_map(|(node, placement)| Some((node, place(placement)?))) {
            groups.entry(place).or_default().push(node);
        }
        let crowded = groups.into_iter().filter(|(_, nodes)| nodes.len() >= least.max(2));
        crowded
            .map(|(place, nodes)| {
                format!("voters {} share the {what} {place}, and would fail together", comma_list(nodes))
            })
            .collect()
    };
    let fatal_loss = (voters + 1).saturating_sub(majority_of(voters));
    let both: [Vec<String>; 2] =
        [shared("host", |at| at.host.as_ref(), 2), shared("zone", |at| at.zone.as_ref(), fatal_loss)];
    both.concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    #[test]
    fn any_shared_host_is_named_but_only_a_zone_that_holds_too_many() {
        let warn = |places: &[(&str, &str)]| {
            let place = |(at, (host, zone)): (usize, &(&str, &str))| {
                (node(&format!("n{at}")), Placement { host: Some(host.to_string()), zone: Some(zone.to_string()) })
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
