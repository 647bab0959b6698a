//! An in-memory copy of the watched objects, kept up to date by one [`ListWatch`] for each kind and namespace.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
};

use kube::{Api, Client, api::DynamicObject};
use tokio::{sync::mpsc, task::JoinSet};

use super::{
    Options,
    coverage::{Coverage, WatchScope},
    cron_jobs::FinishedJobs,
    key::{Kind, ResourceKey},
    list_watch::{Event, ListWatch},
    resource::{Resource, Resources, Spec},
};

const MAX_QUEUED_EVENTS: usize = 64;

/// The objects as the API server last showed them.
pub struct ResourceCache {
    pub resources: Resources,
    pub jobs: FinishedJobs,
    /// Which kinds and namespaces `resources` is complete for.
    pub coverage: Coverage,
    cluster_domain: String,
    /// The objects that each running list has returned so far, by the index of its scope.
    partial_lists: BTreeMap<usize, BTreeSet<ResourceKey>>,
    events: mpsc::Receiver<(usize, Event)>,
    /// Dropping this stops the watches.
    _tasks: JoinSet<Infallible>,
}

/// What an event from a watch has changed.
pub enum CacheUpdate {
    /// A spec, or the set of specs that can be synced. The configuration may have to change.
    Spec,
    /// At most the status and the requests of this resource.
    Status(ResourceKey),
    Nothing,
}

impl ResourceCache {
    /// Starts the watches. The cache is empty until [`Self::next_update`] has processed their events.
    pub fn start(client: &Client, options: &Options) -> Self {
        let scopes = scopes_to_watch(options);
        let (sender, events) = mpsc::channel(MAX_QUEUED_EVENTS);
        let mut tasks = JoinSet::new();
        for (id, scope) in scopes.iter().enumerate() {
            let resource_type = scope.kind.api_resource();
            let cluster_wide = Api::all_with(client.clone(), &resource_type);
            let (api, field_selector) = match &scope.namespace {
                None => (cluster_wide, None),
                Some(name) if scope.kind == Kind::Namespace => (cluster_wide, Some(format!("metadata.name={name}"))),
                Some(name) => (Api::namespaced_with(client.clone(), name, &resource_type), None),
            };
            tasks.spawn(ListWatch { api, field_selector, id, events: sender.clone() }.run());
        }
        Self {
            resources: Resources::new(),
            jobs: FinishedJobs::default(),
            coverage: Coverage { scopes },
            cluster_domain: options.cluster_domain.clone(),
            partial_lists: BTreeMap::new(),
            events,
            _tasks: tasks,
        }
    }

    /// Waits for the next event from any watch, and applies it. Cancel safe.
    pub async fn next_update(&mut self) -> CacheUpdate {
        let Some((id, event)) = self.events.recv().await else { return std::future::pending().await };
        let scope = &mut self.coverage.scopes[id];
        let kind = scope.kind;
        match event {
            Event::ListStarted => {
                self.partial_lists.remove(&id);
                CacheUpdate::Nothing
            }
            Event::Listed(object) => {
                self.partial_lists.entry(id).or_default().insert(ResourceKey::of(kind, &object));
                let is_first_list = !scope.has_listed;
                let update = self.insert(kind, object);
                // Nothing in this scope can be synced before its first list ends.
                if is_first_list { CacheUpdate::Nothing } else { update }
            }
            Event::ListEnded => {
                let listed = self.partial_lists.remove(&id).unwrap_or_default();
                let is_in_scope = |key: &ResourceKey| key.kind == kind && scope.covers(&key.namespace);
                self.resources.retain(|key, _| !is_in_scope(key) || listed.contains(key));
                scope.has_listed = true;
                CacheUpdate::Spec
            }
            Event::Watching => {
                scope.error = None;
                CacheUpdate::Nothing
            }
            Event::Changed(object) => self.insert(kind, object),
            Event::Deleted(object) => {
                let key = ResourceKey::of(kind, &object);
                self.jobs.forget(&key);
                self.remove(&key)
            }
            Event::Failed(error) => {
                let was_failing = scope.error.replace(error).is_some();
                // Other kinds may have been waiting for this one's first list, and can now go ahead without it.
                if was_failing { CacheUpdate::Nothing } else { CacheUpdate::Spec }
            }
        }
    }

    /// The kinds that are watched only for the sake of resources of which there is none.
    pub fn unused_kinds(&self) -> Vec<Kind> {
        let mut unused = Vec::new();
        if !self.resources.values().any(|resource| resource.custom_spec()["push"]["cronJob"].is_string()) {
            unused.extend([Kind::CronJob, Kind::Job]);
        }
        if !self.resources.values().any(Resource::follows_endpoints) {
            unused.push(Kind::EndpointSlice);
        }
        unused
    }

    /// Stores the status and the requests of `latest`, unless the cache has newer ones.
    ///
    /// A watch may deliver an old status after the response to the operator's own write has delivered a newer one.
    pub fn update_status(&mut self, latest: Resource) {
        if let Some(cached) = self.resources.get_mut(&latest.key)
            && cached.uid == latest.uid
            && cached.resource_version <= latest.resource_version
        {
            cached.status = latest.status;
            cached.requests = latest.requests;
            cached.resource_version = latest.resource_version;
        }
    }

    fn insert(&mut self, kind: Kind, object: DynamicObject) -> CacheUpdate {
        let key = ResourceKey::of(kind, &object);
        self.jobs.observe(&key, &object);
        let Some(resource) = Resource::decode(kind, object, &self.cluster_domain) else { return self.remove(&key) };
        if self.resources.get(&key).is_some_and(|cached| cached.has_same_spec(&resource)) {
            self.update_status(resource);
            return CacheUpdate::Status(key);
        }
        let update = self.update_for(&resource);
        self.resources.insert(key, resource);
        update
    }

    fn remove(&mut self, key: &ResourceKey) -> CacheUpdate {
        self.resources.remove(key).map_or(CacheUpdate::Nothing, |resource| self.update_for(&resource))
    }

    /// What a change of this object's spec means. Endpoints change all the time, and few of them matter.
    fn update_for(&self, resource: &Resource) -> CacheUpdate {
        let Spec::Endpoints(slice) = &resource.spec else { return CacheUpdate::Spec };
        let service = ResourceKey { kind: Kind::Service, name: slice.service.clone(), ..resource.key.clone() };
        if self.resources.get(&service).is_some_and(Resource::follows_endpoints) {
            CacheUpdate::Spec
        } else {
            CacheUpdate::Nothing
        }
    }
}

fn scopes_to_watch(options: &Options) -> Vec<WatchScope> {
    let mut kinds = Vec::from(Kind::CUSTOM);
    kinds.push(Kind::Namespace);
    if options.discovery {
        kinds.extend(Kind::SOURCES);
        kinds.extend([Kind::Job, Kind::EndpointSlice]);
    }
    let mut scopes = Vec::new();
    for kind in kinds {
        if options.namespaces.is_empty() {
            scopes.push(WatchScope::new(kind, None));
        }
        scopes.extend(options.namespaces.iter().map(|namespace| WatchScope::new(kind, Some(namespace.clone()))));
    }
    scopes
}
