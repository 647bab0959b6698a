//! The options that most types share and that few checks set.

use super::{CheckKind, Objective};
use crate::model::{
    FeatureLevel, MAX_PROBED_ADDRESSES, Period,
    Shape::{self, Choice, Number, Switch, Words},
    choice, record,
};

pub const MAX_PROBERS: u8 = 15;

choice! {
    /// Which of a name's addresses a probe may use.
    pub enum IpFamily as "IP family" { Any = "any", V4 = "ipv4", V6 = "ipv6" }
}

impl IpFamily {
    pub fn other(self) -> Option<Self> {
        match self {
            Self::Any => None,
            Self::V4 => Some(Self::V6),
            Self::V6 => Some(Self::V4),
        }
    }
}

record! {
    /// How results are confirmed, when a probe counts as slow, and which addresses it uses.
    pub struct ProbeOptions {
        /// How many rounds in a row must agree before the state gets worse [default: 2]
        failure_threshold: u8 = 2
            => Number(1, 100).at("failure-threshold", "failureThreshold").only_if(CheckKind::is_probed);
        /// How many rounds in a row must agree before the state gets better [default: 2]
        success_threshold: u8 = 2
            => Number(1, 100).at("success-threshold", "successThreshold").only_if(CheckKind::is_probed);
        /// The time between those rounds [default: the interval, or 5s if that is less]
        retry_interval: Option<Period>
            => Shape::millis(100, 86_400_000).at("retry-interval", "retryInterval").only_if(CheckKind::is_probed);
        /// The check is degraded when more than this percentage of its probes keep failing; 100 turns that off
        /// [default: 10]
        max_failure_rate: u8 = 10
            => Number(1, 100).at("max-failure-rate", "maxFailureRate").only_if(CheckKind::is_probed).since(FeatureLevel::V2);
        /// The check is degraded when a probe takes longer than this
        degraded_latency: Period
            => Shape::millis(1, 300_000).at("degraded-latency", "degradedLatency").only_if(CheckKind::is_probed);
        /// The check is down when the answer takes longer than this. Unlike the timeout, it leaves out an HTTP body
        max_latency: Period => Shape::millis(1, 300_000).at("max-latency", "maxLatency")
            .only_if(CheckKind::is_probed).since(FeatureLevel::V2);
        /// Use only addresses of this family [default: any]
        ip_family: IpFamily => Choice(IpFamily::WORDS).at("ip-family", "ipFamily").only_if(CheckKind::contacts_target);
        /// With an IP family, use the other one for a name that has no address in it
        ip_fallback: bool
            => Switch.at("ip-fallback", "ipFallback").only_if(CheckKind::contacts_target).since(FeatureLevel::V2);
        /// Probe every address of the name, up to 32: degraded if some fail, and down if all do
        each_address: bool
            => Switch.at("each-address", "eachAddress").only_if(CheckKind::contacts_target).since(FeatureLevel::V2);
        /// With each-address, probe these IP addresses instead of those that the name resolves to
        addresses: Vec<String> => Words(MAX_PROBED_ADDRESSES).at("addresses", "addresses").destination()
            .only_if(CheckKind::contacts_target).since(FeatureLevel::V2);
        /// Reach those addresses at this port instead of the target's, as a load balancer would
        address_port: u16 => Number(1, 65_535).at("address-port", "addressPort").destination()
            .only_if(CheckKind::contacts_target).since(FeatureLevel::V2);
        /// The uptime to aim for, in percent, such as 99.9. It sets the check's error budget over 30 days
        objective: Option<Objective> => Shape::Percent.at("objective", "objective").since(FeatureLevel::V2);
        /// How many nodes of each location probe the check. Others join in to confirm a failure [default: as
        /// `qu cluster probers` says, or else all]
        probers: u8 => Number(1, MAX_PROBERS as _).at("probers", "probers").only_if(CheckKind::is_probed).since(FeatureLevel::V2);
    }
}
