//! The objects as the API server last showed them, and whether that picture is complete.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
};

use kube::{Api, Client, api::DynamicObject};
use tokio::{sync::mpsc, task::JoinSet};

use super::{
    Options,
    coverage::{Coverage, Scope},
    list_watch::{Event, ListWatch},
    resource::{Kind, Resource, ResourceKey},
};

const MAX_QUEUED_EVENTS: usize = 64;

pub struct Resources {
    pub all: BTreeMap<ResourceKey, Resource>,
    pub coverage: Coverage,
    cluster_domain: String,
    /// What each list that is under way has shown so far, by the index of its scope.
    listed: BTreeMap<usize, BTreeSet<ResourceKey>>,
    events: mpsc::Receiver<(usize, Event)>,
    /// Dropping it ends the watches.
    _tasks: JoinSet<Infallible>,
}

pub enum Seen {
    /// The configuration may have to change.
    Spec,
    Status(ResourceKey),
    Nothing,
}

impl Resources {
    pub fn watch(client: &Client, options: &Options) -> Self {
        let mut scopes = Vec::new();
        let sources = Kind::SOURCES.into_iter().filter(|_| options.discovery);
        for kind in Kind::CUSTOM.into_iter().chain([Kind::Namespace]).chain(sources) {
            if options.namespaces.is_empty() {
                scopes.push(Scope::new(kind, None));
            }
            scopes.extend(options.namespaces.iter().map(|namespace| Scope::new(kind, Some(namespace.clone()))));
        }
        let (sender, events) = mpsc::channel(MAX_QUEUED_EVENTS);
        let mut tasks = JoinSet::new();
        for (id, scope) in scopes.iter().enumerate() {
            let resource = scope.kind.api_resource();
            let everywhere = Api::all_with(client.clone(), &resource);
            let (api, field_selector) = match &scope.namespace {
                None => (everywhere, None),
                Some(name) if scope.kind == Kind::Namespace => (everywhere, Some(format!("metadata.name={name}"))),
                Some(name) => (Api::namespaced_with(client.clone(), name, &resource), None),
            };
            tasks.spawn(ListWatch { api, field_selector, id, events: sender.clone() }.run());
        }
        Self {
            all: BTreeMap::new(),
            coverage: Coverage { scopes },
            cluster_domain: options.cluster_domain.clone(),
            listed: BTreeMap::new(),
            events,
            _tasks: tasks,
        }
    }

    pub async fn next(&mut self) -> Seen {
        let Some((id, event)) = self.events.recv().await else { return std::future::pending().await };
        let scope = &mut self.coverage.scopes[id];
        let kind = scope.kind;
        match event {
            Event::ListStarted => drop(self.listed.remove(&id)),
            Event::Listed(object) => {
                self.listed.entry(id).or_default().insert(ResourceKey::of(kind, &object));
                let has_listed = scope.has_listed;
                let seen = self.put(kind, object);
                return if has_listed { seen } else { Seen::Nothing };
            }
            Event::ListEnded => {
                let listed = self.listed.remove(&id).unwrap_or_default();
                self.all.retain(|name, _| name.kind != kind || !scope.covers(&name.namespace) || listed.contains(name));
                scope.has_listed = true;
                return Seen::Spec;
            }
            Event::Watching => scope.failure = None,
            Event::Changed(object) => return self.put(kind, object),
            Event::Deleted(object) => return self.remove(&ResourceKey::of(kind, &object)),
            Event::Failed(failure) => {
                // Other kinds may have been waiting for this one's first list.
                if scope.failure.replace(failure).is_none() {
                    return Seen::Spec;
                }
            }
        }
        Seen::Nothing
    }

    fn put(&mut self, kind: Kind, object: DynamicObject) -> Seen {
        let name = ResourceKey::of(kind, &object);
        let Some(resource) = Resource::decode(kind, object, &self.cluster_domain) else { return self.remove(&name) };
        if self.all.get(&name).is_some_and(|known| known.has_same_spec(&resource)) {
            self.note_status(resource);
            return Seen::Status(name);
        }
        self.all.insert(name, resource);
        Seen::Spec
    }

    fn remove(&mut self, name: &ResourceKey) -> Seen {
        self.all.remove(name).map_or(Seen::Nothing, |_| Seen::Spec)
    }

    /// The watch may report an older status after the answer to our write has shown a newer one.
    pub fn note_status(&mut self, seen: Resource) {
        if let Some(known) = self.all.get_mut(&seen.name)
            && known.uid == seen.uid
            && known.resource_version <= seen.resource_version
        {
            (known.status, known.resource_version) = (seen.status, seen.resource_version);
        }
    }
}
