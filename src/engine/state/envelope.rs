//! The envelope of snapshots and backups: one line with the kind, the format version and a checksum, then JSON.

use serde::{Serialize, de::DeserializeOwned};

use crate::model::{FeatureLevel, Invalid, invalid, sha256_digest};

/// `format` is the lowest feature level at which a node can read `content`.
pub fn encode(kind: &str, format: FeatureLevel, content: &impl Serialize) -> Vec<u8> {
    let mut sealed = serde_json::to_vec(content).expect("state is plain data");
    let header = format!("qu-{kind} {format} {}\n", sha256_digest(&sealed));
    // In place, as a snapshot may take a hundred megabytes.
    sealed.splice(..0, header.into_bytes());
    sealed
}

/// The format that [`seal`] was given.
pub fn format_of(sealed: &[u8]) -> Option<FeatureLevel> {
    let format = sealed.splitn(3, |byte| *byte == b' ').nth(1)?;
    str::from_utf8(format).ok()?.parse().ok().map(FeatureLevel)
}

pub fn decode<T: DeserializeOwned>(kind: &str, sealed: &[u8]) -> Result<T, Invalid> {
    let (header, json) = sealed.split_at(sealed.iter().position(|byte| *byte == b'\n').unwrap_or(0));
    let header = String::from_utf8_lossy(header);
    let [name, format, checksum] = header.split_whitespace().collect::<Vec<_>>()[..] else {
        return Err(invalid!("it is not a qu {kind}"));
    };
    if name.trim_start_matches('\u{feff}') != format!("qu-{kind}") {
        return Err(invalid!("it is not a qu {kind}"));
    }
    if !format.parse().is_ok_and(|format| FeatureLevel(format).is_supported()) {
        let latest = FeatureLevel::LATEST;
        return Err(invalid!("the {kind} has format {format:?}, and this qu reads format {latest}; upgrade qu"));
    }
    if sha256_digest(json.trim_ascii()) != checksum {
        return Err(invalid!("the {kind} is damaged or incomplete: its checksum does not match"));
    }
    // serde's message could quote a secret.
    serde_json::from_slice(json).map_err(|why| invalid!("the {kind} cannot be understood at column {}", why.column()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_intact_file_of_a_known_kind_and_format_opens() {
        let sealed = String::from_utf8(encode("backup", FeatureLevel::V1, &[1, 2])).unwrap();
        let open = |text: &str| decode::<Vec<u8>>("backup", text.as_bytes()).map_err(|why| why.0);
        assert_eq!(open(&sealed), Ok(vec![1, 2]));
        assert_eq!(open(&(sealed.replace('\n', "\r\n") + "\r\n")), Ok(vec![1, 2]));
        assert!(open(&sealed.replace("[1,", "[3,")).unwrap_err().contains("checksum"));
        assert!(open(&sealed[..sealed.len() - 1]).unwrap_err().contains("checksum"));
        assert!(open(&sealed.replace("backup 1", "backup 99")).unwrap_err().contains("upgrade qu"));
        assert!(open(&sealed.replace("backup", "snapshot")).unwrap_err().contains("not a qu backup"));
        assert_eq!(format_of(sealed.as_bytes()), Some(FeatureLevel::V1));
        assert!(open("").unwrap_err().contains("not a qu backup"));
    }
}
