//! Raft's log and vote in the store.

use std::{
    fmt::Debug,
    io,
    ops::{Bound, RangeBounds},
    sync::Arc,
};

use openraft::{
    RaftLogReader,
    storage::{IOFlushed, LogState, RaftLogStorage},
    type_config::alias::{EntryOf, LogIdOf, VoteOf},
};
use parking_lot::Mutex;

use super::{
    disk::Disk,
    types::{Types, entry},
    writer::{Change, Writer},
};
use crate::{
    cluster::storage::{COMMITTED, PURGED, VOTE},
    protocol::consensus::{LogEntry, RaftVote},
};

/// What one message to a follower carries, unless a single record is larger.
const BATCH_BYTES: usize = 1 << 20;

/// The log as Raft uses it. Raft's one task awaits each call, so only a new vote and a truncation wait for the disk.
#[derive(Clone)]
pub struct Log {
    disk: Disk,
    pub writer: Writer,
    /// The last vote that is known to be on the disk.
    durable_vote: Arc<Mutex<Option<RaftVote>>>,
}

impl Log {
    pub fn new(disk: Disk, stored_vote: Option<RaftVote>) -> Self {
        Self { writer: Writer::start(disk.clone()), disk, durable_vote: Arc::new(Mutex::new(stored_vote)) }
    }

    /// Whether the disk holds a vote for that leader in that term.
    pub fn has_stored_vote_for(&self, ballot: RaftVote) -> bool {
        self.durable_vote.lock().is_some_and(|stored| stored.term == ballot.term && stored.leader == ballot.leader)
    }

    /// Waits until all that is queued is written.
    pub async fn flush(&self) -> io::Result<()> {
        self.writer.write(None).await
    }

    async fn entries(&self, start: u64, end: u64, max_bytes: Option<usize>) -> io::Result<Vec<EntryOf<Types>>> {
        Ok(self.writer.records(start..end, max_bytes).await?.into_iter().map(entry).collect())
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
        self.entries(start, end, None).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<EntryOf<Types>>> {
        self.entries(start, end, Some(BATCH_BYTES)).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        self.flush().await?;
        Ok(self.disk.read(|tables| tables.get(VOTE)).await?.map(Into::into))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        self.flush().await?;
        let (purged, last) = self.disk.read(|tables| Ok((tables.get(PURGED)?, tables.last_position()?))).await?;
        Ok(LogState { last_purged_log_id: purged.map(Into::into), last_log_id: last.map(Into::into) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let ballot: RaftVote = (*vote).into();
        // No other vote lies between one that was given and the same one won, so losing the second breaks no promise.
        if ballot.is_committed && self.has_stored_vote_for(ballot) {
            return self.writer.queue(Change::Won(ballot), drop).await;
        }
        self.writer.write(Some(Change::Vote(ballot))).await?;
        *self.durable_vote.lock() = Some(ballot);
        Ok(())
    }

    /// With this, a node that starts without quorum still has its configuration to probe by. Safety does not need it.
    async fn save_committed(&mut self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.writer.queue(Change::Committed(committed.map(Into::into)), drop).await
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<Types>>> {
        self.flush().await?;
        Ok(self.disk.read(|tables| tables.get(COMMITTED)).await?.flatten().map(Into::into))
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>, IntoIter: Send> + Send,
    {
        let records: Vec<LogEntry> = entries.into_iter().map(Into::into).collect();
        self.writer.queue(Change::Append(Arc::new(records)), |written| flushed.io_completed(written)).await
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        let start = last.map_or(0, |last| last.index + 1);
        self.writer.write(Some(Change::Truncate(start))).await
    }

    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        self.writer.queue(Change::Purge(last.into()), drop).await
    }
}
