//! Sends one message to a channel, from this node or through a peer.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{OwnedRwLockReadGuard, RwLock, RwLockWriteGuard},
    time::{sleep, timeout},
};

use crate::{
    cluster::{TICK, common_causes, context::Context},
    engine::outbox::{FailureKind, SendResult},
    model::{Alert, ClusterId, CommonCause, ItemKey, Notification, RaftId, SenderInfo},
    notify::{compose_with_causes, contain_panic},
    protocol::peer::{Request, Response},
};

/// How long a peer may take to send for the leader. This is longer than the timeout of any channel.
const RELAY_TIMEOUT: Duration = Duration::from_secs(80);
/// How long a leadership transfer or a shutdown waits for the sends in progress.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);

/// Renders notifications and hands them to the environment.
#[derive(Clone)]
pub struct NotificationSender {
    context: Arc<Context>,
    /// Each send from the outbox holds it for reading. Taking it for writing waits for those, and blocks new ones.
    in_progress: Arc<RwLock<()>>,
}

/// Marks a send as in progress until it is dropped.
pub type SendPermit = OwnedRwLockReadGuard<()>;

impl NotificationSender {
    pub fn new(context: Arc<Context>) -> Self {
        Self { context, in_progress: Arc::default() }
    }

    /// Returns `None` while sends are being drained.
    pub fn try_permit(&self) -> Option<SendPermit> {
        self.in_progress.clone().try_read_owned().ok()
    }

    /// Waits for the sends in progress, and blocks new ones until the guard is dropped. Gives up after a timeout.
    pub async fn drain(&self) -> Option<RwLockWriteGuard<'_, ()>> {
        timeout(DRAIN_TIMEOUT, self.in_progress.write()).await.ok()
    }

    /// Sends from this node. If the channel is unreachable from here, asks each other live voter in turn.
    pub async fn send_or_relay(
        &self,
        key: ItemKey,
        alert: &Arc<Alert>,
        notifications: &[Arc<Notification>],
    ) -> SendResult {
        let is_unreachable =
            |result: &SendResult| matches!(result, Err(failure) if failure.kind == FailureKind::Unreachable);
        let mut result = self.send(key, alert, notifications).await;
        if !is_unreachable(&result) {
            return result;
        }
        let view = self.context.view();
        for peer in view.live_voters().into_iter().filter(|peer| peer.raft_id != view.raft_id) {
            if !is_unreachable(&result) || self.context.leader_term().is_none() {
                break;
            }
            if let Some(relayed) = self.relay(peer.raft_id, key, notifications).await {
                let path = format!("through {}, since the master could not connect.", peer.node_id);
                result = relayed.map(|note| with_note(path, &note));
            }
        }
        result
    }

    /// Sends on behalf of `leader`. Declines if this node does not follow it, or a notification is delivered already.
    pub async fn send_for_leader(
        &self,
        leader: RaftId,
        key: ItemKey,
        notifications: &[Arc<Notification>],
    ) -> Option<SendResult> {
        let _permit = self.try_permit()?;
        if self.context.leader() != Some(leader) {
            return None;
        }
        let alert = {
            let state = self.context.replica.read();
            if notifications.iter().any(|notification| state.outbox.is_settled(key, notification.id)) {
                return None;
            }
            state.alert_for_channel(key)?.item.clone()
        };
        Some(self.send(key, &alert, notifications).await)
    }

    /// Sends a message with the given id from this node.
    pub async fn send_with_id(
        &self,
        id: String,
        alert: &Arc<Alert>,
        notifications: Vec<Arc<Notification>>,
    ) -> SendResult {
        self.render_and_send(id, alert, notifications, Vec::new()).await
    }

    async fn render_and_send(
        &self,
        id: String,
        alert: &Arc<Alert>,
        notifications: Vec<Arc<Notification>>,
        causes: Vec<CommonCause>,
    ) -> SendResult {
        let render = {
            let alert = alert.clone();
            let ack_links = self.context.replica.read().ack_links(&alert, &notifications);
            let sender = SenderInfo { ack_links, ..self.context.config.sender_info.clone() };
            move |_: &_| compose_with_causes(&alert, id, notifications, causes, &sender)
        };
        // A batch may run a slow template 400 times, which would delay Raft's heartbeats on this thread.
        let (message, template_error) = self.context.store.offload(render).await;
        let note = contain_panic(async { self.context.env.send(alert.clone(), message).await }).await?;
        Ok(match template_error {
            Some(error) => with_note(format!("{error}; the default was used."), &note),
            None => note,
        })
    }

    async fn send(&self, key: ItemKey, alert: &Arc<Alert>, notifications: &[Arc<Notification>]) -> SendResult {
        let ids: Vec<u64> = notifications.iter().map(|notification| notification.id).collect();
        let causes = common_causes::of_digest(&self.context, key, alert, notifications).await;
        self.render_and_send(message_id(self.context.cluster_id, &ids), alert, notifications.to_vec(), causes).await
    }

    /// Asks `peer` to send. Returns `None` if it did not try, or went down in the meantime.
    async fn relay(&self, peer: RaftId, alert: ItemKey, notifications: &[Arc<Notification>]) -> Option<SendResult> {
        let request = Request::Deliver { alert, notifications: notifications.to_vec() };
        let peer_down = async {
            while self.context.view().is_live(peer) {
                sleep(TICK).await;
            }
        };
        tokio::select! {
            biased;
            response = self.context.peers.call(peer, request, RELAY_TIMEOUT) => match response {
                Ok(Response::Delivered(result)) => Some(result),
                _ => None,
            },
            () = peer_down => None,
        }
    }
}

/// The id of a message with the notifications `ids`. It is the same on every node, so receivers can drop a repeat.
fn message_id(cluster: ClusterId, ids: &[u64]) -> String {
    let first = ids.iter().min().copied().unwrap_or_default();
    let last = ids.iter().max().copied().unwrap_or_default();
    if first < last { format!("{cluster}-{first}-{last}-{}", ids.len()) } else { format!("{cluster}-{first}") }
}

fn with_note(sentence: String, note: &str) -> String {
    format!("{sentence} {note}").trim_end().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_id_names_its_notifications_in_any_order() {
        let cluster = ClusterId(1);
        assert_eq!(message_id(cluster, &[7]), format!("{cluster}-7"));
        assert_eq!(message_id(cluster, &[9, 7, 8]), format!("{cluster}-7-9-3"));
        assert_eq!(message_id(cluster, &[]), format!("{cluster}-0"));
    }
}
