//! openraft's log storage: the log, the vote and the commit index, kept in the store.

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
    types::{TypeConfig, to_openraft_entry},
    writer::{Change, LogWriter},
};
use crate::{
    cluster::storage::{COMMITTED, PURGED, VOTE},
    protocol::consensus::{LogEntry, RaftVote},
};

/// The most that one message to a follower carries, unless a single entry is larger.
const MAX_BATCH_BYTES: usize = 1 << 20;

/// The log as openraft uses it.
///
/// openraft's single task awaits each call, so only a new vote and a truncation wait for the disk. The rest is queued.
#[derive(Clone)]
pub struct Log {
    disk: Disk,
    pub writer: LogWriter,
    /// The last vote that is known to be on the disk.
    durable_vote: Arc<Mutex<Option<RaftVote>>>,
}

impl Log {
    pub fn new(disk: Disk, stored_vote: Option<RaftVote>) -> Self {
        Self { writer: LogWriter::start(disk.clone()), disk, durable_vote: Arc::new(Mutex::new(stored_vote)) }
    }

    /// Whether the disk holds a vote for this leader in this term, committed or not.
    pub fn has_stored_vote_for(&self, vote: RaftVote) -> bool {
        self.durable_vote.lock().is_some_and(|stored| stored.term == vote.term && stored.leader == vote.leader)
    }

    /// Waits until every queued change is written.
    pub async fn flush(&self) -> io::Result<()> {
        self.writer.write(None).await
    }

    async fn entries(&self, start: u64, end: u64, max_bytes: Option<usize>) -> io::Result<Vec<EntryOf<TypeConfig>>> {
        Ok(self.writer.entries(start..end, max_bytes).await?.into_iter().map(to_openraft_entry).collect())
    }
}

impl RaftLogReader<TypeConfig> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<EntryOf<TypeConfig>>> {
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

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<EntryOf<TypeConfig>>> {
        self.entries(start, end, Some(MAX_BATCH_BYTES)).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<TypeConfig>>> {
        self.flush().await?;
        Ok(self.disk.read(|tables| tables.get(VOTE)).await?.map(Into::into))
    }
}

impl RaftLogStorage<TypeConfig> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<TypeConfig>> {
        self.flush().await?;
        let (purged, last) = self.disk.read(|tables| Ok((tables.get(PURGED)?, tables.last_position()?))).await?;
        Ok(LogState { last_purged_log_id: purged.map(Into::into), last_log_id: last.map(Into::into) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<TypeConfig>) -> io::Result<()> {
        let vote: RaftVote = (*vote).into();
        // No other vote orders between a granted vote and the same one committed, so losing this write is safe.
        if vote.is_committed && self.has_stored_vote_for(vote) {
            return self.writer.queue(Change::VoteCommitted(vote), drop).await;
        }
        self.writer.write(Some(Change::Vote(vote))).await?;
        *self.durable_vote.lock() = Some(vote);
        Ok(())
    }

    /// Safety does not need this. It lets a node that starts without a quorum apply its log, and so probe its checks.
    async fn save_committed(&mut self, committed: Option<LogIdOf<TypeConfig>>) -> io::Result<()> {
        self.writer.queue(Change::Committed(committed.map(Into::into)), drop).await
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<TypeConfig>>> {
        self.flush().await?;
        Ok(self.disk.read(|tables| tables.get(COMMITTED)).await?.flatten().map(Into::into))
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<TypeConfig>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<TypeConfig>, IntoIter: Send> + Send,
    {
        let entries: Vec<LogEntry> = entries.into_iter().map(Into::into).collect();
        self.writer.queue(Change::Append(Arc::new(entries)), |written| flushed.io_completed(written)).await
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<TypeConfig>>) -> io::Result<()> {
        let start = last.map_or(0, |last| last.index + 1);
        self.writer.write(Some(Change::Truncate(start))).await
    }

    async fn purge(&mut self, last: LogIdOf<TypeConfig>) -> io::Result<()> {
        self.writer.queue(Change::Purge(last.into()), drop).await
    }
}
