//! What a notification is about: a check, or a problem of qu itself.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

use super::{Check, CheckKind, Labels, Severity};

/// Starts the id of a problem in its stored form. No check's id can, because a valid id has no control character.
const PROBLEM_ID_PREFIX: &str = "\tqu:";

static NO_LABELS: Labels = Labels::new();

/// What a notification or an incident is about. It is cheap to clone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Source {
    Check(Arc<Check>),
    Problem(Arc<ProblemSummary>),
}

/// A problem of qu itself, as notifications refer to it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ProblemSummary {
    /// Identifies the problem, as in `peer/node-2`.
    pub slug: String,
    /// Describes it in a few words.
    pub title: String,
}

impl Source {
    /// The check, unless this is a problem.
    pub fn check(&self) -> Option<&Check> {
        match self {
            Self::Check(check) => Some(check),
            Self::Problem(_) => None,
        }
    }

    pub fn is_problem(&self) -> bool {
        matches!(self, Self::Problem(_))
    }

    /// The name of a check, or the title of a problem.
    pub fn name(&self) -> &str {
        match self {
            Self::Check(check) => &check.name,
            Self::Problem(problem) => &problem.title,
        }
    }

    /// A problem is always critical.
    pub fn severity(&self) -> Severity {
        self.check().map_or(Severity::Critical, |check| check.severity)
    }

    /// Empty for a problem.
    pub fn target(&self) -> &str {
        self.check().map_or("", |check| &check.target)
    }

    /// Empty for a problem.
    pub fn labels(&self) -> &Labels {
        self.check().map_or(&NO_LABELS, |check| &check.labels)
    }

    /// Empty for a problem.
    pub fn annotations(&self) -> &Labels {
        self.check().map_or(&NO_LABELS, |check| &check.annotations)
    }

    /// The copy that the outbox stores. See [`Check::for_notification`].
    pub fn for_notification(&self) -> Self {
        match self {
            Self::Check(check) => Self::Check(check.for_notification().into()),
            Self::Problem(_) => self.clone(),
        }
    }

    /// The form for interfaces that know only checks: the store, the wire, silences, and `.Check` in a template.
    pub fn to_check(&self) -> Arc<Check> {
        match self {
            Self::Check(check) => check.clone(),
            Self::Problem(problem) => problem.to_check().into(),
        }
    }
}

impl ProblemSummary {
    /// The stored form: a push check with a reserved id, as release 0.4.0 reads and writes it.
    fn to_check(&self) -> Check {
        Check::new(format!("{PROBLEM_ID_PREFIX}{}", self.slug), self.title.clone(), CheckKind::Push, String::new())
    }

    fn from_check(check: &Check) -> Option<Self> {
        let slug = check.id.strip_prefix(PROBLEM_ID_PREFIX)?;
        Some(Self { slug: slug.to_owned(), title: check.name.clone() })
    }
}

impl From<Check> for Source {
    fn from(check: Check) -> Self {
        Self::Check(check.into())
    }
}

impl From<ProblemSummary> for Source {
    fn from(problem: ProblemSummary) -> Self {
        Self::Problem(problem.into())
    }
}

impl Serialize for Source {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.to_check().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Source {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let check = Check::deserialize(deserializer)?;
        Ok(match ProblemSummary::from_check(&check) {
            Some(problem) => problem.into(),
            None => check.into(),
        })
    }
}

impl Serialize for ProblemSummary {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.to_check().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for ProblemSummary {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let check = Check::deserialize(deserializer)?;
        Self::from_check(&check).ok_or_else(|| Error::custom("expected the id of one of qu's own problems"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::check;

    #[test]
    fn a_problem_is_stored_as_a_push_check_with_a_reserved_id() {
        let stored = r#"{"id":"\tqu:peer/b","name":"node b is dead","type":"push","interval":"30s","timeout":"10s"}"#;
        let problem = Source::from(ProblemSummary { slug: "peer/b".into(), title: "node b is dead".into() });
        assert_eq!(serde_json::to_string(&problem).unwrap(), stored);
        assert_eq!(serde_json::from_str::<Source>(stored).unwrap(), problem);
    }

    #[test]
    fn a_check_is_stored_as_itself_and_is_never_read_as_a_problem() {
        let source = Source::from(check("shop"));
        let stored = serde_json::to_string(&source).unwrap();
        assert_eq!(stored, serde_json::to_string(&check("shop")).unwrap());
        assert_eq!(serde_json::from_str::<Source>(&stored).unwrap(), source);
        assert!(serde_json::from_str::<ProblemSummary>(&stored).is_err());
    }
}
