//! Asks the API server what a user or a token may do, for the daemon beside this operator.
//!
//! Whoever may get a namespace's UptimeChecks is a viewer there, and a responder if they may also create
//! UptimeSilences.

use std::convert::Infallible;

use futures_util::{StreamExt, TryStreamExt, stream};
use k8s_openapi::api::{
    authentication::v1::{TokenReview, TokenReviewSpec},
    authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec},
};
use kube::{Api, api::PostParams};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::{API_TIMEOUT, DAEMON_RETRY_INTERVAL};
use crate::{
    client::Client,
    engine::access::AccessReview,
    model::{Permissions, Role, RoleBinding, User, text::root_cause},
    protocol::{
        access::{ReviewAnswer, ReviewRequest, ReviewSubject},
        control::{AnswerReview, TakeReviewRequests},
    },
};

/// A token for this audience is of no use at the API server, and so is safer to send to qu.
const AUDIENCE: &str = "quptime";
/// Kubernetes reserves these names, and `system:masters` may do anything.
const RESERVED_PREFIX: &str = "system:";
const MAX_CONCURRENT_SUBJECTS: usize = 8;
const MAX_CONCURRENT_NAMESPACES: usize = 8;

/// What the API server puts in front of the names that an identity provider gives.
#[derive(Debug, Clone, Default)]
pub struct NamePrefixes {
    pub user: String,
    pub group: String,
}

/// Answers the daemon's questions, whether or not it is the leader.
pub async fn answer_reviews(api: &kube::Client, daemon: &Client, prefixes: &NamePrefixes) -> Infallible {
    let take = async |()| {
        let requests = daemon.call(TakeReviewRequests {}).await;
        if requests.is_err() {
            sleep(DAEMON_RETRY_INTERVAL).await;
        }
        stream::iter(requests.unwrap_or_default())
    };
    let answer = async |request: ReviewRequest| {
        let answer = match timeout(API_TIMEOUT, review(api, &request, prefixes)).await {
            Ok(Ok(answer)) => answer,
            Ok(Err(error)) => ReviewAnswer::Failed(root_cause(&error)),
            Err(_) => ReviewAnswer::Failed("the API server did not answer in time".into()),
        };
        if let ReviewAnswer::Failed(error) = &answer {
            warn!(%error, "cannot ask the API server who may use the web pages");
        }
        let _ = daemon.call(AnswerReview { id: request.id, answer }).await;
    };
    loop {
        stream::repeat(()).then(&take).flatten().for_each_concurrent(MAX_CONCURRENT_SUBJECTS, &answer).await;
    }
}

async fn review(api: &kube::Client, request: &ReviewRequest, prefixes: &NamePrefixes) -> kube::Result<ReviewAnswer> {
    let subject = match &request.subject {
        ReviewSubject::Token(token) => authenticate(api, token.expose()).await?,
        ReviewSubject::User(user) => subject_of(user, prefixes),
    };
    let Some(subject) = subject else { return Ok(ReviewAnswer::Unknown) };
    let everywhere = binding_in(api, &subject, None).await?;
    let mut bindings = Vec::from_iter(everywhere.clone());
    if everywhere.is_none_or(|binding| binding.role < Role::Responder) {
        let lookups = stream::iter(&request.namespaces).map(|namespace| binding_in(api, &subject, Some(namespace)));
        let found: Vec<_> = lookups.buffered(MAX_CONCURRENT_NAMESPACES).try_collect().await?;
        bindings.extend(found.into_iter().flatten());
    }
    Ok(ReviewAnswer::Known(AccessReview { name: subject.user.unwrap_or_default(), permissions: Permissions(bindings) }))
}

/// The owner of a token for qu or for the API server. `None` if it is not valid.
async fn authenticate(api: &kube::Client, token: &str) -> kube::Result<Option<SubjectAccessReviewSpec>> {
    for audiences in [Some(vec![AUDIENCE.to_owned()]), None] {
        let review =
            TokenReview { spec: TokenReviewSpec { audiences, token: Some(token.into()) }, ..TokenReview::default() };
        let status = Api::all(api.clone()).create(&PostParams::default(), &review).await?.status.unwrap_or_default();
        if let (Some(true), Some(user)) = (status.authenticated, status.user) {
            let (groups, extra, uid) = (user.groups, user.extra, user.uid);
            return Ok(Some(SubjectAccessReviewSpec { user: user.username, groups, extra, uid, ..Default::default() }));
        }
    }
    Ok(None)
}

/// A person as Kubernetes would know them. No provider or proxy can make anyone one of its own users or groups.
///
/// `system:authenticated` is left out too, because qu's provider may know people whom the API server does not.
fn subject_of(User { name, groups }: &User, prefixes: &NamePrefixes) -> Option<SubjectAccessReviewSpec> {
    let is_allowed = |name: &String| !name.starts_with(RESERVED_PREFIX);
    let user = format!("{}{name}", prefixes.user);
    let groups = groups.iter().map(|group| format!("{}{group}", prefixes.group)).filter(is_allowed).collect();
    is_allowed(&user).then(|| SubjectAccessReviewSpec { user: Some(user), groups: Some(groups), ..Default::default() })
}

/// The subject's role in one namespace, or in all.
async fn binding_in(
    api: &kube::Client,
    subject: &SubjectAccessReviewSpec,
    namespace: Option<&String>,
) -> kube::Result<Option<RoleBinding>> {
    let may = async |verb: &str, resource: &str| {
        let attributes = ResourceAttributes {
            group: Some("quptime.io".into()),
            resource: Some(resource.into()),
            verb: Some(verb.into()),
            namespace: namespace.cloned(),
            ..ResourceAttributes::default()
        };
        let spec = SubjectAccessReviewSpec { resource_attributes: Some(attributes), ..subject.clone() };
        let review = SubjectAccessReview { spec, ..SubjectAccessReview::default() };
        let reviewed = Api::all(api.clone()).create(&PostParams::default(), &review).await?;
        kube::Result::<bool>::Ok(reviewed.status.is_some_and(|status| status.allowed))
    };
    if !may("get", "uptimechecks").await? {
        return Ok(None);
    }
    let role = if may("create", "uptimesilences").await? { Role::Responder } else { Role::Viewer };
    Ok(Some(RoleBinding { role, namespace: namespace.cloned() }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_provider_cannot_claim_the_names_that_kubernetes_reserves() {
        let user = |name: &str| User { name: name.into(), groups: vec!["system:masters".into(), "shop".into()] };
        let plain = NamePrefixes::default();
        assert_eq!(subject_of(&user("ann"), &plain).unwrap().groups.unwrap(), ["shop"]);
        assert!(subject_of(&user("system:admin"), &plain).is_none());
        let prefixed = subject_of(&user("ann"), &NamePrefixes { user: "id:".into(), group: "id:".into() }).unwrap();
        assert_eq!((prefixed.user.unwrap(), prefixed.groups.unwrap()[1].clone()), ("id:ann".into(), "id:shop".into()));
    }
}
