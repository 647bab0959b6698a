//! Raft's log and vote in the store.

use std::{
    fmt::Debug,
    io,
    ops::{Bound, RangeBounds},
};

use openraft::{
    RaftLogReader,
    storage::{IOFlushed, LogState, RaftLogStorage},
    type_config::alias::{EntryOf, LogIdOf, VoteOf},
};

use super::{
    disk::Disk,
    types::{Types, entry},
};
use crate::{
    protocol::consensus::Record,
    storage::{COMMITTED, PURGED, VOTE},
};

/// What one message to a follower carries, unless a single record is larger.
const BATCH_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Log(pub Disk);

impl Log {
    async fn entries(&self, start: u64, end: u64, most_bytes: usize) -> io::Result<Vec<EntryOf<Types>>> {
        let records = self.0.read(move |tables| tables.records(start..end, most_bytes)).await?;
        Ok(records.into_iter().map(entry).collect())
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        let start = match range.start_bound() {
            Bound::Included(start) => *start,
            Bound::Excluded(before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(last) => last.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => u64::MAX,
        };
        self.entries(start, end, usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<EntryOf<Types>>> {
        self.entries(start, end, BATCH_BYTES).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.0.read(|tables| tables.get(VOTE)).await?.map(Into::into))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let (purged, last) = self.0.read(|tables| Ok((tables.get(PURGED)?, tables.last_position()?))).await?;
        Ok(LogState { last_purged_log_id: purged.map(Into::into), last_log_id: last.map(Into::into) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let ballot = (*vote).into();
        self.0.write(move |tables| tables.set(VOTE, &ballot)).await
    }

    /// With this, a node that starts without quorum still has its configuration to probe by. Safety does not need it.
    async fn save_committed(&mut self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        let committed = committed.map(Into::into);
        self.0.write_lazily(move |tables| tables.set(COMMITTED, &committed)).await
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<Types>>> {
        Ok(self.0.read(|tables| tables.get(COMMITTED)).await?.flatten().map(Into::into))
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>, IntoIter: Send> + Send,
    {
        let records: Vec<Record> = entries.into_iter().map(Into::into).collect();
        self.0.migrate(records.iter().filter_map(Record::raises_level_to).max().unwrap_or_default()).await?;
        self.0.write(move |tables| tables.append(&records)).await?;
        flushed.io_completed(Ok(()));
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        let start = last.map_or(0, |last| last.index + 1);
        self.0.write(move |tables| tables.delete_records(start..u64::MAX)).await
    }

    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        self.0
            .write(move |tables| {
                tables.delete_records(0..last.index + 1)?;
                tables.set(PURGED, &last.into())
            })
            .await
    }
}
