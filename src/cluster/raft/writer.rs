//! The log writer: a task that writes changes in order, so that Raft keeps sending heartbeats while the disk works.

use std::{
    collections::VecDeque,
    io,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};

use super::disk::Disk;
use crate::{
    cluster::storage::{COMMITTED, PURGED, StoreError, Tables, VOTE},
    os::clock,
    protocol::{
        consensus::{LogEntry, LogPosition, RaftVote},
        encoded_size,
    },
};

/// The length of the queue. When it is full, Raft waits.
const MAX_QUEUED: usize = 256;
/// How long written entries stay in memory, to be replicated and applied from there.
///
/// Reading them from the store would wait for any write in progress.
const CACHE_TTL: Duration = Duration::from_secs(10);
const MAX_CACHED_APPENDS: usize = 64;

/// One change to the log or the vote.
pub enum Change {
    Append(Arc<Vec<LogEntry>>),
    Vote(RaftVote),
    /// Marks the stored vote as committed. Safety does not depend on it.
    VoteCommitted(RaftVote),
    /// The commit index. Safety does not depend on it.
    Committed(Option<LogPosition>),
    /// Deletes the entries from this index on.
    Truncate(u64),
    /// Deletes the entries up to and including this one.
    Purge(LogPosition),
}

impl Change {
    fn must_be_durable(&self) -> bool {
        !matches!(self, Self::VoteCommitted(_) | Self::Committed(_))
    }

    fn write(&self, tables: &Tables<'_>) -> Result<(), StoreError> {
        match self {
            Self::Append(entries) => tables.append(entries),
            Self::Vote(vote) | Self::VoteCommitted(vote) => tables.set(VOTE, vote),
            Self::Committed(position) => tables.set(COMMITTED, position),
            Self::Truncate(start) => tables.delete_entries(*start..u64::MAX),
            Self::Purge(last) => {
                tables.delete_entries(0..last.index + 1)?;
                tables.set(PURGED, last)
            }
        }
    }
}

/// An item in the writer's queue.
struct Job {
    /// `None` for a flush, which only waits for the jobs before it.
    change: Option<Change>,
    on_written: Box<dyn FnOnce(io::Result<()>) + Send>,
}

/// The end of the log in memory: the appends that were written recently, followed by those that are still queued.
#[derive(Default)]
struct Tail {
    appends: VecDeque<Arc<Vec<LogEntry>>>,
    /// When each of the written appends was written. It is parallel to the start of `appends`.
    written_at: VecDeque<Instant>,
    /// The entries before this index are purged, or about to be.
    first_index: u64,
}

impl Tail {
    /// Records that these changes are in the store, and evicts the appends that are too old or too many.
    fn mark_written(&mut self, changes: &[Change], now: Instant) {
        for change in changes {
            match change {
                Change::Append(_) => self.written_at.push_back(now),
                Change::Truncate(_) => self.evict(self.written_at.len()),
                _ => {}
            }
        }
        let expired = self.written_at.partition_point(|written| now - *written >= CACHE_TTL);
        let excess = self.written_at.len().saturating_sub(MAX_CACHED_APPENDS);
        self.evict(expired.max(excess));
    }

    /// Drops this many of the oldest appends, which must have been written.
    fn evict(&mut self, appends: usize) {
        self.appends.drain(..appends);
        self.written_at.drain(..appends);
    }
}

/// A handle to the task that writes the log. The task ends when the last handle is dropped.
#[derive(Clone)]
pub struct LogWriter {
    disk: Disk,
    jobs: mpsc::Sender<Job>,
    tail: Arc<Mutex<Tail>>,
}

impl LogWriter {
    pub fn start(disk: Disk) -> Self {
        let (jobs, queue) = mpsc::channel(MAX_QUEUED);
        let tail = Arc::<Mutex<Tail>>::default();
        tokio::spawn(write_jobs(disk.clone(), queue, tail.clone()));
        Self { disk, jobs, tail }
    }

    /// Queues a change, without waiting for the disk. [`LogWriter::entries`] reflects an append or a purge at once.
    pub async fn queue(
        &self,
        change: Change,
        on_written: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<()> {
        let slot = self.jobs.reserve().await.map_err(io::Error::other)?;
        match &change {
            Change::Append(entries) => self.tail.lock().appends.push_back(entries.clone()),
            Change::Purge(last) => self.tail.lock().first_index = last.index + 1,
            _ => {}
        }
        slot.send(Job { change: Some(change), on_written: Box::new(on_written) });
        Ok(())
    }

    /// Queues a change, if any, and waits until it and everything before it are written.
    pub async fn write(&self, change: Option<Change>) -> io::Result<()> {
        let (sender, written) = oneshot::channel();
        let job = Job { change, on_written: Box::new(move |result| drop(sender.send(result))) };
        self.jobs.send(job).await.map_err(|_| io::Error::other("the log writer has stopped"))?;
        written.await.map_err(io::Error::other)?
    }

    pub fn has_unwritten_entries(&self) -> bool {
        let tail = self.tail.lock();
        tail.appends.len() > tail.written_at.len()
    }

    /// The entries in `range`, from the store and from memory.
    ///
    /// With `max_bytes`, it stops before the entry that would exceed that size, unless it is the first. It may stop
    /// sooner.
    pub async fn entries(&self, range: Range<u64>, max_bytes: Option<usize>) -> io::Result<Vec<LogEntry>> {
        // Memory is read first. An entry is evicted only once the store has it, so none can be missed.
        let (appends, start) = {
            let tail = self.tail.lock();
            (tail.appends.clone(), range.start.max(tail.first_index))
        };
        let first_in_memory = appends.front().and_then(|entries| entries.first());
        let stored_end = first_in_memory.map_or(range.end, |first| first.position.index.min(range.end));
        let mut entries = Vec::new();
        if start < stored_end {
            let limit = max_bytes.unwrap_or(usize::MAX);
            entries = self.disk.read(move |tables| tables.entries(start..stored_end, limit)).await?;
            if max_bytes.is_some() && !entries.is_empty() {
                return Ok(entries);
            }
        }
        let in_memory = appends.iter().flat_map(|entries| entries.iter());
        let mut bytes = 0;
        for entry in in_memory.filter(|entry| (start..range.end).contains(&entry.position.index)) {
            if let Some(max_bytes) = max_bytes {
                bytes += encoded_size(entry);
                if bytes > max_bytes && !entries.is_empty() {
                    break;
                }
            }
            entries.push(entry.clone());
        }
        Ok(entries)
    }
}

/// The writer's task. All queued changes share one transaction, so a slow disk costs latency but little throughput.
async fn write_jobs(disk: Disk, mut queue: mpsc::Receiver<Job>, tail: Arc<Mutex<Tail>>) {
    let mut jobs = Vec::new();
    // After a failure nothing more is written, or the log would have a hole.
    let mut failure: Option<String> = None;
    loop {
        // The timeout lets cached entries expire while nothing is written.
        if timeout(CACHE_TTL, queue.recv_many(&mut jobs, MAX_QUEUED)).await == Ok(0) {
            return;
        }
        let changes: Arc<[Change]> = jobs.iter_mut().filter_map(|job| job.change.take()).collect();
        if failure.is_none() && !changes.is_empty() {
            failure = write_changes(&disk, changes.clone()).await.err().map(|error| error.to_string());
        }
        if failure.is_none() {
            tail.lock().mark_written(&changes, clock::now());
        }
        for job in jobs.drain(..) {
            let result = match &failure {
                Some(failure) => Err(io::Error::other(failure.clone())),
                None => Ok(()),
            };
            (job.on_written)(result);
        }
    }
}

/// Writes changes in one transaction. If an entry raises the feature level, the store's format is raised first.
async fn write_changes(disk: &Disk, changes: Arc<[Change]>) -> io::Result<()> {
    for change in changes.iter() {
        if let Change::Append(entries) = change {
            let format = entries.iter().filter_map(LogEntry::raises_level_to).max().unwrap_or_default();
            disk.migrate(format).await?;
        }
    }
    let must_be_durable = changes.iter().any(Change::must_be_durable);
    let write = move |tables: &Tables<'_>| changes.iter().try_for_each(|change| change.write(tables));
    if must_be_durable { disk.write(write).await } else { disk.write_lazily(write).await }
}
