//! The messages between nodes and on the control socket. Each is one frame: a 4-byte big-endian length, and then JSON.

pub mod access;
pub mod consensus;
pub mod control;
pub mod doctor;
pub mod handshake;
pub mod history;
pub mod hostnames;
pub mod incidents;
pub mod job;
pub mod operator;
pub mod peer;
pub mod probe_node;
pub mod status;
mod summary;

/// The versions of the peer protocol that this release supports, one for each feature level.
pub const VERSIONS: std::ops::RangeInclusive<u32> = 1..=crate::model::FeatureLevel::LATEST.0;

/// The largest frame from a caller whose key is not yet trusted.
pub const MAX_UNAUTHENTICATED_FRAME: usize = 16 << 10;
/// The largest frame from a probe node.
pub const MAX_PROBE_NODE_FRAME: usize = 1 << 20;
/// The largest frame between members.
pub const MAX_PEER_FRAME: usize = 64 << 20;
/// The largest mutation, which must fit into a frame together with the message around it.
pub const MAX_MUTATION_SIZE: usize = 60 << 20;
/// The largest request on the control socket, and the largest response over HTTP.
pub const MAX_CONTROL_FRAME: usize = 256 << 20;
/// The largest response on the control socket, which is a backup.
pub const MAX_CONTROL_RESPONSE: usize = 2 << 30;

/// How many bytes `value` takes in a frame.
pub fn encoded_size(value: &impl serde::Serialize) -> usize {
    struct Counter(usize);
    impl std::io::Write for Counter {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0 += bytes.len();
            Ok(bytes.len())
        }
        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }
    let mut counter = Counter(0);
    serde_json::to_writer(&mut counter, value).expect("messages are plain data");
    counter.0
}

/// How long a slow link, of 256 kB a second, needs for `bytes`.
pub fn transfer_time(bytes: usize) -> std::time::Duration {
    std::time::Duration::from_millis(bytes as u64 / 256)
}

/// Reads a value as a `T`, and writes it again.
#[cfg(test)]
pub fn round_trip<T: serde::Serialize + serde::de::DeserializeOwned>(value: &serde_json::Value) -> serde_json::Value {
    let read = T::deserialize(value).unwrap_or_else(|why| panic!("cannot read {value}: {why}"));
    serde_json::to_value(read).unwrap()
}
