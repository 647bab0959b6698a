//! The status pages, each with its archive, its feed, its badges and Statuspage's API.
//!
//! They are rendered only from a [`StatusPage`](crate::engine::status_page::StatusPage), which gives out nothing that
//! is private. However many requests come, the state is read at most once a second.

mod badge;
mod feed;
mod html;
mod request;
mod snapshot;
mod statuspage_api;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::State,
    http::{HeaderName, StatusCode, Uri, header},
    response::{IntoResponse, Redirect, Response},
    routing::get,
};
use bytes::Bytes;
use parking_lot::Mutex;

use self::{
    request::PageRequest,
    snapshot::{Snapshot, View},
    statuspage_api::Endpoint,
};
use super::{
    Service,
    response::{self, CONTENT_SECURITY_POLICY, HttpError, SVG},
};
use crate::model::Logo;

const CACHE_TTL: Duration = Duration::from_secs(1);
const HTML: &str = "text/html; charset=utf-8";
/// For a stored logo. An SVG file that is opened by itself could otherwise run script.
const IMAGE_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; sandbox";

/// Where a page may be: at the root, under its name, or under its namespace and its name.
const ROOTS: [&str; 3] = ["", "/pages/{first}", "/pages/{first}/{second}"];
/// What each page has below its root, apart from the API.
const RESOURCES: [(&str, Resource); 9] = [
    ("/", Resource::Home),
    ("/history", Resource::History),
    ("/incidents/{id}", Resource::Entry),
    ("/subscribe", Resource::Subscribe),
    ("/feed.atom", Resource::Feed),
    // Where those who subscribed at Statuspage look for it.
    ("/history.atom", Resource::Feed),
    ("/badges/{component}/{kind}", Resource::Badge),
    ("/logo", Resource::Logo),
    ("/theme.css", Resource::Theme),
];

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Resource {
    Home,
    History,
    Entry,
    Subscribe,
    Feed,
    Badge,
    Logo,
    Theme,
    Api(Endpoint),
}

/// The state of the routes: the latest snapshot, which is replaced when it is older than [`CACHE_TTL`].
struct Cache<S> {
    service: Arc<S>,
    snapshot: Mutex<Option<Snapshot>>,
}

/// A response that can be sent many times.
#[derive(Clone)]
struct Rendered {
    content_type: &'static str,
    /// A header besides the usual ones.
    header: Option<(HeaderName, String)>,
    body: Bytes,
}

pub fn routes<S: Service>(service: Arc<S>) -> Router {
    let endpoints = Endpoint::ALL.map(|(path, endpoint)| (path, Resource::Api(endpoint)));
    let mut router = Router::new();
    for root in ROOTS {
        for (path, resource) in RESOURCES.into_iter().chain(endpoints) {
            let handler = async move |State(cache): State<Arc<Cache<S>>>, request| cache.respond(resource, &request);
            router = router.route(&format!("{root}{path}"), get(handler));
        }
    }
    let mut router = router.with_state(Arc::new(Cache { service, snapshot: Mutex::default() }));
    for root in &ROOTS[1..] {
        router = router.nest(root, response::assets()).route(root, get(add_slash));
    }
    router.route("/status/{slug}", get(redirect_from_kuma)).route("/status/{slug}/", get(redirect_from_kuma))
}

/// Uptime Kuma has its pages at `/status/SLUG`, and its readers' bookmarks lead there.
async fn redirect_from_kuma(uri: Uri) -> Redirect {
    let rest = uri.path().trim_start_matches("/status/");
    // Kuma's slugs are in lower case, but it accepts any.
    let (root, slug) = rest.strip_suffix('/').map_or(("..", rest), |slug| ("../..", slug));
    Redirect::temporary(&format!("{root}/pages/{}/", slug.to_ascii_lowercase()))
}

/// The links on a page are relative, so they need the slash.
async fn add_slash(uri: Uri) -> Redirect {
    Redirect::temporary(&format!("./{}/", uri.path().rsplit('/').next().unwrap_or_default()))
}

impl<S: Service> Cache<S> {
    fn respond(&self, resource: Resource, request: &PageRequest) -> Response {
        match self.get_or_render(resource, request) {
            Ok(Rendered { content_type, header, body }) => {
                let headers = [(header::CONTENT_TYPE, content_type), (header::CACHE_CONTROL, "max-age=5")];
                (headers, header.map(|header| [header]), body).into_response()
            }
            Err(HttpError { status: StatusCode::BAD_REQUEST, message, .. }) => {
                (StatusCode::BAD_REQUEST, message + "\n").into_response()
            }
            // Any other message may name nodes, so the public gets only the status.
            Err(HttpError { status, .. }) => (status, format!("{status}\n")).into_response(),
        }
    }

    fn get_or_render(&self, resource: Resource, request: &PageRequest) -> Result<Rendered, HttpError> {
        let mut cached = self.snapshot.lock();
        cached.take_if(|snapshot| snapshot.age() >= CACHE_TTL);
        let snapshot = match &mut *cached {
            Some(snapshot) => snapshot,
            empty => empty.insert(Snapshot::read(&*self.service)?),
        };
        let view = snapshot.view(&*self.service, request)?;
        let base_url = || request.base_url(self.service.options());
        // The cache key must have every part of the request that the response depends on.
        let variant = match resource {
            Resource::Badge => request.uri.to_string(),
            Resource::Home => request.pager(view.status.components.len())?.page.to_string(),
            Resource::History => {
                request.pager(view.status.posts.len() + html::MAX_OUTAGES_IN_ARCHIVE)?.page.to_string()
            }
            Resource::Entry => request.parameter("id").to_owned(),
            Resource::Subscribe | Resource::Feed | Resource::Api(_) => base_url(),
            Resource::Logo | Resource::Theme => String::new(),
        };
        snapshot.get_or_render(&view, resource, variant, || match resource {
            Resource::Home => html::home(&view, request),
            Resource::History => html::history(&view, request),
            Resource::Entry => html::entry(&view, request.parameter("id")),
            Resource::Subscribe => html::subscribe(&view, &base_url()),
            Resource::Feed => feed::render(&view, &base_url()),
            Resource::Api(endpoint) => Ok(statuspage_api::render(&view, endpoint, &base_url())),
            Resource::Badge => badge::render(&view, request),
            Resource::Logo => logo(&view),
            Resource::Theme => Ok(theme(&view)),
        })
    }
}

impl Rendered {
    fn new(content_type: &'static str, body: impl Into<Bytes>) -> Self {
        Self { content_type, header: None, body: body.into() }
    }

    /// A page that may load its logo from elsewhere.
    fn html(view: &View, html: String) -> Self {
        let policy = view.remote_logo().map(|url| {
            let origin = url.origin().ascii_serialization();
            CONTENT_SECURITY_POLICY.replace("img-src 'self'", &format!("img-src 'self' {origin}"))
        });
        Self { header: policy.map(|policy| (header::CONTENT_SECURITY_POLICY, policy)), ..Self::new(HTML, html) }
    }

    /// XML cannot represent U+FFFE and U+FFFF, and one would make the whole document invalid.
    fn xml(content_type: &'static str, xml: &str) -> Self {
        Self::new(content_type, xml.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}"))
    }

    fn svg(xml: &str) -> Self {
        Self::xml(SVG, xml)
    }
}

fn logo(view: &View) -> Result<Rendered, HttpError> {
    let Some(Logo::Stored { media_type, bytes }) = &view.logo else { return Err(not_found()) };
    let header = Some((header::CONTENT_SECURITY_POLICY, IMAGE_POLICY.to_owned()));
    Ok(Rendered { header, ..Rendered::new(media_type, bytes.clone()) })
}

/// The accent colour, which the content security policy does not allow in the page itself.
fn theme(view: &View) -> Rendered {
    let css =
        view.accent.map(|accent| format!(":root {{ --accent: {accent}; --on-accent: {}; }}\n", accent.for_text()));
    Rendered::new("text/css; charset=utf-8", css.unwrap_or_default())
}

fn not_found() -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, String::new())
}
