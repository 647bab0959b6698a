//! The replicated credentials of the web pages and the API: tokens, sessions and login links.
//!
//! Only their digests are stored. They are long and random, so a plain SHA-256 is enough.

use std::{collections::BTreeMap, sync::Arc};

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{
    Actor, ActorKind, Invalid, Permissions, Role, RoleBinding, Secret, TimestampSchema, User, invalid, is_label_char,
    namespace_of, text::shorten,
};

/// What every API token starts with, so that people and secret scanners can tell what it is.
pub const TOKEN_PREFIX: &str = "qu_";

const MAX_TOKENS: usize = 1000;
const MAX_TOKENS_PER_NAMESPACE: usize = 100;
const MAX_TOKEN_NAME_LENGTH: usize = 63;
const MAX_SESSIONS: usize = 2000;
/// The limit on one person's sessions, so that signing in again and again does not end the sessions of others.
const MAX_SESSIONS_PER_ACTOR: usize = 20;
/// The limit on sessions from API tokens. A namespace's admin can make many tokens, whose sessions must not displace
/// those of people.
const MAX_TOKEN_SESSIONS: usize = 500;
const MAX_TOKEN_SESSIONS_PER_NAMESPACE: usize = 50;
const MAX_LOGIN_LINKS: usize = 100;
const MAX_REVIEWS: usize = 2000;

/// Everything by which a node knows who is calling. Each map is keyed by a digest.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Access {
    tokens: BTreeMap<String, Arc<ApiToken>>,
    sessions: BTreeMap<String, Expiring<Session>>,
    login_links: BTreeMap<String, Expiring<Session>>,
    /// What Kubernetes last allowed each user or token, for when its API server does not answer.
    reviews: BTreeMap<String, Expiring<AccessReview>>,
    /// Signs the links in notifications. It is empty until a node has an external URL.
    pub link_key: Secret,
}

/// A token for the API, without its secret.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ApiToken {
    pub name: String,
    #[serde(flatten)]
    pub binding: RoleBinding,
    #[schemars(with = "TimestampSchema")]
    pub created_at: Timestamp,
    pub created_by: Actor,
    /// Null if it does not expire.
    #[schemars(with = "Option<TimestampSchema>")]
    pub expires_at: Option<Timestamp>,
}

/// A browser that has signed in.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub actor: Actor,
    pub source: SessionSource,
}

/// Where a session's permissions come from.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SessionSource {
    /// They were fixed at the start, as by a login link.
    Fixed(Permissions),
    /// They are those of the API token with this digest, for as long as that is valid.
    Token(String),
    /// They are looked up for each request, so that a changed role takes effect.
    User(User),
}

/// What Kubernetes allows someone.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AccessReview {
    /// The name by which Kubernetes knows them.
    pub name: String,
    pub permissions: Permissions,
}

/// A value that is valid for a time.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Expiring<T> {
    pub value: Arc<T>,
    pub expires_at: Timestamp,
}

/// A change to [`Access`]. It is a stored and a wire format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AccessChange {
    CreateToken {
        digest: String,
        token: Arc<ApiToken>,
    },
    /// With the token's [full name](ApiToken::full_name).
    RevokeToken(String),
    CreateLoginLink {
        digest: String,
        session: Expiring<Session>,
    },
    /// `login_link` is the digest of the link that this uses up, if any.
    StartSession {
        digest: String,
        session: Expiring<Session>,
        login_link: Option<String>,
    },
    EndSession(String),
    /// Replaces or removes what is known of one user or token.
    RecordReview {
        digest: String,
        review: Option<Expiring<AccessReview>>,
    },
    /// It does nothing if there is a key already.
    SetLinkKey(Secret),
}

impl ApiToken {
    /// `NAMESPACE/NAME`, or only the name. Each namespace has names of its own.
    pub fn full_name(&self) -> String {
        match &self.binding.namespace {
            Some(namespace) => format!("{namespace}/{}", self.name),
            None => self.name.clone(),
        }
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.expires_at.is_some_and(|expiry| expiry <= now)
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        let is_allowed = |character| is_label_char(character) && character != '/';
        let starts_well = self.name.starts_with(|first: char| first.is_ascii_alphanumeric());
        if !starts_well || self.name.len() > MAX_TOKEN_NAME_LENGTH || !self.name.chars().all(is_allowed) {
            return Err(invalid!(
                "a token's name starts with a letter or a digit, and has up to {MAX_TOKEN_NAME_LENGTH} of those and - _ ."
            ));
        }
        self.binding.validate()
    }
}

impl<T> Expiring<T> {
    fn at(&self, now: Timestamp) -> Option<&Arc<T>> {
        (now < self.expires_at).then_some(&self.value)
    }
}

impl Access {
    /// The token with this digest, even if it has expired.
    pub fn token(&self, digest: &str) -> Option<&Arc<ApiToken>> {
        self.tokens.get(digest)
    }

    /// All tokens, in the order of their full names.
    pub fn tokens(&self) -> Vec<Arc<ApiToken>> {
        let mut tokens: Vec<_> = self.tokens.values().cloned().collect();
        tokens.sort_by_cached_key(|token| token.full_name());
        tokens
    }

    pub fn session(&self, digest: &str, now: Timestamp) -> Option<&Arc<Session>> {
        self.sessions.get(digest)?.at(now)
    }

    /// The session that the login link with this digest would start.
    pub fn login_link(&self, digest: &str, now: Timestamp) -> Option<&Arc<Session>> {
        self.login_links.get(digest)?.at(now)
    }

    pub fn review(&self, digest: &str, now: Timestamp) -> Option<&Expiring<AccessReview>> {
        self.reviews.get(digest).filter(|review| now < review.expires_at)
    }

    /// Applies a change at the leader's time `at`. An error leaves everything as it was.
    pub fn apply(&mut self, change: &AccessChange, at: Timestamp) -> Result<(), Invalid> {
        match change {
            AccessChange::CreateToken { digest, token } => {
                self.ensure_room_for(token)?;
                self.tokens.insert(digest.clone(), token.clone());
            }
            AccessChange::RevokeToken(name) => {
                if self.tokens.extract_if(.., |_, token| token.full_name() == *name).next().is_none() {
                    return Err(unknown_token(name));
                }
            }
            AccessChange::CreateLoginLink { digest, session } => {
                insert(&mut self.login_links, digest, session, MAX_LOGIN_LINKS, at);
            }
            AccessChange::StartSession { digest, session, login_link } => {
                if let Some(link) = login_link {
                    self.login_link(link, at).ok_or_else(|| invalid!("the link has expired, or has been used"))?;
                    self.login_links.remove(link);
                }
                let Actor { kind, name, .. } = &session.value.actor;
                self.limit_sessions(MAX_SESSIONS_PER_ACTOR, |other| other.kind == *kind && other.name == *name);
                let is_token = |kind| matches!(kind, ActorKind::Token | ActorKind::Kubernetes);
                if *kind == ActorKind::Token && namespace_of(name).is_some() {
                    let is_of_same_namespace =
                        |other: &Actor| other.kind == *kind && namespace_of(&other.name) == namespace_of(name);
                    self.limit_sessions(MAX_TOKEN_SESSIONS_PER_NAMESPACE, is_of_same_namespace);
                }
                if is_token(*kind) {
                    self.limit_sessions(MAX_TOKEN_SESSIONS, |other| is_token(other.kind));
                }
                insert(&mut self.sessions, digest, session, MAX_SESSIONS, at);
            }
            AccessChange::EndSession(digest) => _ = self.sessions.remove(digest),
            AccessChange::RecordReview { digest, review: Some(review) } => {
                insert(&mut self.reviews, digest, review, MAX_REVIEWS, at);
            }
            AccessChange::RecordReview { digest, review: None } => _ = self.reviews.remove(digest),
            AccessChange::SetLinkKey(key) if self.link_key.is_empty() => self.link_key = key.clone(),
            AccessChange::SetLinkKey(_) => {}
        }
        Ok(())
    }

    /// Whether any token or session has a role in only one namespace.
    pub fn has_tenants(&self) -> bool {
        let is_tenant = |session: &Expiring<Session>| match &session.value.source {
            SessionSource::Fixed(permissions) => !permissions.scope(Role::Viewer).is_all(),
            SessionSource::Token(_) | SessionSource::User(_) => false,
        };
        self.tokens.values().any(|token| token.binding.namespace.is_some()) || self.sessions.values().any(is_tenant)
    }

    fn ensure_room_for(&self, new: &ApiToken) -> Result<(), Invalid> {
        let namespace = &new.binding.namespace;
        let neighbours: Vec<_> = self.tokens.values().filter(|token| token.binding.namespace == *namespace).collect();
        if neighbours.iter().any(|token| token.name == new.name) {
            return Err(invalid!("the token {} exists already; revoke it, or choose another name", new.full_name()));
        }
        if self.tokens.len() >= MAX_TOKENS || (namespace.is_some() && neighbours.len() >= MAX_TOKENS_PER_NAMESPACE) {
            return Err(invalid!(
                "there can be {MAX_TOKENS} tokens, and {MAX_TOKENS_PER_NAMESPACE} in one namespace; revoke some"
            ));
        }
        Ok(())
    }

    /// Makes room for one more session among those of the actors that `counts` accepts, by ending their oldest.
    fn limit_sessions(&mut self, limit: usize, counts: impl Fn(&Actor) -> bool) {
        let own = self.sessions.iter().filter(|(_, session)| counts(&session.value.actor));
        if own.clone().count() >= limit
            && let Some(oldest) = own.min_by_key(|(_, session)| session.expires_at).map(|(digest, _)| digest.clone())
        {
            self.sessions.remove(&oldest);
        }
    }
}

/// The token that a user means by `reference`: the one with that full name, or else the only one with that name.
pub fn find_token<'a>(tokens: &'a [Arc<ApiToken>], reference: &str) -> Result<&'a ApiToken, Invalid> {
    if let Some(token) = tokens.iter().find(|token| token.full_name() == reference) {
        return Ok(token);
    }
    match tokens.iter().filter(|token| token.name == reference).collect::<Vec<_>>()[..] {
        [] => Err(unknown_token(reference)),
        [only] => Ok(only),
        [first, ..] => {
            Err(invalid!("several namespaces have a token {reference}; write it like {}", first.full_name()))
        }
    }
}

fn unknown_token(reference: &str) -> Invalid {
    invalid!("no token {:?}; `qu token list` shows those there are", shorten(reference, 130))
}

/// Adds an entry. It first drops those that have expired and then, at the limit, the one that would expire next.
fn insert<T: Clone>(
    entries: &mut BTreeMap<String, Expiring<T>>,
    digest: &str,
    entry: &Expiring<T>,
    limit: usize,
    now: Timestamp,
) {
    entries.retain(|other, entry| now < entry.expires_at && other != digest);
    if entries.len() >= limit
        && let Some(next) = entries.iter().min_by_key(|(_, entry)| entry.expires_at).map(|(digest, _)| digest.clone())
    {
        entries.remove(&next);
    }
    entries.insert(digest.to_owned(), entry.clone());
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::node, model::ActorKind};

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn session(name: &str, expiry: i64) -> Expiring<Session> {
        let actor = Actor::new(ActorKind::Oidc, name, &node("a"));
        let session = Session { actor, source: SessionSource::Fixed(Permissions::default()) };
        Expiring { value: session.into(), expires_at: at(expiry) }
    }

    fn create_token(access: &mut Access, name: &str, binding: &str) -> Result<(), Invalid> {
        let created_by = session("ann", 0).value.actor.clone();
        let binding = binding.parse().unwrap();
        let token = ApiToken { name: name.into(), binding, created_at: at(0), created_by, expires_at: None };
        access.apply(&AccessChange::CreateToken { digest: token.full_name(), token: token.into() }, at(0))
    }

    #[test]
    fn a_login_link_works_once_and_only_in_time() {
        let mut access = Access::default();
        let link = AccessChange::CreateLoginLink { digest: "link".into(), session: session("ann", 600) };
        access.apply(&link, at(0)).unwrap();
        let login_link = Some("link".into());
        let start = AccessChange::StartSession { digest: "new".into(), session: session("ann", 9000), login_link };
        assert_eq!([600, 599, 599].map(|second| access.apply(&start, at(second)).is_ok()), [false, true, false]);
        assert_eq!([8999, 9000].map(|second| access.session("new", at(second)).is_some()), [true, false]);
    }

    #[test]
    fn one_person_cannot_push_out_the_sessions_of_others() {
        let mut access = Access::default();
        for (number, name) in (1..3000).zip(["ann"].into_iter().chain(["bob"; 3000])) {
            let session = session(name, number);
            let start = AccessChange::StartSession { digest: number.to_string(), session, login_link: None };
            access.apply(&start, at(0)).unwrap();
        }
        assert_eq!(access.sessions.len(), 1 + MAX_SESSIONS_PER_ACTOR);
        assert!(access.session("1", at(0)).is_some() && access.session("2999", at(0)).is_some());
    }

    #[test]
    fn the_tokens_of_one_namespace_cannot_push_out_the_sessions_of_another() {
        let mut access = Access::default();
        for number in 1..600 {
            let name = if number == 1 { "bank/ci".into() } else { format!("shop/{number}") };
            let actor = Actor::new(ActorKind::Token, &name, &node("a"));
            let session = Session { actor, source: SessionSource::Token(name.clone()) };
            let session = Expiring { value: session.into(), expires_at: at(number) };
            access.apply(&AccessChange::StartSession { digest: name, session, login_link: None }, at(0)).unwrap();
        }
        assert!(access.session("bank/ci", at(0)).is_some());
    }

    #[test]
    fn each_namespace_has_its_own_names_and_its_own_limit() {
        let mut access = Access::default();
        create_token(&mut access, "ci", "editor:shop").unwrap();
        assert_eq!(find_token(&access.tokens(), "ci").unwrap().full_name(), "shop/ci");
        assert!(create_token(&mut access, "ci", "viewer:shop").is_err());
        let created = (0..200).filter(|number| create_token(&mut access, &number.to_string(), "viewer:shop").is_ok());
        assert_eq!(created.count(), MAX_TOKENS_PER_NAMESPACE - 1);
        create_token(&mut access, "ci", "editor:cart").unwrap();
        assert!(find_token(&access.tokens(), "ci").unwrap_err().to_string().contains("like cart/ci"));
    }
}
