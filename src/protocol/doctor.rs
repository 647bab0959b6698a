//! The results of `qu doctor`.

use serde::{Deserialize, Serialize};

use crate::model::choice;

choice! {
    /// Whether a test of `qu doctor` passed.
    pub enum DiagnosisResult as "result" { Ok = "ok", Warn = "warn", Fail = "fail" }
}

/// The result of one test of `qu doctor`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Diagnosis {
    pub topic: String,
    pub result: DiagnosisResult,
    pub detail: String,
    /// What the user can do about it.
    pub fix: Option<String>,
}

impl Diagnosis {
    pub fn ok(topic: &str, detail: impl ToString) -> Self {
        Self { topic: topic.into(), result: DiagnosisResult::Ok, detail: detail.to_string(), fix: None }
    }

    pub fn warn(topic: &str, detail: impl ToString, fix: impl ToString) -> Self {
        Self { result: DiagnosisResult::Warn, fix: Some(fix.to_string()), ..Self::ok(topic, detail) }
    }

    pub fn fail(topic: &str, detail: impl ToString, fix: impl ToString) -> Self {
        Self { result: DiagnosisResult::Fail, ..Self::warn(topic, detail, fix) }
    }
}
