//! The options of an HTTP check.

use std::collections::BTreeMap;

use http::Method;
use url::Url;

use super::{
    Check, CheckType, Expectations, MAX_STEPS, OAuth2Options, RequestOptions, Statuses, Step, TargetForm, TlsOptions,
    assertion::needs_level_2,
    flow,
    target::{is_socks_url, parse_proxy_url},
};
use crate::model::{
    FeatureLevel, Invalid, LazyBox, Secret,
    Shape::{self, Choice, Document, Map, Number, Phrases, Switch, Text},
    choice, invalid_field, record,
};

choice! {
    /// The version of HTTP that a probe speaks.
    pub enum HttpVersion as "HTTP version" { Http1 = "http1", Http2 = "http2", Auto = "auto" }
}

choice! {
    /// The scheme that the URL of a final response must have.
    pub enum FinalScheme as "scheme" { Any = "any", Http = "http", Https = "https" }
}

record! {
    /// An HTTP check: one request or several steps, their redirects, and what the final responses must look like.
    pub struct HttpSpec {
        /// The status of the final response, or several, as in 200,301-302,4xx [default: 200]
        expect_status: Statuses => Shape::Statuses.at("expect", "http.expectStatus").common().in_notifications();
        /// Text that the first 16 MiB of the body must contain
        body_match: String => Text(4096).at("body-match", "http.bodyMatch").common().in_notifications();
        ..options: LazyBox<HttpOptions>;
        ..request: LazyBox<RequestOptions>;
        ..tls: LazyBox<TlsOptions>;
    }
}

record! {
    /// The options of an HTTP check that few checks set.
    pub struct HttpOptions {
        /// The request method [default: GET]
        method: String => Text(32).at("method", "http.method");
        /// The request body
        body: Secret => Document(64 << 10).at("body", "http.body").sensitive();
        /// How many redirects to follow; with 0, a redirect is the final response [default: 9]
        max_redirects: u8 = 9 => Number(0, 30).at("max-redirects", "http.maxRedirects");
        /// Text that the first 16 MiB of the body must not contain
        body_lacks: String => Text(4096).at("body-lacks", "http.bodyLacks");
        /// A regular expression that the first 16 MiB of the body must match
        body_regex: String => Text(1024).at("body-regex", "http.bodyRegex");
        /// Assertions about a JSON body of up to 1 MiB, such as `$.status == ok`
        expect_json: Vec<String>
            => Phrases(16).at("expect-json", "http.expectJson").with_level_2_values(needs_level_2);
        /// Assertions about the response headers, such as `Content-Type contains json`
        expect_headers: Vec<String>
            => Phrases(16).at("expect-header", "http.expectHeaders").with_level_2_values(needs_level_2);
        /// Assertions about the whole body, such as `size > 100` or `text not matches error 5..`
        expect_body: Vec<String> => Phrases(16).at("expect-body", "http.expectBody").since(FeatureLevel::V2);
        /// Read the body to its end, or to 16 MiB, so that the check is down if the body is cut short or stalls
        read_body: bool => Switch.at("read-body", "http.readBody").since(FeatureLevel::V2);
        /// The scheme of the final URL, after any redirects [default: any]
        expect_scheme: FinalScheme
            => Choice(FinalScheme::WORDS).at("expect-scheme", "http.expectScheme").since(FeatureLevel::V2);
        /// The HTTP version; over TLS, auto prefers HTTP/2, and http1 uses it only if the server has no other [default: http1]
        version as "http_version": HttpVersion => Choice(HttpVersion::WORDS).at("http-version", "http.version");
        /// The URL of an HTTP or SOCKS5 proxy, with a user and a password if it needs them
        proxy: Secret
            => Text(2048).at("proxy", "http.proxy").destination().sensitive().with_level_2_values(is_socks_url);
        /// Up to 10 requests to make in turn instead of one. They share cookies, and can use variables as $(name)
        steps: Vec<Step> => Shape::records::<Step>(MAX_STEPS).at("step", "http.steps").since(FeatureLevel::V2);
        /// Variables for the steps, in addition to $(node), $(uuid) and those that they capture
        variables: BTreeMap<String, Secret>
            => Map(16).at("variable", "http.variables").sensitive().since(FeatureLevel::V2);
        ..oauth2: LazyBox<OAuth2Options>;
    }
}

impl HttpSpec {
    pub fn method(&self) -> Result<Method, Invalid> {
        let text = &self.options.method;
        if text.is_empty() {
            return Ok(Method::GET);
        }
        match text.to_uppercase().parse::<Method>() {
            Ok(method) if method != Method::CONNECT => Ok(method),
            _ => Err(invalid_field!("{method} {text:?} is not one that a check can use, such as GET or POST", method)),
        }
    }

    pub fn proxy(&self) -> Result<Option<Url>, Invalid> {
        if self.options.proxy.is_empty() {
            return Ok(None);
        }
        let url =
            parse_proxy_url(self.options.proxy.expose()).map_err(|error| invalid_field!("{proxy} {error}", proxy))?;
        Ok(Some(url))
    }
}

impl CheckType for HttpSpec {
    fn target_form(&self) -> Option<TargetForm> {
        Some(TargetForm::HttpUrl)
    }

    fn validate(&self, check: &Check) -> Result<(), Invalid> {
        self.method()?;
        if self.proxy()?.is_some() && check.options.each_address {
            return Err(invalid_field!(
                "{each_address} does not work with {proxy}, because the proxy chooses the address",
                each_address,
                proxy
            ));
        }
        let url = check.target_url()?;
        let has_user_in_url = !url.username().is_empty() || url.password().is_some();
        self.request.validate(has_user_in_url)?;
        self.options.oauth2.validate(&self.request, has_user_in_url)?;
        flow::validate(self, &url)?;
        Expectations::of(self)?;
        Ok(())
    }

    fn tls(&self) -> Option<&TlsOptions> {
        Some(&self.tls)
    }
}
