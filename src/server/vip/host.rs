//! The operations on all of this node's VIPs at once, run off the async thread.

use std::time::{Duration, Instant};

use ipnet::IpNet;
use tracing::{info, warn};

use super::interface::Vip;
use crate::{os::threads::run_blocking, server::settings::Settings};

/// How long after the check of the lease a VIP may still be assigned. A process that was frozen for longer may have a
/// successor by now.
const MAX_ASSIGN_DELAY: Duration = Duration::from_secs(1);

/// How to treat a VIP that is already on the host.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IfPresent {
    /// This node holds it.
    Held,
    /// It may be left over from this node's previous process.
    Leftover,
    /// Something else must have assigned it.
    Conflict,
}

/// The host's network interfaces, as far as the VIPs need them.
pub trait VipHost {
    /// One VIP, with the interface that was found for it.
    type Vip: Clone;

    /// Finds each VIP's interface, and checks that this node could assign it. Changes nothing.
    async fn locate(&self, if_present: IfPresent) -> Result<Vec<Self::Vip>, String>;
    /// Assigns the VIPs or renews their lifetime, and announces them to the local network if `announce` is set.
    async fn assign(&self, vips: Vec<Self::Vip>, is_new: bool, announce: bool) -> Result<(), String>;
    /// Removes the VIPs, and returns whether all of them are gone.
    async fn remove(&self, vips: Vec<Self::Vip>) -> bool;
}

/// The real interfaces, through netlink.
pub struct RealVipHost {
    nets: Vec<IpNet>,
    interface: Option<String>,
}

impl RealVipHost {
    /// `None` if no VIP is configured.
    pub fn new(settings: &Settings) -> Option<Self> {
        if settings.vip.0.is_empty() {
            return None;
        }
        Some(Self { nets: settings.vip.0.clone(), interface: settings.vip_interface.clone() })
    }
}

impl VipHost for RealVipHost {
    type Vip = Vip;

    async fn locate(&self, if_present: IfPresent) -> Result<Vec<Vip>, String> {
        let nets = self.nets.clone();
        let interface = self.interface.clone();
        let locate = move |net| locate(net, interface.as_deref(), if_present).map_err(|error| cannot_hold(net, &error));
        run_blocking(move || nets.into_iter().map(locate).collect()).await
    }

    async fn assign(&self, vips: Vec<Vip>, is_new: bool, announce: bool) -> Result<(), String> {
        let deadline = Instant::now() + MAX_ASSIGN_DELAY;
        run_blocking(move || for_each_before(deadline, Instant::now, &vips, |vip| assign(vip, is_new, announce))).await
    }

    async fn remove(&self, vips: Vec<Vip>) -> bool {
        run_blocking(move || vips.iter().filter(|vip| remove(vip)).count() == vips.len()).await
    }
}

/// Calls `assign` for each VIP until `deadline` has passed. The rest are left to the next renewal, which checks the
/// lease.
fn for_each_before<V>(
    deadline: Instant,
    now: impl Fn() -> Instant,
    vips: &[V],
    assign: impl FnMut(&V) -> Result<(), String>,
) -> Result<(), String> {
    vips.iter().take_while(|_| now() < deadline).try_for_each(assign)
}

fn locate(net: IpNet, interface: Option<&str>, if_present: IfPresent) -> Result<Vip, String> {
    let vip = Vip::locate(net, interface)?;
    if vip.is_present && if_present == IfPresent::Conflict {
        return Err("something else has assigned it to this host".into());
    }
    if if_present != IfPresent::Held {
        vip.check_permission()?;
    }
    Ok(vip)
}

fn assign(vip: &Vip, is_new: bool, announce: bool) -> Result<(), String> {
    vip.set().map_err(|error| cannot_hold(vip.net, &error))?;
    if is_new {
        info!(address = %vip.net, interface = %vip.interface, "holding the floating address");
    }
    if announce
        && let Err(error) = vip.announce()
        && is_new
    {
        warn!(address = %vip.net, %error, "cannot announce the floating address; other hosts will be slow to follow");
    }
    Ok(())
}

/// Returns whether the VIP is gone.
fn remove(vip: &Vip) -> bool {
    let result = vip.remove();
    match &result {
        Ok(()) => info!(address = %vip.net, "released the floating address"),
        Err(error) => warn!(address = %vip.net, %error, "cannot remove the floating address; it will expire by itself"),
    }
    result.is_ok()
}

fn cannot_hold(net: IpNet, error: &str) -> String {
    format!("this node cannot hold {net}: {error}")
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn a_process_that_is_frozen_during_a_renewal_assigns_no_further_vip() {
        let now = Cell::new(Instant::now());
        let mut assigned = Vec::new();
        let assign_and_freeze = |vip: &&'static str| {
            assigned.push(*vip);
            now.set(now.get() + Duration::from_secs(6));
            Ok(())
        };
        for_each_before(now.get() + MAX_ASSIGN_DELAY, || now.get(), &["IPv4", "IPv6"], assign_and_freeze).unwrap();
        assert_eq!(assigned, ["IPv4"]);
    }
}
