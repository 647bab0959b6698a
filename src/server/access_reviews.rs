//! Finds out what Kubernetes allows a user or a token.
//!
//! The daemon has no access to the API server, so the operator beside it fetches the questions and brings the answers.
//! An answer is cached for a short time, and replicated so that every node can use it while the API server is down.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};

use super::local_member::LocalMember;
use crate::{
    cluster::Node,
    engine::{
        access::{AccessChange, AccessReview, Expiring},
        state::{Refusal, State},
    },
    model::{FeatureLevel, Item, namespace_of, sha256_digest},
    os::clock,
    protocol::access::{ReviewAnswer, ReviewRequest, ReviewSubject},
};

/// How long an answer is used, which is also how long a withdrawn permission can last.
const ANSWER_TTL: Duration = Duration::from_secs(30);
/// After a failure, requests use the replicated answer for this long before one waits for the API server again.
const FAILURE_TTL: Duration = Duration::from_secs(15);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// Replaces [`ANSWER_TIMEOUT`] if there is a replicated answer to fall back on.
const SHORT_ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
const POLL_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a replicated answer counts. A token may expire or be deleted meanwhile, so its time is short.
const USER_FALLBACK: Duration = Duration::from_hours(7 * 24);
const TOKEN_FALLBACK: Duration = Duration::from_hours(1);
const MAX_OPEN_QUESTIONS: usize = 64;
const MAX_CACHED_ANSWERS: usize = 2000;

/// The questions of this node, and their answers.
#[derive(Default)]
pub struct AccessReviews {
    reviews: Mutex<Reviews>,
    has_requests: Notify,
}

#[derive(Default)]
struct Reviews {
    /// Whether an operator has ever come for questions.
    has_operator: bool,
    last_id: u64,
    untaken: Vec<ReviewRequest>,
    /// By the digest of the subject.
    questions: HashMap<String, Question>,
}

/// One question. Requests about the same subject share it.
struct Question {
    id: u64,
    /// When it was asked or, once it has been, answered.
    at: Instant,
    answer: watch::Sender<Option<ReviewAnswer>>,
}

impl AccessReviews {
    /// What Kubernetes allows `subject`. `None` if it does not know the token, or if there is no Kubernetes.
    pub async fn review(&self, node: Arc<Node>, subject: ReviewSubject) -> Result<Option<AccessReview>, Refusal> {
        let digest = sha256_digest(&serde_json::to_vec(&subject).expect("a subject is plain data"));
        let lifetime = if matches!(subject, ReviewSubject::Token(_)) { TOKEN_FALLBACK } else { USER_FALLBACK };
        let replicated = node.state().access.review(&digest, Timestamp::now()).cloned();
        let fallback = replicated.as_ref().map(|review| AccessReview::clone(&review.value));
        if !self.reviews.lock().has_operator {
            return Ok(fallback);
        }

        let (asked_at, mut answers, is_new) = self.ask(&digest, subject, &node, fallback.is_some());
        if is_new && node.level() >= FeatureLevel::V2 {
            tokio::spawn(replicate_answer(node, digest, replicated, answers.clone(), lifetime));
        }
        let wait = if fallback.is_some() { SHORT_ANSWER_TIMEOUT } else { ANSWER_TIMEOUT };
        let _ = tokio::time::timeout_at((asked_at + wait).into(), answers.wait_for(Option::is_some)).await;
        let answer = answers.borrow().clone();
        match answer.unwrap_or_else(|| ReviewAnswer::Failed("no answer came in time".into())) {
            ReviewAnswer::Known(review) => Ok(Some(review)),
            ReviewAnswer::Unknown => Ok(None),
            ReviewAnswer::Failed(_) if fallback.is_some() => Ok(fallback),
            ReviewAnswer::Failed(cause) => Err(Refusal::unavailable(format!("cannot ask Kubernetes: {cause}"))),
        }
    }

    /// Finds a current question about `subject`, or asks a new one. Returns its time, its answer and whether it is new.
    ///
    /// A subject that `is_known` bypasses the limit on open questions. Otherwise many invalid tokens could make its
    /// review fail, and its old permissions would stay in use.
    fn ask(
        &self,
        digest: &str,
        subject: ReviewSubject,
        node: &Node,
        is_known: bool,
    ) -> (Instant, watch::Receiver<Option<ReviewAnswer>>, bool) {
        let now = clock::now();
        let mut reviews = self.reviews.lock();
        if let Some(question) = reviews.questions.get(digest).filter(|question| question.is_current(now)) {
            return (question.at, question.answer.subscribe(), false);
        }
        let Reviews { questions, untaken, last_id, .. } = &mut *reviews;
        questions.retain(|_, question| question.is_current(now));
        if questions.len() >= MAX_CACHED_ANSWERS {
            questions.retain(|_, question| question.answer.borrow().is_none());
        }
        untaken.retain(|request| questions.values().any(|question| question.id == request.id));
        let open = questions.values().filter(|question| question.answer.borrow().is_none()).count();
        let (sender, receiver) = watch::channel(None);
        if open >= MAX_OPEN_QUESTIONS && !is_known {
            sender.send_replace(Some(ReviewAnswer::Failed("too many sign-ins are being checked".into())));
            return (now, receiver, false);
        }
        *last_id += 1;
        untaken.push(ReviewRequest { id: *last_id, subject, namespaces: namespaces_in_use(&node.state()) });
        questions.insert(digest.to_owned(), Question { id: *last_id, at: now, answer: sender });
        self.has_requests.notify_one();
        (now, receiver, true)
    }

    /// For the operator: the questions that it has not taken yet. If there are none, it waits for some.
    pub async fn take_requests(&self) -> Vec<ReviewRequest> {
        let is_empty = {
            let mut reviews = self.reviews.lock();
            reviews.has_operator = true;
            reviews.untaken.is_empty()
        };
        if is_empty {
            let _ = timeout(POLL_TIMEOUT, self.has_requests.notified()).await;
        }
        std::mem::take(&mut self.reviews.lock().untaken)
    }

    pub fn answer(&self, id: u64, answer: ReviewAnswer) {
        if let Some(question) = self.reviews.lock().questions.values_mut().find(|question| question.id == id) {
            question.at = clock::now();
            question.answer.send_replace(Some(answer));
        }
    }
}

impl Question {
    fn is_current(&self, now: Instant) -> bool {
        let has_answer = matches!(*self.answer.borrow(), Some(ReviewAnswer::Known(_) | ReviewAnswer::Unknown));
        now - self.at < if has_answer { ANSWER_TTL } else { FAILURE_TTL }
    }
}

/// Waits for an answer, even one that comes too late for the request that asked, and replicates it.
async fn replicate_answer(
    node: Arc<Node>,
    digest: String,
    replicated: Option<Expiring<AccessReview>>,
    mut answers: watch::Receiver<Option<ReviewAnswer>>,
    lifetime: Duration,
) {
    let _ = timeout(ANSWER_TTL, answers.wait_for(Option::is_some)).await;
    let review = match answers.borrow().clone() {
        Some(ReviewAnswer::Known(review)) => Some(review),
        Some(ReviewAnswer::Unknown) => None,
        Some(ReviewAnswer::Failed(_)) | None => return,
    };
    if let Some(change) = change_to_replicate(digest, replicated, review, lifetime, Timestamp::now()) {
        let _ = node.commit(change.into()).await;
    }
}

/// The change that brings the replicated answer up to date, if it differs or has used half of its lifetime.
///
/// An answer that allows nothing is not kept, since every pod of the cluster has a token that would get one.
fn change_to_replicate(
    digest: String,
    replicated: Option<Expiring<AccessReview>>,
    review: Option<AccessReview>,
    lifetime: Duration,
    now: Timestamp,
) -> Option<AccessChange> {
    let review = review.filter(|review| !review.permissions.0.is_empty());
    let is_current = match (&replicated, &review) {
        (Some(old), Some(new)) => *old.value == *new && old.expires_at > now + lifetime / 2,
        (old, new) => old.is_none() && new.is_none(),
    };
    let review = review.map(|review| Expiring { value: review.into(), expires_at: now + lifetime });
    (!is_current).then_some(AccessChange::RecordReview { digest, review })
}

fn namespaces_in_use(State { config, .. }: &State) -> Vec<String> {
    let checks = config.checks.iter().map(|(_, check)| check.name());
    let names = checks.chain(config.alerts.iter().map(|(_, alert)| alert.name()));
    let namespaces: BTreeSet<&str> = names.filter_map(namespace_of).collect();
    namespaces.into_iter().map(String::from).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Permissions, Role, RoleBinding};

    #[test]
    fn an_answer_is_replicated_only_if_it_changes_or_gets_old() {
        let now = Timestamp::UNIX_EPOCH;
        let review = |role| AccessReview { name: "ann".into(), permissions: RoleBinding::everywhere(role).into() };
        let held = |minutes| {
            Some(Expiring { value: review(Role::Viewer).into(), expires_at: now + Duration::from_mins(minutes) })
        };
        let writes = |old, new| change_to_replicate(String::new(), old, new, TOKEN_FALLBACK, now).is_some();
        assert!(!writes(held(31), Some(review(Role::Viewer))));
        assert!(writes(held(29), Some(review(Role::Viewer))) && writes(held(59), Some(review(Role::Responder))));
        let nothing = AccessReview { name: "ann".into(), permissions: Permissions::default() };
        assert!(writes(held(59), None) && writes(held(59), Some(nothing.clone())) && !writes(None, Some(nothing)));
    }
}
