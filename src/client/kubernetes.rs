//! Connects to a Kubernetes API server as `kubectl` would, for the operator and for `kubectl qu`.

use crate::model::Host;

/// A client for `config`, which may name a proxy that `HTTPS_PROXY` and `NO_PROXY` have selected.
pub fn connect(mut config: kube::Config) -> kube::Result<kube::Client> {
    // Go programs exempt loopback addresses too, so nobody lists those in `NO_PROXY`.
    let is_loopback = match config.cluster_url.host().map(str::parse) {
        Some(Ok(Host::Ip(address))) => address.is_loopback(),
        _ => config.cluster_url.host() == Some("localhost"),
    };
    if is_loopback {
        config.proxy_url = None;
    }
    kube::Client::try_from(config)
}
