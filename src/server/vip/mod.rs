//! The floating address, which follows the master and is never in two places.
//!
//! It is renewed only under the master's lease, which ends before a successor can be elected. So a successor that
//! waits out one lifetime is safe whatever became of its predecessor, and need not wait if that says it has let go.

mod interface;

use std::time::{Duration, Instant};

use tracing::{info, warn};

use self::interface::{LIFETIME, Vip};
use super::Daemon;
use crate::{
    cluster::{Node, storage::run_blocking},
    os::clock,
};

const RENEW_EVERY: Duration = Duration::from_millis(500);
/// The kernel's timer for this is coarse.
const SURELY_EXPIRED: Duration = LIFETIME.saturating_add(Duration::from_millis(1500));
/// A lost announcement would otherwise leave a neighbour wrong until its cache expires.
const ANNOUNCED_RENEWALS: u32 = 5;
const ANNOUNCE_AGAIN_EVERY: u32 = 60;
const RELEASE_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Float {
    tenure: Option<Tenure>,
    held: Vec<Vip>,
    renewals: u32,
    next_turn: Option<Instant>,
    /// Why it cannot be held, and until when that stands even if a rehearsal passes.
    pub fault: Option<(String, Instant)>,
}

#[derive(Clone, Copy)]
struct Tenure {
    term: u64,
    since: Instant,
    /// No earlier master can still hold the address.
    is_clear: bool,
}

impl Daemon {
    /// `term` is the one in which this node is the master just now.
    pub(super) async fn tend_address(&self, node: &Node, float: &mut Float, term: Option<u64>) {
        if self.settings.vip.0.is_empty() {
            return;
        }
        if float.tenure.is_some_and(|tenure| Some(tenure.term) != term) {
            float.release(node).await;
        }
        let now = clock::now();
        let is_entitled = term.is_some_and(|term| {
            let tenure =
                float.tenure.filter(|it| it.term == term).unwrap_or(Tenure { term, since: now, is_clear: false });
            let is_clear = tenure.is_clear || now - tenure.since >= SURELY_EXPIRED || node.is_vip_released_for(term);
            float.tenure.insert(Tenure { is_clear, ..tenure }).is_clear
        });
        let is_awaited = is_entitled && float.held.is_empty() && float.fault.is_none();
        if !is_awaited && float.next_turn.is_some_and(|turn| now < turn) {
            return;
        }
        float.next_turn = Some(now + RENEW_EVERY);
        match self.locate_addresses(node, float).await {
            Ok(vips) if is_entitled && node.leader_term() == term => {
                // One that has really failed stays out of office for a while, or it would come back just to fail again.
                float.fault = float.hold(vips).await.err().map(|why| (why, now + self.settings.leader_cooldown));
            }
            Ok(_) => drop(float.fault.take_if(|(_, until)| *until <= now)),
            Err(why) => float.fault = Some((why, now)),
        }
        node.floating.lock().is_failing = float.fault.is_some();
        self.notice("vip", float.fault.as_ref().map(|(why, _)| why.clone()));
    }

    async fn locate_addresses(&self, node: &Node, float: &Float) -> Result<Vec<Vip>, String> {
        let (nets, name) = (self.settings.vip.0.clone(), self.settings.vip_interface.clone());
        // Just after a start, it may be what this node left behind when it was killed.
        let (may_be_own, is_renewal) = (node.uptime() < SURELY_EXPIRED, !float.held.is_empty());
        let locate = move |net| {
            let usable = Vip::locate(net, name.as_deref()).and_then(|vip| match vip.is_present {
                _ if is_renewal => Ok(vip),
                true if !may_be_own => Err("something else has put it on this host".into()),
                _ => vip.check_permission().map(|()| vip),
            });
            usable.map_err(|why| format!("this node cannot hold {net}: {why}"))
        };
        run_blocking(move || nets.into_iter().map(locate).collect()).await
    }
}

impl Float {
    async fn hold(&mut self, vips: Vec<Vip>) -> Result<(), String> {
        let (renewal, is_new) = (self.renewals, self.held.is_empty());
        (self.held, self.renewals) = (vips.clone(), renewal.wrapping_add(1));
        let hold = move |vip: &Vip| {
            vip.set().map_err(|why| format!("this node cannot hold {}: {why}", vip.net))?;
            if is_new {
                info!("holding {} on {}", vip.net, vip.interface);
            }
            let is_due = renewal < ANNOUNCED_RENEWALS || renewal % ANNOUNCE_AGAIN_EVERY == 0;
            match is_due.then(|| vip.announce()) {
                Some(Err(why)) if is_new => {
                    warn!("cannot announce {}, so neighbours will be slow to follow: {why}", vip.net)
                }
                _ => {}
            }
            Ok(())
        };
        run_blocking(move || vips.iter().try_for_each(hold)).await
    }

    pub(super) async fn release(&mut self, node: &Node) {
        let held = std::mem::take(&mut self.held);
        let is_removed = |vip: &&Vip| {
            let removal = vip.remove().inspect(|()| info!("gave up {}", vip.net));
            removal.inspect_err(|why| warn!("cannot remove {}, which will expire by itself: {why}", vip.net)).is_ok()
        };
        if !held.is_empty() && !run_blocking(move || held.iter().filter(is_removed).count() == held.len()).await {
            self.tenure = None;
        }
        self.renewals = 0;
        if let Some(Tenure { term, is_clear: true, .. }) = self.tenure.take_if(|tenure| node.has_left_term(tenure.term))
        {
            node.floating.lock().released_term = Some(term);
            node.ping_peers(RELEASE_PATIENCE).await;
        }
    }
}
