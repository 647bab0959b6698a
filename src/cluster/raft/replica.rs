//! This node's copy of the replicated state, and a way to follow its changes without reading all of it.

use std::collections::VecDeque;

use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};
use tokio::sync::watch;

use crate::{
    engine::state::{ApplyResult, Proposal, State},
    model::ItemKey,
    protocol::status::Cursor,
};

/// A follower that is further behind than this starts over.
const MAX_JOURNAL_LENGTH: usize = 1 << 16;

pub struct Replica {
    journaled: RwLock<Journaled>,
    changed: watch::Sender<()>,
}

struct Journaled {
    state: State,
    /// The checks that changed most lately, up to `end`.
    journal: VecDeque<ItemKey>,
    end: Cursor,
}

/// The checks whose definition or verdict changed.
pub enum ChangedChecks {
    Only(Vec<ItemKey>),
    /// Any of them may have, and any may be gone.
    All,
}

impl Replica {
    /// `stream` must be random, so that a cursor from an earlier run is not mistaken for one of this.
    pub fn new(stream: u64) -> Self {
        let journaled =
            Journaled { state: State::empty(), journal: VecDeque::new(), end: Cursor { stream, ..Cursor::default() } };
        Self { journaled: RwLock::new(journaled), changed: watch::Sender::new(()) }
    }

    pub fn read(&self) -> MappedRwLockReadGuard<'_, State> {
        RwLockReadGuard::map(self.journaled.read(), |journaled| &journaled.state)
    }

    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Returns once `condition` holds for the state. The caller sets the timeout.
    pub async fn wait_until(&self, condition: impl Fn(&State) -> bool) {
        let mut changes = self.subscribe();
        while !condition(&self.read()) && changes.changed().await.is_ok() {}
    }

    pub fn cursor(&self) -> Cursor {
        self.journaled.read().end
    }

    /// The state, and what changed in it since `cursor`, which is moved to the end.
    pub fn changes_since(&self, cursor: &mut Cursor) -> (MappedRwLockReadGuard<'_, State>, ChangedChecks) {
        let journaled = self.journaled.read();
        let Journaled { journal, end, .. } = &*journaled;
        let behind = end.offset.checked_sub(cursor.offset).filter(|_| cursor.stream == end.stream);
        let touched = match behind.and_then(|behind| journal.len().checked_sub(behind as usize)) {
            Some(start) => ChangedChecks::Only(journal.range(start..).copied().collect()),
            None => ChangedChecks::All,
        };
        *cursor = *end;
        (RwLockReadGuard::map(journaled, |journaled| &journaled.state), touched)
    }

    pub(super) fn apply(&self, proposal: &Proposal) -> ApplyResult {
        let (mut journaled, mut touched) = (self.journaled.write(), Vec::new());
        let applied = journaled.state.apply(proposal, &mut touched);
        journaled.end.version = journaled.state.config.version;
        journaled.end.offset += touched.len() as u64;
        journaled.journal.extend(touched);
        let excess = journaled.journal.len().saturating_sub(MAX_JOURNAL_LENGTH);
        journaled.journal.drain(..excess);
        drop(journaled);
        self.changed.send_replace(());
        applied
    }

    pub(super) fn replace(&self, state: State) {
        let mut journaled = self.journaled.write();
        let end = Cursor { stream: journaled.end.stream.wrapping_add(1), offset: 0, version: state.config.version };
        *journaled = Journaled { state, journal: VecDeque::new(), end };
        drop(journaled);
        self.changed.send_replace(());
    }
}

impl ChangedChecks {
    /// The checks to look at again, for a follower that holds those in `known`.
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
