//! Reassembles a snapshot from the chunks that the leader sends.

use crate::protocol::consensus::{RaftVote, SnapshotMeta};

/// Far more than the maximum number of ordinary checks takes, even uncompressed.
const MAX_SNAPSHOT_BYTES: u64 = 8 << 30;

/// The snapshot that is being received, if any. A chunk at offset 0 replaces it.
#[derive(Default)]
pub struct SnapshotReceiver(Option<PartialSnapshot>);

struct PartialSnapshot {
    leader: RaftVote,
    meta: SnapshotMeta,
    bytes: Vec<u8>,
}

impl SnapshotReceiver {
    /// Adds a chunk. Returns false if it does not continue the current snapshot, or would make it too large.
    pub fn add_chunk(&mut self, leader: RaftVote, meta: &SnapshotMeta, offset: usize, chunk: &[u8]) -> bool {
        if offset == 0 {
            self.0 = Some(PartialSnapshot { leader, meta: meta.clone(), bytes: Vec::new() });
        }
        let Some(partial) = &mut self.0 else { return false };
        let is_next_chunk = partial.leader == leader && partial.meta == *meta && partial.bytes.len() == offset;
        if !is_next_chunk || (offset + chunk.len()) as u64 > MAX_SNAPSHOT_BYTES {
            return false;
        }
        partial.bytes.extend(chunk);
        true
    }

    /// Takes the bytes that have been received.
    pub fn take(&mut self) -> Option<Vec<u8>> {
        self.0.take().map(|partial| partial.bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::RaftId;

    const LEADER: RaftVote = RaftVote { term: 1, leader: RaftId(1), is_committed: true };
    const SUCCESSOR: RaftVote = RaftVote { term: 2, leader: RaftId(2), is_committed: true };

    #[test]
    fn only_the_next_chunk_from_the_same_leader_is_added() {
        let meta = SnapshotMeta::default();
        let mut receiver = SnapshotReceiver::default();
        assert!(!receiver.add_chunk(LEADER, &meta, 2, b"cd"));
        assert!(receiver.add_chunk(LEADER, &meta, 0, b"ab"));
        assert!(!receiver.add_chunk(LEADER, &meta, usize::MAX, b"ef"));
        assert!(!receiver.add_chunk(SUCCESSOR, &meta, 2, b"xy"));
        assert!(receiver.add_chunk(LEADER, &meta, 2, b"cd"));
        assert_eq!(receiver.take().unwrap(), b"abcd");
        assert_eq!(receiver.take(), None);
    }

    #[test]
    fn a_first_chunk_discards_the_unfinished_snapshot() {
        let meta = SnapshotMeta::default();
        let mut receiver = SnapshotReceiver::default();
        assert!(receiver.add_chunk(LEADER, &meta, 0, b"ab"));
        assert!(receiver.add_chunk(SUCCESSOR, &meta, 0, b"xy"));
        assert!(!receiver.add_chunk(LEADER, &meta, 2, b"cd"));
        assert_eq!(receiver.take().unwrap(), b"xy");
    }
}
