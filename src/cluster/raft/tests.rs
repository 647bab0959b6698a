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
    types::{Types, seeded},
};
use crate::{
    cluster::{
        storage::Store,
        transport::{Network, Peers},
    },
    model::{Peer, RaftId},
    protocol::peer::{CallError, Request, Response},
};

struct Unplugged;

impl Network for Unplugged {
    fn call(&self, _: &Peer, _: Request, _: Duration) -> BoxFuture<'static, Result<Response, CallError>> {
        Box::pin(std::future::pending())
    }
}

struct OnDisk;

impl StoreBuilder<Types, Log, StateMachine, TempDir> for OnDisk {
    async fn build(&self) -> Result<(TempDir, Log, StateMachine), StorageError<Types>> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("state.db");
        Store::create(&path, RaftId(1), |_| Ok(())).unwrap();
        let disk = Disk::new(Store::open(&path).unwrap());
        let peers = Peers::new(Arc::new(Unplugged), Arc::default());
        let machine = StateMachine::load(disk.clone(), Arc::new(Replica::new(1)), peers).await.unwrap();
        Ok((dir, Log::new(disk, None), machine))
    }
}

#[tokio::test(start_paused = true)]
async fn the_store_passes_openrafts_storage_suite() {
    seeded(1, Suite::test_all(OnDisk)).await.unwrap();
}
