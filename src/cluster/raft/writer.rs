//! Writes the log in the background, in order, so that Raft goes on with heartbeats while the disk works.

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

/// With this many changes queued, Raft waits.
const MAX_QUEUED: usize = 256;
/// Written records stay in memory to be replicated and applied, since a read of the store waits for any write.
const KEEP_WRITTEN_FOR: Duration = Duration::from_secs(10);
const MAX_KEPT_APPENDS: usize = 64;

/// One change to the log or the vote.
pub enum Change {
    Append(Arc<Vec<LogEntry>>),
    Vote(RaftVote),
    /// The stored vote has won. Safety does not depend on this.
    Won(RaftVote),
    /// Safety does not depend on this either.
    Committed(Option<LogPosition>),
    /// Deletes the records from this index on.
    Truncate(u64),
    /// Deletes the records up to and including this one.
    Purge(LogPosition),
}

impl Change {
    fn must_be_durable(&self) -> bool {
        !matches!(self, Self::Won(_) | Self::Committed(_))
    }

    fn write(&self, tables: &Tables<'_>) -> Result<(), StoreError> {
        match self {
            Self::Append(records) => tables.append(records),
            Self::Vote(ballot) | Self::Won(ballot) => tables.set(VOTE, ballot),
            Self::Committed(position) => tables.set(COMMITTED, position),
            Self::Truncate(start) => tables.delete_entries(*start..u64::MAX),
            Self::Purge(last) => {
                tables.delete_entries(0..last.index + 1)?;
                tables.set(PURGED, last)
            }
        }
    }
}

struct Job {
    /// `None` only waits for the jobs before it.
    change: Option<Change>,
    on_written: Box<dyn FnOnce(io::Result<()>) + Send>,
}

/// The end of the log, in memory.
#[derive(Default)]
struct Tail {
    appends: VecDeque<Arc<Vec<LogEntry>>>,
    /// When each of the first of `appends` was written. The others are still queued.
    written: VecDeque<Instant>,
    /// The records before this index are purged, or about to be.
    first_index: u64,
}

impl Tail {
    fn note_written(&mut self, changes: &[Change], now: Instant) {
        for change in changes {
            match change {
                Change::Append(_) => self.written.push_back(now),
                Change::Truncate(_) => self.forget(self.written.len()),
                _ => {}
            }
        }
        let expired = self.written.partition_point(|written| now - *written >= KEEP_WRITTEN_FOR);
        self.forget(expired.max(self.written.len().saturating_sub(MAX_KEPT_APPENDS)));
    }

    fn forget(&mut self, appends: usize) {
        self.appends.drain(..appends);
        self.written.drain(..appends);
    }
}

/// A handle to the task that writes the log. The task ends with the last handle.
#[derive(Clone)]
pub struct Writer {
    disk: Disk,
    jobs: mpsc::Sender<Job>,
    tail: Arc<Mutex<Tail>>,
}

impl Writer {
    pub fn start(disk: Disk) -> Self {
        let (jobs, queue) = mpsc::channel(MAX_QUEUED);
        let tail = Arc::<Mutex<Tail>>::default();
        tokio::spawn(write_jobs(disk.clone(), queue, tail.clone()));
        Self { disk, jobs, tail }
    }

    /// Returns once the change is queued. [`Writer::records`] shows an append or a purge from then on.
    pub async fn queue(
        &self,
        change: Change,
        on_written: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<()> {
        let slot = self.jobs.reserve().await.map_err(io::Error::other)?;
        match &change {
            Change::Append(records) => self.tail.lock().appends.push_back(records.clone()),
            Change::Purge(last) => self.tail.lock().first_index = last.index + 1,
            _ => {}
        }
        slot.send(Job { change: Some(change), on_written: Box::new(on_written) });
        Ok(())
    }

    /// Returns once the change, if any, and all that were queued before it are written.
    pub async fn write(&self, change: Option<Change>) -> io::Result<()> {
        let (sender, written) = oneshot::channel();
        let job = Job { change, on_written: Box::new(move |result| drop(sender.send(result))) };
        self.jobs.send(job).await.map_err(|_| io::Error::other("the log's writer has ended"))?;
        written.await.map_err(io::Error::other)?
    }

    pub fn has_unwritten_records(&self) -> bool {
        let tail = self.tail.lock();
        tail.appends.len() > tail.written.len()
    }

    /// Stops before the record that would pass `max_bytes`, unless it is the first. It may stop sooner.
    pub async fn records(&self, range: Range<u64>, max_bytes: Option<usize>) -> io::Result<Vec<LogEntry>> {
        // These are taken first: a record leaves them only once the store has it.
        let (appends, start) = {
            let tail = self.tail.lock();
            (tail.appends.clone(), range.start.max(tail.first_index))
        };
        let first_in_memory = appends.front().and_then(|records| records.first());
        let stored_end = first_in_memory.map_or(range.end, |first| first.position.index.min(range.end));
        let mut records = Vec::new();
        if start < stored_end {
            let limit = max_bytes.unwrap_or(usize::MAX);
            records = self.disk.read(move |tables| tables.entries(start..stored_end, limit)).await?;
            if max_bytes.is_some() && !records.is_empty() {
                return Ok(records);
            }
        }
        let in_memory = appends.iter().flat_map(|records| records.iter());
        let mut bytes = 0;
        for record in in_memory.filter(|record| (start..range.end).contains(&record.position.index)) {
            if let Some(max_bytes) = max_bytes {
                bytes += encoded_size(record);
                if bytes > max_bytes && !records.is_empty() {
                    break;
                }
            }
            records.push(record.clone());
        }
        Ok(records)
    }
}

/// All that is queued goes into one transaction, so a slow disk costs latency and little throughput.
async fn write_jobs(disk: Disk, mut queue: mpsc::Receiver<Job>, tail: Arc<Mutex<Tail>>) {
    let mut jobs = Vec::new();
    // After a failure nothing more is written, or the log would have a hole.
    let mut failure: Option<String> = None;
    loop {
        if timeout(KEEP_WRITTEN_FOR, queue.recv_many(&mut jobs, MAX_QUEUED)).await == Ok(0) {
            return;
        }
        let changes: Arc<[Change]> = jobs.iter_mut().filter_map(|job| job.change.take()).collect();
        if failure.is_none() && !changes.is_empty() {
            failure = write_changes(&disk, changes.clone()).await.err().map(|error| error.to_string());
        }
        if failure.is_none() {
            tail.lock().note_written(&changes, clock::now());
        }
        for job in jobs.drain(..) {
            (job.on_written)(failure.clone().map_or(Ok(()), |failure| Err(io::Error::other(failure))));
        }
    }
}

async fn write_changes(disk: &Disk, changes: Arc<[Change]>) -> io::Result<()> {
    for change in changes.iter() {
        if let Change::Append(records) = change {
            disk.migrate(records.iter().filter_map(LogEntry::raises_level_to).max().unwrap_or_default()).await?;
        }
    }
    let must_be_durable = changes.iter().any(Change::must_be_durable);
    let write = move |tables: &Tables<'_>| changes.iter().try_for_each(|change| change.write(tables));
    if must_be_durable { disk.write(write).await } else { disk.write_lazily(write).await }
}
