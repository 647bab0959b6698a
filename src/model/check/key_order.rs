//! The order in which a check's keys are written.

/// The keys of release 0.4.0, in its order.
///
/// Nodes compare digests of encoded checks, so this list never changes. A new key needs no entry: it is written
/// after these, in the order of declaration.
#[rustfmt::skip]
pub(super) const KEY_ORDER: &[&str] = &[
    "id", "name", "type", "target", "interval", "timeout", "expect_status", "body_match", "tls_warn_days",
    "tls_server_name", "dns_record", "dns_resolver", "dns_expect", "alert_ids", "suppress_alert_ids", "disabled",
    "resolvers", "locations", "down_when", "grace_period", "labels", "annotations", "severity", "depends_on", "canary",
    "public", "display_name", "managed_by", "failure_threshold", "success_threshold", "retry_interval",
    "degraded_latency", "ip_family", "method", "headers", "body", "username", "password", "bearer_token",
    "max_redirects", "body_lacks", "body_regex", "expect_json", "expect_headers", "http_version", "proxy", "tls_verify",
    "tls_ca", "tls_cert", "tls_key", "degraded_days", "starttls", "tcp_send", "tcp_expect", "icmp_count",
    "icmp_max_loss", "dns_answers", "grpc_service", "grpc_tls", "push_token", "push_grace",
];
