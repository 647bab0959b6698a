//! Creates API tokens and login links. The cluster stores only the digest of each.

use std::time::Duration;

use jiff::Timestamp;
use url::Url;

use super::local_member::LocalMember;
use crate::{
    engine::{
        access::{AccessChange, ApiToken, Expiring, Session, SessionSource, TOKEN_PREFIX},
        state::Refusal,
    },
    model::{Actor, ActorKind, Period, RoleBinding, Secret, sha256_digest},
    os::random,
    protocol::access::NewApiToken,
};

const MAX_TOKEN_TTL: Duration = Duration::from_hours(3650 * 24);
const MAX_LOGIN_LINK_TTL: Duration = Duration::from_hours(24);

/// Commits a new token, and returns its secret.
pub async fn create_token(member: &impl LocalMember, new: NewApiToken, by: Actor) -> Result<Secret, Refusal> {
    let NewApiToken { name, role, namespace, ttl } = new;
    let created_at = Timestamp::now();
    let expires_at = ttl.map(|ttl| expiry(created_at, ttl, MAX_TOKEN_TTL)).transpose()?;
    let token =
        ApiToken { name, binding: RoleBinding { role, namespace }, created_at, created_by: by.clone(), expires_at };
    token.validate()?;
    let secret = format!("{TOKEN_PREFIX}{}", random::text::<32>());
    let change = AccessChange::CreateToken { digest: sha256_digest(secret.as_bytes()), token: token.into() };
    member.commit_as(change.into(), by).await?;
    Ok(secret.into())
}

/// Commits a link that signs one browser in, and returns it. `base` is the URL of the web pages.
pub async fn create_login_link(
    member: &impl LocalMember,
    base: &Url,
    binding: RoleBinding,
    ttl: Period,
    by: Actor,
) -> Result<Secret, Refusal> {
    binding.validate()?;
    let actor = Actor { kind: ActorKind::LoginLink, ..by.clone() };
    let session = Session { actor, source: SessionSource::Fixed(binding.into()) };
    let session = Expiring { value: session.into(), expires_at: expiry(Timestamp::now(), ttl, MAX_LOGIN_LINK_TTL)? };
    let code = random::text::<32>();
    let change = AccessChange::CreateLoginLink { digest: sha256_digest(code.as_bytes()), session };
    member.commit_as(change.into(), by).await?;
    Ok(format!("{base}sign-in?code={code}").into())
}

fn expiry(now: Timestamp, ttl: Period, max: Duration) -> Result<Timestamp, Refusal> {
    if ttl.0 < Duration::from_secs(1) || ttl.0 > max {
        return Err(Refusal::invalid(format!("the lifetime is out of range; use 1s to {}d", max.as_secs() / 86_400)));
    }
    Ok(now + ttl.0)
}
