//! The signed part of the link with which the recipient of a notification acknowledges its incident.

use std::time::Duration;

use aws_lc_rs::{constant_time::verify_slices_are_equal, hmac};
use data_encoding::HEXLOWER;
use jiff::Timestamp;

use super::{IncidentId, ItemKey, Secret};

/// Half of an HMAC-SHA256, so that the link stays short enough for a chat message.
const SIGNATURE_BYTES: usize = 16;

/// What a link allows, and until when.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct AckLink {
    pub incident: IncidentId,
    /// The alert that sent it. Removing that alert ends its links.
    pub alert: ItemKey,
    pub expires_at: Timestamp,
}

impl AckLink {
    pub const LIFETIME: Duration = Duration::from_hours(24);

    /// Lower-case letters, digits and dots, which no channel escapes in a URL.
    pub fn sign(self, key: &Secret) -> String {
        let claim = format!("{}.{}.{}", self.incident, self.alert.0, self.expires_at.as_second());
        format!("{claim}.{}", signature(&claim, key))
    }

    /// `None` unless `key` has signed it. It may have expired.
    pub fn verify(signed: &str, key: &Secret) -> Option<Self> {
        let (claim, given) = signed.rsplit_once('.').filter(|_| !key.is_empty())?;
        verify_slices_are_equal(given.as_bytes(), signature(claim, key).as_bytes()).ok()?;
        let [incident, alert, expiry] = Vec::from_iter(claim.split('.'))[..] else { return None };
        Some(Self {
            incident: incident.parse().ok()?,
            alert: ItemKey(alert.parse().ok()?),
            expires_at: Timestamp::from_second(expiry.parse().ok()?).ok()?,
        })
    }
}

fn signature(claim: &str, key: &Secret) -> String {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.expose().as_bytes()), claim.as_bytes());
    HEXLOWER.encode(&tag.as_ref()[..SIGNATURE_BYTES])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_of_a_link_can_be_changed() {
        let key = |text: &str| Secret::from(text.to_owned());
        let link = AckLink { incident: IncidentId::EXAMPLE, alert: ItemKey(3), expires_at: Timestamp::UNIX_EPOCH };
        let signed = link.sign(&key("one"));
        assert_eq!(AckLink::verify(&signed, &key("one")), Some(link));
        assert_eq!(AckLink::verify(&signed, &key("two")), None);
        assert_eq!(AckLink::verify(&link.sign(&key("")), &key("")), None);
        for index in 0..signed.len() {
            let other = if &signed[index..=index] == "1" { "2" } else { "1" };
            let changed = format!("{}{other}{}", &signed[..index], &signed[index + 1..]);
            assert_eq!(AckLink::verify(&changed, &key("one")), None, "{changed}");
        }
    }
}
