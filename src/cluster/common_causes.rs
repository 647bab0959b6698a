//! Asks the leader what the failing checks have in common.

use std::{collections::HashSet, sync::Arc, time::Duration};

use super::{context::Context, leader};
use crate::{
    model::{Alert, CommonCause, FeatureLevel, Grouping, ItemKey, Notification},
    protocol::peer::{Request, Response},
};

/// A digest waits no longer than this for its common causes, and then goes out without them.
const TIMEOUT: Duration = Duration::from_secs(2);

/// The causes among the checks that notify `alert`, or among all checks. `None` if no leader answers in time.
pub async fn of_leader(context: &Context, alert: Option<ItemKey>) -> Option<Vec<CommonCause>> {
    if context.level() < FeatureLevel::V2 {
        return Some(Vec::new());
    }
    let response = leader::ask(context, Request::CommonCauses { alert }, TIMEOUT).await?;
    if let Response::CommonCauses(causes) = response { Some(causes) } else { None }
}

/// The causes of the failures in a digest. Any other message has none.
pub async fn of_digest(
    context: &Context,
    key: ItemKey,
    alert: &Alert,
    notifications: &[Arc<Notification>],
) -> Vec<CommonCause> {
    let failures = notifications.iter().filter(|notification| notification.is_firing());
    let firing: HashSet<ItemKey> = failures.map(|notification| notification.check_key).collect();
    let is_digest = notifications.len() > 1 && matches!(alert.grouping(), Grouping::DigestAbove(_));
    if !is_digest || firing.is_empty() {
        return Vec::new();
    }
    let mut causes = of_leader(context, Some(key)).await.unwrap_or_default();
    causes.retain(|cause| cause.checks.iter().any(|(check, _)| firing.contains(check)));
    causes
}
