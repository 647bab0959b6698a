//! The operator's diagnoses of failing checks, in the replicated state. All of it needs feature level 2.
//!
//! The operator starts while a failure is still being confirmed. That is how the first notification can have a
//! diagnosis without ever waiting for one.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::State;
use crate::{engine::outbox::LogicalTime, model::ItemKey};

/// How long a diagnosis waits for an incident to open. An older one may be about an earlier failure.
const EARLY_DIAGNOSIS_TTL: Duration = Duration::from_secs(20);
const MAX_EARLY_DIAGNOSES: usize = 1000;

/// Where a check's fault lies, as the log holds it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CheckDiagnosis {
    pub check: ItemKey,
    pub text: String,
    /// Whether alerts that were notified without any diagnosis get a reminder that has this one.
    pub may_remind: bool,
}

/// The diagnosis of a check that has no incident yet.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct EarlyDiagnosis {
    text: String,
    expires: LogicalTime,
}

impl State {
    /// Adds a diagnosis to the open incident of its check, or keeps it for one that opens soon.
    pub(super) fn apply_diagnosis(&mut self, diagnosis: &CheckDiagnosis, at: Timestamp, touched: &mut Vec<ItemKey>) {
        let CheckDiagnosis { check, text, may_remind } = diagnosis;
        let now = self.timers.now;
        self.early_diagnoses.retain(|_, early| early.expires > now);
        let Some(incident) = self.incidents.open_for(*check) else {
            if self.early_diagnoses.len() < MAX_EARLY_DIAGNOSES {
                self.early_diagnoses
                    .insert(*check, EarlyDiagnosis { text: text.clone(), expires: now + EARLY_DIAGNOSIS_TTL });
            }
            return;
        };
        let is_first = incident.diagnosis.is_empty();
        self.incidents.diagnose(incident.id, text, at);
        touched.push(*check);
        if is_first && *may_remind {
            for alert in self.outbox.alerts_of(*check) {
                if self.config.alerts.get(alert).is_some_and(|alert| alert.item.shows_diagnoses()) {
                    self.outbox.remind_at_once(*check, alert);
                }
            }
            self.route(*check, at);
        }
    }

    /// Gives an incident that has just opened the diagnosis that was made for it, if there is one.
    pub(super) fn adopt_early_diagnosis(&mut self, check: ItemKey, at: Timestamp) {
        if let Some(early) = self.early_diagnoses.remove(&check)
            && early.expires > self.timers.now
            && let Some(incident) = self.incidents.open_for(check)
        {
            self.incidents.diagnose(incident.id, &early.text, at);
        }
    }
}
