//! The objects as the API server last showed them, and whether that picture is complete.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::{
    StreamExt,
    stream::{BoxStream, SelectAll},
};
use kube::{
    Api, Client,
    api::DynamicObject,
    runtime::{
        WatchStreamExt,
        watcher::{self, Event, watcher},
    },
};

use super::{
    Complaints, Options,
    resource::{Kind, Name, Resource},
};
use crate::model::text::root_cause;

const PAGE_SIZE: u32 = 250;

/// One kind in one namespace, or in all.
struct Scope {
    kind: Kind,
    namespace: Option<String>,
    has_listed: bool,
    /// What the list that is under way has shown so far.
    listed: BTreeSet<Name>,
    complaints: Complaints,
}

pub struct Resources {
    pub all: BTreeMap<Name, Resource>,
    cluster_domain: String,
    scopes: Vec<Scope>,
    events: SelectAll<BoxStream<'static, (usize, watcher::Result<Event<DynamicObject>>)>>,
}

pub enum Seen {
    /// The configuration may have to change.
    Spec,
    Status(Name),
    Nothing,
}

impl Resources {
    pub fn watch(client: &Client, options: &Options) -> Self {
        let (all, scopes, events) = Default::default();
        let mut resources = Self { all, cluster_domain: options.cluster_domain.clone(), scopes, events };
        let sources = Kind::SOURCES.into_iter().filter(|_| options.discovery);
        for kind in Kind::OURS.into_iter().chain([Kind::Namespace]).chain(sources) {
            match options.namespaces.as_slice() {
                [] => resources.add_scope(client, kind, None),
                listed => {
                    listed.iter().for_each(|namespace| resources.add_scope(client, kind, Some(namespace.clone())))
                }
            }
        }
        resources
    }

    fn add_scope(&mut self, client: &Client, kind: Kind, namespace: Option<String>) {
        let (everywhere, config) =
            (Api::all_with(client.clone(), &kind.api_resource()), watcher::Config::default().page_size(PAGE_SIZE));
        let (api, config) = match &namespace {
            None => (everywhere, config),
            Some(namespace) if kind == Kind::Namespace => {
                (everywhere, config.fields(&format!("metadata.name={namespace}")))
            }
            Some(namespace) => (Api::namespaced_with(client.clone(), namespace, &kind.api_resource()), config),
        };
        let scope = self.scopes.len();
        self.events.push(watcher(api, config).default_backoff().map(move |event| (scope, event)).boxed());
        self.scopes.push(Scope {
            kind,
            namespace,
            has_listed: false,
            listed: BTreeSet::new(),
            complaints: Complaints::default(),
        });
    }

    /// Until then, an object that is missing may merely not have been listed. One namespace does not wait for another.
    pub fn is_listed(&self, kind: Kind, namespace: &str) -> bool {
        let covers = |scope: &&Scope| scope.kind == kind && scope.namespace.as_ref().is_none_or(|own| own == namespace);
        self.scopes.iter().filter(covers).all(|scope| scope.has_listed)
    }

    pub fn is_listed_everywhere(&self, kind: Kind) -> bool {
        self.scopes.iter().filter(|scope| scope.kind == kind).all(|scope| scope.has_listed)
    }

    /// Whether all checks and alerts of a namespace are known. One that is not watched has none.
    pub fn is_known(&self, namespace: &str) -> bool {
        Kind::OURS.iter().all(|kind| self.is_listed(*kind, namespace))
    }

    pub async fn next(&mut self) -> Seen {
        let Some((scope, event)) = self.events.next().await else { return std::future::pending().await };
        let scope = &mut self.scopes[scope];
        let kind = scope.kind;
        match event {
            Ok(Event::Init) => scope.listed.clear(),
            Ok(Event::InitApply(object)) => {
                scope.listed.insert(Name::of(kind, &object));
                let has_listed = scope.has_listed;
                let seen = self.put(kind, object);
                return if has_listed { seen } else { Seen::Nothing };
            }
            Ok(Event::InitDone) => {
                let listed = std::mem::take(&mut scope.listed);
                let is_outside = |name: &Name| {
                    name.kind != kind || scope.namespace.as_ref().is_some_and(|own| *own != name.namespace)
                };
                self.all.retain(|name, _| is_outside(name) || listed.contains(name));
                scope.has_listed = true;
                scope.complaints.clear();
                return Seen::Spec;
            }
            Ok(Event::Apply(object)) => return self.put(kind, object),
            Ok(Event::Delete(object)) => return self.remove(&Name::of(kind, &object)),
            Err(error) => {
                let (plural, why) = (kind.api_resource().plural, root_cause(&error));
                let is_undefined = matches!(&error, watcher::Error::InitialListFailed(kube::Error::Api(refusal)) if refusal.code == 404);
                match is_undefined {
                    // Gateway API is optional, and is picked up if it is installed later.
                    true if kind == Kind::HttpRoute => {}
                    true => {
                        scope.complaints.make(format!("{plural} are not defined; run `qu crds | kubectl apply -f -`"))
                    }
                    false => scope.complaints.make(format!("cannot watch {plural}, so changes to them wait: {why}")),
                }
            }
        }
        Seen::Nothing
    }

    fn put(&mut self, kind: Kind, object: DynamicObject) -> Seen {
        let name = Name::of(kind, &object);
        let Some(resource) = Resource::decode(kind, object, &self.cluster_domain) else { return self.remove(&name) };
        if self.all.get(&name).is_some_and(|known| known.has_same_spec(&resource)) {
            self.note_status(resource);
            return Seen::Status(name);
        }
        self.all.insert(name, resource);
        Seen::Spec
    }

    fn remove(&mut self, name: &Name) -> Seen {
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
