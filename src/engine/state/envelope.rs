//! The file format of snapshots and backups: one line with the kind, the format version and a checksum, then JSON.
//!
//! If the line ends in `gzip`, the JSON is compressed, and the checksum is that of the compressed bytes.

use std::io::{BufReader, BufWriter};

use flate2::{Compression, bufread::GzDecoder, write::GzEncoder};
use serde::{Serialize, de::DeserializeOwned};

use crate::model::{FeatureLevel, Invalid, invalid, sha256_digest};

const COMPRESSED: &str = "gzip";
const BUFFER_BYTES: usize = 64 << 10;

/// Serializes `content` with a header. `format` is the lowest feature level at which a node can read it.
pub fn encode(kind: &str, format: FeatureLevel, content: &impl Serialize) -> Vec<u8> {
    let mut bytes = serde_json::to_vec(content).expect("state is plain data");
    let header = format!("qu-{kind} {format} {}\n", sha256_digest(&bytes));
    // Prepended in place, because a snapshot may take a hundred megabytes.
    bytes.splice(..0, header.into_bytes());
    bytes
}

/// Like [`encode`], for large content, which is compressed as it is written. It needs format 2.
pub fn encode_compressed(kind: &str, format: FeatureLevel, content: &impl Serialize) -> Vec<u8> {
    let compress = || {
        let mut writer = BufWriter::with_capacity(BUFFER_BYTES, GzEncoder::new(Vec::new(), Compression::fast()));
        serde_json::to_writer(&mut writer, content)?;
        writer.into_inner()?.finish()
    };
    let mut bytes = compress().expect("state is plain data");
    let header = format!("qu-{kind} {format} {} {COMPRESSED}\n", sha256_digest(&bytes));
    bytes.splice(..0, header.into_bytes());
    bytes
}

/// The format version in the header.
pub fn format_of(bytes: &[u8]) -> Option<FeatureLevel> {
    let format = bytes.splitn(3, |byte| *byte == b' ').nth(1)?;
    str::from_utf8(format).ok()?.parse().ok().map(FeatureLevel)
}

/// Verifies the kind, the format version and the checksum, and deserializes the content.
pub fn decode<T: DeserializeOwned>(kind: &str, bytes: &[u8]) -> Result<T, Invalid> {
    let header_length = bytes.iter().position(|byte| *byte == b'\n').unwrap_or(0);
    let (header, json) = bytes.split_at(header_length);
    let header = String::from_utf8_lossy(header);
    // A backup comes from outside, where a small file could stand for any amount of JSON.
    let compressed = header.strip_suffix(COMPRESSED).filter(|_| kind == "snapshot").and(json.get(1..));
    let [name, format, checksum] = header.trim_end_matches(COMPRESSED).split_whitespace().collect::<Vec<_>>()[..]
    else {
        return Err(invalid!("it is not a qu {kind}"));
    };
    // An editor may have added a byte order mark.
    if name.trim_start_matches('\u{feff}') != format!("qu-{kind}") {
        return Err(invalid!("it is not a qu {kind}"));
    }
    if !format.parse().is_ok_and(|format| FeatureLevel(format).is_supported()) {
        let latest = FeatureLevel::LATEST;
        return Err(invalid!("the {kind} has format {format:?}, and this qu reads format {latest}; upgrade qu"));
    }
    if sha256_digest(compressed.unwrap_or(json.trim_ascii())) != checksum {
        return Err(invalid!("the {kind} is damaged or incomplete: its checksum does not match"));
    }
    let parsed = match compressed {
        Some(bytes) => serde_json::from_reader(BufReader::with_capacity(BUFFER_BYTES, GzDecoder::new(bytes))),
        None => serde_json::from_slice(json),
    };
    // Only the position is reported, because serde's message could quote a secret.
    parsed.map_err(|error| invalid!("the {kind} cannot be parsed at column {}", error.column()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_intact_file_of_a_known_kind_and_format_opens() {
        let bytes = String::from_utf8(encode("backup", FeatureLevel::V1, &[1, 2])).unwrap();
        let open = |text: &str| decode::<Vec<u8>>("backup", text.as_bytes()).map_err(|error| error.to_string());
        assert_eq!(open(&bytes), Ok(vec![1, 2]));
        assert_eq!(open(&(bytes.replace('\n', "\r\n") + "\r\n")), Ok(vec![1, 2]));
        assert!(open(&bytes.replace("[1,", "[3,")).unwrap_err().contains("checksum"));
        assert!(open(&bytes[..bytes.len() - 1]).unwrap_err().contains("checksum"));
        assert!(open(&bytes.replace("backup 1", "backup 99")).unwrap_err().contains("upgrade qu"));
        assert!(open(&bytes.replace("backup", "snapshot")).unwrap_err().contains("not a qu backup"));
        assert_eq!(format_of(bytes.as_bytes()), Some(FeatureLevel::V1));
        assert!(open("").unwrap_err().contains("not a qu backup"));
    }
}
