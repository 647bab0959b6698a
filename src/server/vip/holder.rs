//! Decides when this node takes, renews and releases the VIPs.

use std::time::{Duration, Instant};

use super::{
    host::{IfPresent, VipHost},
    interface::LIFETIME,
};
use crate::{
    os::clock,
    server::{local_member::Leadership, warnings::Warnings},
};

const RENEW_INTERVAL: Duration = Duration::from_millis(500);
/// The time after which a VIP that is not renewed is certainly gone. The kernel's timer for this is coarse.
const EXPIRY_WAIT: Duration = LIFETIME.saturating_add(Duration::from_millis(1500));
/// How many of the first renewals are announced. Announcements are repeated because a host that misses one would use
/// the old link address until its cache expires.
const INITIAL_ANNOUNCEMENTS: u32 = 5;
/// After those, one renewal in this many is announced.
const RENEWALS_PER_ANNOUNCEMENT: u32 = 60;

/// Holds the VIPs while this node leads. At other times it checks that it could, so that a fault shows early.
pub struct VipHolder<H: VipHost> {
    host: H,
    /// How long a failure to assign the VIPs counts as a fault.
    cooldown: Duration,
    warnings: Warnings,
    leadership: Option<LeaderTerm>,
    held: Vec<H::Vip>,
    renewals: u32,
    next_renewal: Option<Instant>,
    fault: Option<Fault>,
}

/// A term in which this node leads, or led.
#[derive(Clone, Copy)]
struct LeaderTerm {
    term: u64,
    since: Instant,
    /// No earlier leader can still hold the VIPs.
    is_vip_free: bool,
}

/// Why this node cannot hold the VIPs.
struct Fault {
    reason: String,
    /// The fault lasts until then, even if the checks pass.
    until: Instant,
}

impl<H: VipHost> VipHolder<H> {
    pub fn new(host: H, cooldown: Duration, warnings: Warnings) -> Self {
        Self {
            host,
            cooldown,
            warnings,
            leadership: None,
            held: Vec::new(),
            renewals: 0,
            next_renewal: None,
            fault: None,
        }
    }

    /// Why this node cannot hold the VIPs, if it cannot.
    pub fn fault(&self) -> Option<&str> {
        self.fault.as_ref().map(|fault| fault.reason.as_str())
    }

    /// Takes, renews or releases the VIPs, as the node's leadership requires. Call it often.
    pub async fn update(&mut self, member: &impl Leadership) {
        let term = member.leader_term();
        if self.leadership.is_some_and(|leadership| Some(leadership.term) != term) {
            self.release(member).await;
        }
        let now = clock::now();
        let may_hold = term.is_some_and(|term| self.is_vip_free(member, term, now));
        let must_take_now = may_hold && self.held.is_empty() && self.fault.is_none();
        if !must_take_now && self.next_renewal.is_some_and(|due| now < due) {
            return;
        }
        self.next_renewal = Some(now + RENEW_INTERVAL);

        match self.host.locate(self.if_present(member)).await {
            // The lease may have ended during the lookup.
            Ok(vips) if may_hold && member.leader_term() == term => {
                // After a real failure the node stays out of leadership for a while, or it would return to fail again.
                let failure = self.assign(vips).await.err();
                self.fault = failure.map(|reason| Fault { reason, until: now + self.cooldown });
            }
            Ok(_) => drop(self.fault.take_if(|fault| fault.until <= now)),
            Err(reason) => self.fault = Some(Fault { reason, until: now }),
        }
        member.set_vip_failing(self.fault.is_some());
        self.warnings.update("vip", self.fault().map(String::from));
    }

    /// Removes the VIPs. Once the term is over for good, it announces that to the peers.
    pub async fn release(&mut self, member: &impl Leadership) {
        let held = std::mem::take(&mut self.held);
        if !held.is_empty() && !self.host.remove(held).await {
            // A VIP is still assigned, so the successor must wait for it to expire.
            self.leadership = None;
        }
        self.renewals = 0;
        if let Some(ended) = self.leadership.take_if(|leadership| member.has_left_term(leadership.term))
            && ended.is_vip_free
        {
            member.announce_vip_release(ended.term).await;
        }
    }

    /// Records that this node leads in `term`, and returns whether every earlier leader has lost the VIPs.
    fn is_vip_free(&mut self, member: &impl Leadership, term: u64, now: Instant) -> bool {
        let mut leadership = match self.leadership {
            Some(leadership) if leadership.term == term => leadership,
            _ => LeaderTerm { term, since: now, is_vip_free: false },
        };
        if !leadership.is_vip_free {
            leadership.is_vip_free = now - leadership.since >= EXPIRY_WAIT || member.is_vip_released_for(term);
        }
        self.leadership = Some(leadership);
        leadership.is_vip_free
    }

    fn if_present(&self, member: &impl Leadership) -> IfPresent {
        if !self.held.is_empty() {
            IfPresent::Held
        } else if member.uptime() < EXPIRY_WAIT {
            IfPresent::Leftover
        } else {
            IfPresent::Conflict
        }
    }

    async fn assign(&mut self, vips: Vec<H::Vip>) -> Result<(), String> {
        let is_new = self.held.is_empty();
        let announce = self.renewals < INITIAL_ANNOUNCEMENTS || self.renewals.is_multiple_of(RENEWALS_PER_ANNOUNCEMENT);
        // They count as held before the attempt, so that one that fails or is cancelled halfway is still cleaned up.
        self.held = vips.clone();
        self.renewals = self.renewals.wrapping_add(1);
        self.host.assign(vips, is_new, announce).await
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;
    use crate::server::fixtures::FakeMember;

    const COOLDOWN: Duration = Duration::from_secs(120);

    /// A host with one VIP.
    #[derive(Default)]
    struct FakeHost {
        is_assigned: std::cell::Cell<bool>,
        fails_to_assign: bool,
        fails_to_remove: bool,
    }

    impl VipHost for FakeHost {
        type Vip = ();

        async fn locate(&self, _: IfPresent) -> Result<Vec<()>, String> {
            Ok(vec![()])
        }

        async fn assign(&self, _: Vec<()>, _: bool, _: bool) -> Result<(), String> {
            self.is_assigned.set(!self.fails_to_assign);
            if self.fails_to_assign { Err("denied".into()) } else { Ok(()) }
        }

        async fn remove(&self, _: Vec<()>) -> bool {
            self.is_assigned.set(self.fails_to_remove);
            !self.fails_to_remove
        }
    }

    /// A holder that has just tried to take the VIP in term 2, after its predecessor released it.
    async fn successor(host: FakeHost) -> (VipHolder<FakeHost>, FakeMember) {
        let mut holder = VipHolder::new(host, COOLDOWN, Warnings::default());
        let mut member = FakeMember::with_peers(&["b"]);
        member.vip_released_term.set(Some(1));
        member.elect("a", 2);
        holder.update(&member).await;
        (holder, member)
    }

    #[tokio::test(start_paused = true)]
    async fn a_new_leader_waits_until_the_previous_vip_has_expired() {
        let mut holder = VipHolder::new(FakeHost::default(), COOLDOWN, Warnings::default());
        let member = FakeMember::new();
        holder.update(&member).await;
        advance(EXPIRY_WAIT - Duration::from_millis(1)).await;
        holder.update(&member).await;
        assert!(!holder.host.is_assigned.get());

        advance(Duration::from_millis(1)).await;
        holder.update(&member).await;
        assert!(holder.host.is_assigned.get());
    }

    #[tokio::test(start_paused = true)]
    async fn a_released_vip_is_taken_at_once_and_released_in_turn() {
        let (mut holder, mut member) = successor(FakeHost::default()).await;
        assert!(holder.host.is_assigned.get());

        member.elect("b", 3);
        holder.update(&member).await;
        assert!(!holder.host.is_assigned.get());
        assert_eq!(member.vip_released_term.get(), Some(2));
    }

    #[tokio::test(start_paused = true)]
    async fn a_vip_that_cannot_be_removed_is_not_announced_as_released() {
        let (mut holder, mut member) = successor(FakeHost { fails_to_remove: true, ..FakeHost::default() }).await;
        member.elect("b", 3);
        holder.update(&member).await;
        assert_eq!(member.vip_released_term.get(), Some(1));
    }

    #[tokio::test(start_paused = true)]
    async fn a_failure_to_assign_is_a_fault_for_the_whole_cooldown() {
        let (mut holder, mut member) = successor(FakeHost { fails_to_assign: true, ..FakeHost::default() }).await;
        member.elect("b", 3);
        advance(COOLDOWN / 2).await;
        holder.update(&member).await;
        assert!(member.is_vip_failing.get());
        assert_eq!(holder.warnings.messages(), ["denied"]);

        advance(COOLDOWN / 2).await;
        holder.update(&member).await;
        assert!(!member.is_vip_failing.get());
        assert_eq!(holder.fault(), None);
    }
}
