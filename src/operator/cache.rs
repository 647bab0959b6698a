//! An in-memory copy of the watched objects, kept up to date by one [`ListWatch`] for each kind and namespace.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
};

use kube::{Api, Client, api::DynamicObject};
use tokio::{sync::mpsc, task::JoinSet};

use super::{
    Options,
    coverage::{Coverage, Scope},
    key::{Kind, ResourceKey},
    list_watch::{Event, ListWatch},
    resource::{Resource, Resources},
};

const MAX_QUEUED_EVENTS: usize = 64;

/// The objects as the API server last showed them.
pub struct ResourceCache {
    pub resources: Resources,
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
            Event::Deleted(object) => self.remove(&ResourceKey::of(kind, &object)),
            Event::Failed(error) => {
                let was_failing = scope.error.replace(error).is_some();
                // Other kinds may have been waiting for this one's first list, and can now go ahead without it.
                if was_failing { CacheUpdate::Nothing } else { CacheUpdate::Spec }
            }
        }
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
        let Some(resource) = Resource::decode(kind, object, &self.cluster_domain) else { return self.remove(&key) };
        if self.resources.get(&key).is_some_and(|cached| cached.has_same_spec(&resource)) {
            self.update_status(resource);
            return CacheUpdate::Status(key);
        }
        self.resources.insert(key, resource);
        CacheUpdate::Spec
    }

    fn remove(&mut self, key: &ResourceKey) -> CacheUpdate {
        match self.resources.remove(key) {
            Some(_) => CacheUpdate::Spec,
            None => CacheUpdate::Nothing,
        }
    }
}

fn scopes_to_watch(options: &Options) -> Vec<Scope> {
    let mut kinds = Vec::from(Kind::CUSTOM);
    kinds.push(Kind::Namespace);
    if options.discovery {
        kinds.extend(Kind::SOURCES);
    }
    let mut scopes = Vec::new();
    for kind in kinds {
        if options.namespaces.is_empty() {
            scopes.push(Scope::new(kind, None));
        }
        scopes.extend(options.namespaces.iter().map(|namespace| Scope::new(kind, Some(namespace.clone()))));
    }
    scopes
}
