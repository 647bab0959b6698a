//! Resolves the host names of the alert channels ahead of time, so that a DNS outage can still be notified.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use super::MAINTENANCE_INTERVAL;
use crate::{engine::state::Config, model::Alert, notify::Notifier, os::clock, server::local_member::LocalMember};

const REFRESH_INTERVAL: Duration = Duration::from_secs(300);
const MAX_CONCURRENT_LOOKUPS: usize = 8;

/// The task that keeps the notifier's cache of addresses filled.
pub struct AddressPrefetch {
    /// The configuration version at the last poll.
    seen_version: u64,
    next_refresh: Instant,
}

impl AddressPrefetch {
    pub fn new() -> Self {
        Self { seen_version: 0, next_refresh: clock::now() }
    }

    pub async fn run(mut self, member: &impl LocalMember, notifier: &Notifier) -> Infallible {
        loop {
            let alerts = self.alerts_due(&member.state().config, clock::now());
            stream::iter(alerts)
                .for_each_concurrent(MAX_CONCURRENT_LOOKUPS, |alert| notifier.clone().prefetch_addresses(alert))
                .await;
            sleep(member.until_tick(MAINTENANCE_INTERVAL)).await;
        }
    }

    /// All alerts if one has changed or a refresh is due, and otherwise none.
    fn alerts_due(&mut self, config: &Config, now: Instant) -> Vec<Arc<Alert>> {
        let is_due = now >= self.next_refresh || config.alerts_changed_since(self.seen_version);
        self.seen_version = config.version;
        if !is_due {
            return Vec::new();
        }
        self.next_refresh = now + REFRESH_INTERVAL;
        config.alerts.items()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::server::fixtures::FakeMember;

    #[test]
    fn addresses_are_fetched_at_the_start_after_a_change_of_alerts_and_periodically() {
        let member = FakeMember::new();
        member.add_alert("chat");
        let mut prefetch = AddressPrefetch::new();
        let now = clock::now();
        let mut due = |at| prefetch.alerts_due(&member.state().config, at).len();
        assert_eq!(due(now), 1);

        member.add_check("shop");
        assert_eq!(due(now), 0);
        member.add_alert("pager");
        assert_eq!(due(now), 2);
        assert_eq!(due(now + REFRESH_INTERVAL / 2), 0);
        assert_eq!(due(now + REFRESH_INTERVAL), 2);
    }
}
