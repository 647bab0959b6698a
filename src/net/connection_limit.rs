//! A bound on the connections of callers who have proved nothing, which a flood cannot turn against the others.

use std::{
    collections::{BTreeMap, HashMap},
    convert::Infallible,
    net::IpAddr,
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::sync::oneshot;

const MAX_UNAUTHENTICATED: usize = 256;

#[derive(Clone, Default)]
pub struct ConnectionLimit(Arc<Mutex<Waiting>>);

#[derive(Default)]
struct Waiting {
    last_ticket: u64,
    /// Dropping the sender ends the stay.
    stays: BTreeMap<u64, (IpAddr, oneshot::Sender<Infallible>)>,
}

impl ConnectionLimit {
    /// Runs `stay` unless it is evicted. A full lobby drops the oldest stay of its busiest address, since refusing the
    /// newest would let a flood shut everyone out.
    pub fn admit<F: Future>(&self, from: IpAddr, stay: F) -> impl Future<Output = Option<F::Output>> + use<F> {
        let (mut waiting, (place, evicted)) = (self.0.lock(), oneshot::channel());
        if waiting.stays.len() >= MAX_UNAUTHENTICATED {
            let mut load: HashMap<IpAddr, usize> = HashMap::new();
            waiting.stays.values().for_each(|(address, _)| *load.entry(*address).or_default() += 1);
            let victim =
                waiting.stays.iter().rev().max_by_key(|(_, (address, _))| load[address]).map(|(ticket, _)| *ticket);
            victim.map(|ticket| waiting.stays.remove(&ticket));
        }
        waiting.last_ticket += 1;
        let (lobby, ticket) = (self.clone(), waiting.last_ticket);
        waiting.stays.insert(ticket, (from, place));
        async move {
            let outcome = tokio::select! {
                biased;
                _ = evicted => None,
                outcome = stay => Some(outcome),
            };
            lobby.0.lock().stays.remove(&ticket);
            outcome
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn a_flood_evicts_only_itself_oldest_first() {
        let lobby = ConnectionLimit::default();
        let stays =
            (0..1000).map(|number| lobby.admit([127, 0, 0, 2 + u8::from(number > 0)].into(), async move { number }));
        let served: Vec<usize> = join_all(stays.collect::<Vec<_>>()).await.into_iter().flatten().collect();
        assert_eq!(served, [0].into_iter().chain(1001 - MAX_UNAUTHENTICATED..1000).collect::<Vec<_>>());
        assert!(lobby.0.lock().stays.is_empty());
    }
}
