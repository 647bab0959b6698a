//! Runs openraft's own storage test suite against the log and the state machine.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use openraft::{
    StorageError,
    testing::log::{StoreBuilder, Suite},
};
use tempfile::TempDir;

use super::{
    Replica,
    disk::Disk,
    log::Log,
    state_machine::StateMachine,
    types::{TypeConfig, seeded},
};
use crate::{
    cluster::{
        storage::Store,
        transport::{Network, Peers},
    },
    model::{Peer, RaftId},
    protocol::peer::{CallError, Request, Response},
};

/// A network on which no call ever completes.
struct NoNetwork;

impl Network for NoNetwork {
    fn call(&self, _: &Peer, _: Request, _: Duration) -> BoxFuture<'static, Result<Response, CallError>> {
        Box::pin(std::future::pending())
    }
}

struct OnDiskBuilder;

impl StoreBuilder<TypeConfig, Log, StateMachine, TempDir> for OnDiskBuilder {
    async fn build(&self) -> Result<(TempDir, Log, StateMachine), StorageError<TypeConfig>> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("state.db");
        Store::create(&path, RaftId(1), |_| Ok(())).unwrap();
        let disk = Disk::new(Store::open(&path).unwrap());
        let peers = Peers::new(Arc::new(NoNetwork), Arc::default());
        let machine = StateMachine::load(disk.clone(), Arc::new(Replica::new(1)), peers).await.unwrap();
        Ok((dir, Log::new(disk, None), machine))
    }
}

#[tokio::test(start_paused = true)]
async fn the_store_passes_openrafts_storage_suite() {
    seeded(1, Suite::test_all(OnDiskBuilder)).await.unwrap();
}
