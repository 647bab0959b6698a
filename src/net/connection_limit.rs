//! A limit on unauthenticated connections, which a flood from one address cannot use to lock others out.

use std::{
    collections::{BTreeMap, HashMap},
    convert::Infallible,
    net::IpAddr,
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::sync::oneshot;

const MAX_UNAUTHENTICATED: usize = 256;

/// The unauthenticated connections of one listener.
///
/// At the limit, it evicts the oldest connection of the address that has the most. Refusing the newest instead would
/// let a flood lock everyone out.
#[derive(Clone, Default)]
pub struct ConnectionLimit(Arc<Mutex<Connections>>);

#[derive(Default)]
struct Connections {
    last_id: u64,
    /// By id, which is also oldest first.
    open: BTreeMap<u64, Connection>,
}

struct Connection {
    from: IpAddr,
    /// Dropping this evicts the connection.
    _evict: oneshot::Sender<Infallible>,
}

impl ConnectionLimit {
    /// Counts a connection while `serve` runs. The future yields `None` if the connection is evicted first.
    pub fn admit<F: Future>(&self, from: IpAddr, serve: F) -> impl Future<Output = Option<F::Output>> + use<F> {
        let (evict, evicted) = oneshot::channel();
        let id = self.0.lock().insert(Connection { from, _evict: evict });
        let limit = self.clone();
        async move {
            let output = tokio::select! {
                biased;
                _ = evicted => None,
                output = serve => Some(output),
            };
            limit.0.lock().open.remove(&id);
            output
        }
    }
}

impl Connections {
    /// Adds a connection, evicting another if need be, and returns its id.
    fn insert(&mut self, connection: Connection) -> u64 {
        if self.open.len() >= MAX_UNAUTHENTICATED
            && let Some(id) = self.oldest_of_busiest_address()
        {
            self.open.remove(&id);
        }
        self.last_id += 1;
        self.open.insert(self.last_id, connection);
        self.last_id
    }

    fn oldest_of_busiest_address(&self) -> Option<u64> {
        let mut counts: HashMap<IpAddr, usize> = HashMap::new();
        for connection in self.open.values() {
            *counts.entry(connection.from).or_default() += 1;
        }
        // `max_by_key` returns the last of equals, so the order is reversed to get the oldest.
        let (id, _) = self.open.iter().rev().max_by_key(|(_, connection)| counts[&connection.from])?;
        Some(*id)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn a_flood_evicts_only_its_own_connections_oldest_first() {
        let limit = ConnectionLimit::default();
        let mut connections = Vec::new();
        for number in 0..1000 {
            let from = if number == 0 { [127, 0, 0, 2] } else { [127, 0, 0, 3] };
            connections.push(limit.admit(from.into(), async move { number }));
        }
        let served: Vec<usize> = join_all(connections).await.into_iter().flatten().collect();
        assert_eq!(served, [0].into_iter().chain(1001 - MAX_UNAUTHENTICATED..1000).collect::<Vec<_>>());
        assert!(limit.0.lock().open.is_empty());
    }
}
