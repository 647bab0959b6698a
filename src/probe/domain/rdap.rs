//! Reads RDAP responses (RFC 7480 and RFC 9083), and IANA's list of RDAP servers (RFC 9224).

use std::collections::HashMap;

use http::header;
use jiff::{Timestamp, civil::DateTime, tz::TimeZone};
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::cache::QueryError;
use crate::{
    model::{parse_url, text::shorten},
    net::http_client::retry_after,
    probe::http::client::Fetched,
};

/// The statuses of a domain that was taken out of DNS, as when it was not renewed. Its registry may by then have moved
/// its expiry date a year ahead.
const LAPSED_STATUSES: [&str; 4] = ["redemption period", "pending delete", "client hold", "server hold"];

/// What a registry says about a domain.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Registration {
    Expires(Timestamp),
    /// The domain has this status, and so is not in DNS.
    Lapsed(&'static str),
    NotRegistered,
    /// The registry knows the domain, but does not publish when it expires.
    NoDate,
    /// IANA lists no RDAP server for the domain.
    NoServer,
}

/// The query for a domain. The server's URL may lack its final slash.
pub fn domain_url(server: &Url, domain: &str) -> Url {
    let mut url = server.clone();
    url.set_path(&format!("{}/domain/{domain}", server.path().trim_end_matches('/')));
    url
}

impl Registration {
    pub fn parse(response: &Fetched, now: Timestamp) -> Result<Self, QueryError> {
        let body: Value = serde_json::from_str(&response.text).unwrap_or_default();
        // A wrong URL or a proxy gives a 404 too, so only one in RDAP's own format is about the domain.
        let content_type = response.headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let is_rdap = content_type.is_some_and(|name| name.to_ascii_lowercase().starts_with("application/rdap+json"));
        if response.status == 404 && (is_rdap || body.get("errorCode").is_some()) {
            return Ok(Self::NotRegistered);
        }
        ensure_success(response, now)?;
        if !is_word(&body["objectClassName"], "domain") && body.get("ldhName").is_none() {
            return Err(QueryError::new("the response is not an RDAP domain object"));
        }
        let has_status = |status: &&str| list(&body["status"]).iter().any(|own| is_word(own, status));
        if let Some(status) = LAPSED_STATUSES.into_iter().find(has_status) {
            return Ok(Self::Lapsed(status));
        }
        // A registrar's own server may have only the second event.
        let mut actions = ["expiration", "registrar expiration"];
        // At expiry a registry adds a year, whether or not the owner has paid.
        if has_status(&"auto renew period") {
            actions.reverse();
        }
        for action in actions {
            let events = list(&body["events"]).iter().filter(|event| is_word(&event["eventAction"], action));
            let dates: Vec<Timestamp> =
                events.map(|event| parse_date(&event["eventDate"])).collect::<Result<_, _>>()?;
            if let Some(latest) = dates.into_iter().max() {
                return Ok(Self::Expires(latest));
            }
        }
        Ok(Self::NoDate)
    }
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn is_word(value: &Value, word: &str) -> bool {
    value.as_str().is_some_and(|text| text.eq_ignore_ascii_case(word))
}

/// Some registries leave out the offset, or the whole time. Those dates are taken as UTC.
fn parse_date(value: &Value) -> Result<Timestamp, QueryError> {
    let text = value.as_str().unwrap_or_default();
    let as_utc = |_| TimeZone::UTC.to_timestamp(text.parse::<DateTime>()?);
    let unreadable = |_| QueryError::new(format_args!("the expiry date {:?} cannot be read", shorten(text, 40)));
    text.parse::<Timestamp>().or_else(as_utc).map_err(unreadable)
}

fn ensure_success(response: &Fetched, now: Timestamp) -> Result<(), QueryError> {
    let detail = match response.status {
        200 => return Ok(()),
        404 => "status 404, and not from an RDAP service".into(),
        429 => "status 429: it limits the rate of queries".into(),
        status => format!("status {status}"),
    };
    Err(QueryError { detail, retry_after: retry_after(&response.headers, now).unwrap_or_default() })
}

/// The RDAP server of each suffix.
pub struct ServerList(HashMap<String, Url>);

impl ServerList {
    pub fn parse(response: &Fetched, now: Timestamp) -> Result<Self, QueryError> {
        #[derive(Deserialize)]
        struct Bootstrap {
            /// Suffixes, with the URLs that serve them.
            services: Vec<(Vec<String>, Vec<String>)>,
        }

        ensure_success(response, now)?;
        let services = serde_json::from_str(&response.text).map_or(Vec::new(), |file: Bootstrap| file.services);
        let mut servers = HashMap::new();
        for (suffixes, urls) in services {
            let urls = urls.iter().filter_map(|url| parse_url(url).ok());
            let Some(url) = urls.min_by_key(|url| url.scheme() != "https") else { continue };
            servers.extend(suffixes.iter().map(|suffix| (suffix.to_ascii_lowercase(), url.clone())));
        }
        if servers.is_empty() {
            return Err(QueryError::new("the response lists no server"));
        }
        Ok(Self(servers))
    }

    /// The server of the longest suffix of `domain` that has one.
    pub fn server_for(&self, domain: &str) -> Option<&Url> {
        std::iter::successors(Some(domain), |name| Some(name.split_once('.')?.1)).find_map(|suffix| self.0.get(suffix))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);

    fn response(status: u16, header: Option<(&'static str, &str)>, text: impl ToString) -> Fetched {
        let headers = header.map(|(name, value)| (http::HeaderName::from_static(name), value.parse().unwrap()));
        Fetched { status, headers: headers.into_iter().collect(), text: text.to_string() }
    }

    fn domain(status: &str, events: &[(&str, &str)]) -> Result<Registration, QueryError> {
        let events: Vec<_> =
            events.iter().map(|(action, date)| json!({ "eventAction": action, "eventDate": date })).collect();
        let body = json!({ "objectClassName": "domain", "status": [status], "events": events });
        Registration::parse(&response(200, None, body), NOW)
    }

    #[test]
    fn the_expiry_is_read_in_the_forms_that_registries_use() {
        let expected = Ok(Registration::Expires("2030-05-01T00:00:00Z".parse().unwrap()));
        for date in ["2030-05-01T00:00:00.000Z", "2030-05-01T02:00:00+02:00", "2030-05-01T00:00:00", "2030-05-01"] {
            assert_eq!(domain("active", &[("registration", "?"), ("expiration", date)]), expected, "{date}");
        }
        assert_eq!(domain("active", &[("registrar expiration", "2030-05-01")]), expected);
        assert_eq!(domain("active", &[("Expiration", "2030-05-01"), ("expiration", "2029-05-01")]), expected);
        assert_eq!(domain("active", &[("last changed", "2020-01-01")]), Ok(Registration::NoDate));
        assert!(domain("active", &[("expiration", "soon")]).unwrap_err().detail.contains("\"soon\" cannot be read"));
        let lapsed = domain("redemption period", &[("expiration", "2030-05-01")]);
        assert_eq!(lapsed, Ok(Registration::Lapsed("redemption period")));
        assert_eq!(domain("client hold", &[("expiration", "2030-05-01")]), Ok(Registration::Lapsed("client hold")));
        let both = [("expiration", "2031-05-01"), ("registrar expiration", "2030-05-01")];
        assert_eq!(domain("auto renew period", &both), expected);
    }

    #[test]
    fn only_an_rdap_server_can_say_that_a_domain_does_not_exist() {
        let parse = |status, header, text| Registration::parse(&response(status, header, text), NOW);
        let rdap = Some(("content-type", "application/rdap+json;charset=UTF-8"));
        assert_eq!(parse(404, rdap, ""), Ok(Registration::NotRegistered));
        assert_eq!(parse(404, None, r#"{"errorCode": 404}"#), Ok(Registration::NotRegistered));
        for (status, text) in
            [(404, ""), (404, "<h1>Not Found</h1>"), (200, "<h1>Maintenance</h1>"), (200, "{}"), (200, "[]")]
        {
            assert!(parse(status, None, text).is_err(), "{status} {text}");
        }
    }

    #[test]
    fn a_rate_limit_has_its_delay_in_seconds_or_as_a_date() {
        for (value, seconds) in
            [("120", 120), ("Fri, 15 Jan 2027 08:10:00 GMT", 600), ("-1", 0), ("Thu, 01 Jan 1970 00:00:00 GMT", 0)]
        {
            let error = Registration::parse(&response(429, Some(("retry-after", value)), ""), NOW).unwrap_err();
            assert_eq!(error.retry_after.as_secs(), seconds, "{value}");
        }
    }

    #[test]
    fn the_longest_suffix_chooses_the_server_and_https_is_preferred() {
        let services =
            json!([[["test", "UK"], ["http://a.test/", "https://a.test/v1"]], [["co.uk"], ["http://b.test/"]]]);
        let list = ServerList::parse(&response(200, None, json!({ "services": services })), NOW).unwrap();
        let url = |domain| Some(domain_url(list.server_for(domain)?, domain).to_string());
        assert_eq!(url("shop.uk").unwrap(), "https://a.test/v1/domain/shop.uk");
        assert_eq!(url("shop.co.uk").unwrap(), "http://b.test/domain/shop.co.uk");
        assert_eq!(url("shop.contest"), None);
        assert!(ServerList::parse(&response(200, None, r#"{"services": []}"#), NOW).is_err());
    }

    #[test]
    fn fuzz_the_answers_of_a_registry() {
        let sample = r#"{"objectClassName":"domain","status":["active"],"events":[{"eventAction":"expiration","eventDate":"2030-05-01T00:00:00Z"}]}"#;
        crate::fuzz::fuzz(&[sample, "120"], |text| {
            let _ = Registration::parse(&response(200, None, text), NOW);
            if http::HeaderValue::from_str(text).is_ok() {
                let _ = Registration::parse(&response(429, Some(("retry-after", text)), ""), NOW);
            }
        });
    }
}
