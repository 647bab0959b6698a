//! What the channels were told, and whether that was right.

use std::collections::{BTreeMap, BTreeSet};

use crate::{notify::Letter, state::State};

/// Makes every subject `check verb`.
pub const SUBJECT: &str = "{{.Check.Name}} {{.Verb}}";

#[derive(Default)]
pub struct Ledger {
    /// By alert and check, without repeats.
    told: BTreeMap<(String, String), Vec<String>>,
    /// The alert and subject of each id that was delivered.
    delivered: BTreeMap<u64, (String, String)>,
    receipted: BTreeSet<u64>,
    pub repeats: usize,
    faults: Vec<String>,
}

impl Ledger {
    pub fn note_delivery(&mut self, alert: &str, letter: &Letter, is_from_master: bool) {
        let id = letter.id.rsplit('-').next().unwrap().parse().unwrap();
        let message = (alert.to_owned(), letter.subject.clone());
        let Some(first) = self.delivered.insert(id, message.clone()) else {
            let (check, verb) = letter.subject.split_once(' ').unwrap();
            return self.told.entry((alert.into(), check.into())).or_default().push(verb.into());
        };
        self.repeats += 1;
        if first != message {
            self.faults.push(format!("id {id} was used for {first:?} and for {message:?}"));
        }
        // A helper may have been asked before the receipt, and be late.
        if is_from_master && self.receipted.contains(&id) {
            self.faults.push(format!("{message:?} was repeated after its receipt was committed"));
        }
    }

    pub fn note_receipts(&mut self, state: &State) {
        let is_settled =
            |id: u64, alert: &str| state.config.alerts.named(alert).is_some_and(|key| state.outbox.is_settled(key, id));
        self.receipted
            .extend(self.delivered.iter().filter(|(id, (alert, _))| is_settled(**id, alert)).map(|(id, _)| *id));
    }

    pub fn told(&self, alert: &str, check: &str) -> Vec<String> {
        self.told.get(&(alert.into(), check.into())).cloned().unwrap_or_default()
    }

    pub fn assert_sound(&self) {
        assert_eq!(self.faults, [""; 0]);
        for (lane, verbs) in &self.told {
            let alternates =
                verbs.iter().zip(["DOWN", "RECOVERED"].iter().cycle()).all(|(verb, expected)| verb == expected);
            assert!(alternates, "{lane:?} was told {verbs:?}");
        }
    }
}
