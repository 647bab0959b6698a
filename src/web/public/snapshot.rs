//! A copy of what the pages need at one moment, and what has been made from it so far.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use url::Url;

use super::{Rendered, Resource, not_found, request::PageRequest};
use crate::{
    engine::{
        state::State,
        status_page::{CheckRecord, Component, StatusPage, layout, short_digest},
    },
    model::{Announcement, Check, Colour, ItemKey, Logo, Page, RaftId, Silence, namespace_of},
    os::clock,
    web::{Freshness, Service, response::HttpError},
};

const MAX_VIEWS: usize = 256;
/// The limit on the responses that are kept, apart from the first part of each page.
const MAX_CACHED_BYTES: usize = 16 << 20;
const MAX_CACHED_RESPONSES: usize = 1024;
/// How many checks are read under one lock of the state. Between reads, the log can be applied.
const CHECKS_PER_READ: usize = 200;

pub struct Snapshot {
    taken: Instant,
    freshness: Freshness,
    founder_id: RaftId,
    /// In the order of their creation.
    checks: Vec<(ItemKey, Arc<Check>)>,
    silences: Vec<Arc<Silence>>,
    default_page: Arc<Page>,
    pages_by_name: HashMap<String, Arc<Page>>,
    pages_by_host: HashMap<String, Arc<Page>>,

    /// By the name of the page.
    views: HashMap<String, Arc<View>>,
    /// By the name of the page, the resource and its variant.
    rendered: HashMap<(String, Resource, String), Rendered>,
    rendered_bytes: usize,
}

/// One page, with all that it shows.
pub struct View {
    /// Empty for the built-in default page.
    name: String,
    pub title: String,
    pub logo: Option<Logo>,
    pub accent: Option<Colour>,
    pub support_url: String,
    /// It differs from that of any other page, also of another cluster.
    pub id: String,
    pub status: StatusPage,
    /// When the states were last known to be right, if they have been since this node started.
    pub current_at: Option<Timestamp>,
}

impl Snapshot {
    pub fn read(service: &impl Service) -> Result<Self, HttpError> {
        let freshness = service.freshness();
        let (founder_id, checks, silences, pages) = service.read_state(|State { config, founder_id, .. }| {
            let checks = config.checks.iter().map(|(key, check)| (key, check.clone()));
            let silences = config.silences.iter().map(|(_, silence)| silence).filter(|silence| silence.public);
            (*founder_id, checks.collect(), silences.cloned().collect(), config.pages.items())
        })?;
        let built_in = &service.options().default_page;
        let with_own_host = pages.iter().filter(|page| service.options().allow_host_of(page));
        let pages_by_host = with_own_host.filter_map(|page| Some((page.host_name()?, page.clone()))).collect();
        Ok(Self {
            taken: clock::now(),
            freshness,
            founder_id,
            checks,
            silences,
            default_page: pages.iter().find(|page| page.default).unwrap_or(built_in).clone(),
            pages_by_name: pages.into_iter().map(|page| (page.name.clone(), page)).collect(),
            pages_by_host,
            views: HashMap::new(),
            rendered: HashMap::new(),
            rendered_bytes: 0,
        })
    }

    pub fn age(&self) -> Duration {
        clock::now() - self.taken
    }

    /// The page that a request is for.
    pub fn view(&mut self, service: &impl Service, request: &PageRequest) -> Result<Arc<View>, HttpError> {
        let page = self.find(request, &service.options().default_page).ok_or_else(not_found)?;
        if let Some(view) = self.views.get(&page.name) {
            return Ok(view.clone());
        }
        let view = Arc::new(self.read_view(service, page)?);
        if self.views.len() >= MAX_VIEWS {
            self.views.clear();
        }
        self.views.insert(view.name.clone(), view.clone());
        Ok(view)
    }

    pub fn get_or_render(
        &mut self,
        view: &View,
        resource: Resource,
        variant: String,
        render: impl FnOnce() -> Result<Rendered, HttpError>,
    ) -> Result<Rendered, HttpError> {
        // Made-up parameters and hosts must not push out what most readers ask for.
        let is_home_page = resource == Resource::Home && variant == "1";
        let key = (view.name.clone(), resource, variant);
        if let Some(rendered) = self.rendered.get(&key) {
            return Ok(rendered.clone());
        }
        let rendered = render()?;
        if is_home_page || (self.rendered.len() < MAX_CACHED_RESPONSES && self.rendered_bytes < MAX_CACHED_BYTES) {
            self.rendered_bytes += key.2.len() + rendered.body.len();
            self.rendered.insert(key, rendered.clone());
        }
        Ok(rendered)
    }

    /// A page's own host serves no other page, and that of the default page only those of the namespaces that it
    /// admits.
    fn find(&self, request: &PageRequest, built_in: &Page) -> Option<&Arc<Page>> {
        let host = request.host();
        let of_host = host.as_ref().and_then(|host| self.pages_by_host.get(host));
        let Some(name) = request.page_name() else { return of_host.or(Some(&self.default_page)) };
        let page = self.pages_by_name.get(&name)?;
        let is_default_host = of_host.map_or(host.is_some() && host == built_in.host_name(), |owner| owner.default);
        let is_served = if is_default_host {
            page.default || built_in.admits(namespace_of(&name))
        } else {
            of_host.is_none_or(|owner| owner.name == name)
        };
        is_served.then_some(page)
    }

    fn read_view(&self, service: &impl Service, page: &Page) -> Result<View, HttpError> {
        let built_in = &service.options().default_page;
        let allowed = self.checks.iter().filter(|(_, check)| !page.default || built_in.may_show(check));
        let (keys, checks): (Vec<ItemKey>, Vec<Arc<Check>>) =
            allowed.filter(|(_, it)| page.may_show(it)).cloned().unzip();
        let rows = layout::rows(page, &checks);

        let shown = Vec::from_iter(BTreeSet::from_iter(rows.iter().flat_map(|row| row.checks.iter().copied())));
        let mut records = HashMap::new();
        for chunk in shown.chunks(CHECKS_PER_READ) {
            service.read_state(|state| {
                let record = |index: usize| CheckRecord::of(state, keys[index], &checks[index], self.freshness.as_of);
                records.extend(chunk.iter().map(|index| (*index, Arc::new(record(*index)))));
            })?;
        }
        let component = |row: layout::Row| {
            let records = row.checks.iter().map(|index| records[index].clone()).collect();
            Component::new(row, records)
        };
        let mut components = Vec::from_iter(rows.into_iter().map(component));
        // Nobody has chosen the order of the built-in page, which may be very long.
        if page.name.is_empty() {
            components.sort_by_key(|component| Reverse(component.state));
        }

        let is_own = |it: &&Announcement| it.page == page.name || (page.default && it.page.is_empty());
        let announcements: Vec<_> =
            service.read_state(|state| state.announcements.iter().filter(is_own).cloned().collect())?;
        let Freshness { is_stale, current_at, .. } = self.freshness;
        let now = Timestamp::now();
        let id = if page.default { String::new() } else { format!("-{}", short_digest(&page.name)) };
        Ok(View {
            name: page.name.clone(),
            title: page.title.clone(),
            logo: Logo::parse(&page.logo).ok(),
            accent: page.accent.parse().ok(),
            support_url: page.support_url.clone(),
            id: format!("{}{id}", self.founder_id),
            status: StatusPage::new(page, components, &announcements, &self.silences, is_stale, now),
            current_at: if is_stale { current_at } else { Some(now) },
        })
    }
}

impl View {
    pub fn remote_logo(&self) -> Option<&Url> {
        if let Some(Logo::Remote(url)) = &self.logo { Some(url) } else { None }
    }

    /// The logo's URL for a document from which `root` leads to the root of the page.
    pub fn logo_url(&self, root: &str) -> Option<String> {
        self.logo.as_ref().map(|_| self.remote_logo().map_or_else(|| format!("{root}logo"), Url::to_string))
    }
}
