//! A member's search for peers that are not where the roster says.
//!
//! Changing the roster needs quorum, so a cluster whose addresses have all changed could never tell itself so. And a
//! node that slept while its peers were replaced knows nobody who could bring it up to date.

use std::{convert::Infallible, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::time::sleep;

use crate::{
    cluster::{Node, transport::Credential},
    model::Address,
    os::clock,
    protocol::handshake::{JoinRequest, JoinResponse},
    server::Daemon,
};

const SEARCH_INTERVAL: Duration = Duration::from_secs(2);

impl Daemon {
    pub async fn search_for_peers(&self, node: &Node) -> Infallible {
        loop {
            sleep(node.until_tick(SEARCH_INTERVAL)).await;
            let (lost, mut accounted_for) = node.peer_reachability();
            if lost.is_empty() {
                continue;
            }
            accounted_for.push(self.settings.advertise.clone());
            let found = self.settings.join.clone().unwrap_or_default().resolve(&self.dialer.dns).await;
            let listed = lost.iter().map(|peer| peer.advertise.clone()).collect();
            let mut leads = [found.all().unwrap_or_default(), self.hints.lock().fresh(clock::now()), listed].concat();
            leads.retain(|lead| !accounted_for.contains(lead));
            leads.sort();
            leads.dedup();

            join_all(lost.iter().map(|peer| node.find_peer(peer, &leads))).await;
            if node.leader().is_none() {
                join_all(leads.iter().map(|lead| self.ask_for_roster(node, lead))).await;
            }
        }
    }

    async fn ask_for_roster(&self, node: &Node, address: &Address) {
        let secret = Some(node.replica.read().secret.clone()).filter(|secret| !secret.is_empty());
        let Some(secret) = secret else { return };
        if let Ok((Ok(JoinResponse::Welcome { cluster, members: roster }), _)) =
            self.dialer.request(address, Credential::Secret(&secret, None), &JoinRequest::Members).await
            && cluster == node.cluster_id
        {
            node.learn_members(&Arc::new(roster));
        }
    }
}
