//! This node's copy of the replicated state, and a way to follow its changes without reading all of it.

use std::collections::VecDeque;

use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};
use tokio::sync::watch;

use crate::{
    engine::state::{ApplyResult, Proposal, State},
    model::ItemKey,
    protocol::status::Cursor,
};

/// A reader that is more than this many changes behind must read all checks again.
const MAX_JOURNAL_LENGTH: usize = 1 << 16;

/// The replicated state as this node has applied it, with a journal of the checks that changed.
pub struct Replica {
    inner: RwLock<Inner>,
    changed: watch::Sender<()>,
}

struct Inner {
    state: State,
    /// The checks that changed most recently, oldest first. The last one is at `end`.
    journal: VecDeque<ItemKey>,
    end: Cursor,
}

/// The checks whose definition or verdict changed.
pub enum ChangedChecks {
    Only(Vec<ItemKey>),
    /// Any check may have changed or been removed.
    All,
}

impl Replica {
    /// An empty replica. `stream` must be random, so that a cursor from an earlier run is not taken for one of this.
    pub fn new(stream: u64) -> Self {
        let inner =
            Inner { state: State::empty(), journal: VecDeque::new(), end: Cursor { stream, ..Cursor::default() } };
        Self { inner: RwLock::new(inner), changed: watch::Sender::new(()) }
    }

    /// The current state. No entry can be applied while the guard is held.
    pub fn read(&self) -> MappedRwLockReadGuard<'_, State> {
        RwLockReadGuard::map(self.inner.read(), |inner| &inner.state)
    }

    /// A receiver that is notified whenever the state may have changed.
    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Returns once `condition` holds for the state. The caller sets the timeout.
    pub async fn wait_until(&self, condition: impl Fn(&State) -> bool) {
        let mut changes = self.subscribe();
        while !condition(&self.read()) && changes.changed().await.is_ok() {}
    }

    /// The position of the latest change.
    pub fn cursor(&self) -> Cursor {
        self.inner.read().end
    }

    /// The state, and the checks that changed since `cursor`. The cursor is advanced to the latest change.
    pub fn changes_since(&self, cursor: &mut Cursor) -> (MappedRwLockReadGuard<'_, State>, ChangedChecks) {
        let inner = self.inner.read();
        let changed = inner.changes_since(*cursor);
        *cursor = inner.end;
        (RwLockReadGuard::map(inner, |inner| &inner.state), changed)
    }

    pub(super) fn apply(&self, proposal: &Proposal) -> ApplyResult {
        let mut inner = self.inner.write();
        let mut changed = Vec::new();
        let result = inner.state.apply(proposal, &mut changed);
        inner.end.version = inner.state.config.version;
        inner.end.offset += changed.len() as u64;
        inner.journal.extend(changed);
        let excess = inner.journal.len().saturating_sub(MAX_JOURNAL_LENGTH);
        inner.journal.drain(..excess);
        drop(inner);
        self.changed.send_replace(());
        result
    }

    /// Replaces the whole state. It starts a new stream, so every reader gets [`ChangedChecks::All`].
    pub(super) fn replace(&self, state: State) {
        let mut inner = self.inner.write();
        let end = Cursor { stream: inner.end.stream.wrapping_add(1), offset: 0, version: state.config.version };
        *inner = Inner { state, journal: VecDeque::new(), end };
        drop(inner);
        self.changed.send_replace(());
    }
}

impl Inner {
    fn changes_since(&self, cursor: Cursor) -> ChangedChecks {
        if cursor.stream == self.end.stream
            && let Some(behind) = self.end.offset.checked_sub(cursor.offset)
            && let Some(start) = self.journal.len().checked_sub(behind as usize)
        {
            ChangedChecks::Only(self.journal.range(start..).copied().collect())
        } else {
            ChangedChecks::All
        }
    }
}

impl ChangedChecks {
    /// The checks to read again, sorted and without duplicates. `known` lists those that the reader has.
    pub fn keys(self, state: &State, known: impl Iterator<Item = ItemKey>) -> Vec<ItemKey> {
        let mut keys = match self {
            Self::Only(keys) => keys,
            Self::All => known.chain(state.config.checks.iter().map(|(key, _)| key)).collect(),
        };
        keys.sort_unstable();
        keys.dedup();
        keys
    }
}
