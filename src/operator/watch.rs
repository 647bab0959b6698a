//! The resources as the API server last showed them, and whether that picture is complete.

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
    Complaints,
    resource::{Kind, Name, Resource},
};
use crate::model::text::root_cause;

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
    pub fn watch(client: &Client, namespaces: &[String]) -> Self {
        let namespaces: Vec<Option<String>> =
            if namespaces.is_empty() { vec![None] } else { namespaces.iter().cloned().map(Some).collect() };
        let (mut scopes, mut events) = (Vec::new(), SelectAll::new());
        for (kind, namespace) in [Kind::Alert, Kind::Check]
            .into_iter()
            .flat_map(|kind| namespaces.iter().map(move |name| (kind, name.clone())))
        {
            let api: Api<DynamicObject> = match &namespace {
                Some(namespace) => Api::namespaced_with(client.clone(), namespace, &kind.api_resource()),
                None => Api::all_with(client.clone(), &kind.api_resource()),
            };
            let scope = scopes.len();
            events.push(
                watcher(api, watcher::Config::default().page_size(250))
                    .default_backoff()
                    .map(move |event| (scope, event))
                    .boxed(),
            );
            scopes.push(Scope {
                kind,
                namespace,
                has_listed: false,
                listed: BTreeSet::new(),
                complaints: Complaints::default(),
            });
        }
        Self { all: BTreeMap::new(), scopes, events }
    }

    /// Until then, a resource that is missing may merely not have been listed.
    pub fn is_complete(&self) -> bool {
        self.scopes.iter().all(|scope| scope.has_listed)
    }

    pub async fn next(&mut self) -> Seen {
        let Some((scope, event)) = self.events.next().await else { return std::future::pending().await };
        let scope = &mut self.scopes[scope];
        match event {
            Ok(Event::Init) => scope.listed.clear(),
            Ok(Event::InitApply(object)) => {
                let resource = Resource::decode(scope.kind, object);
                scope.listed.insert(resource.name.clone());
                return self.put(resource);
            }
            Ok(Event::InitDone) => {
                let listed = std::mem::take(&mut scope.listed);
                let is_outside = |name: &Name| {
                    name.kind != scope.kind || scope.namespace.as_ref().is_some_and(|own| *own != name.namespace)
                };
                self.all.retain(|name, _| is_outside(name) || listed.contains(name));
                scope.has_listed = true;
                scope.complaints.clear();
                return Seen::Spec;
            }
            Ok(Event::Apply(object)) => {
                let resource = Resource::decode(scope.kind, object);
                return self.put(resource);
            }
            Ok(Event::Delete(object)) => {
                self.all.remove(&Resource::decode(scope.kind, object).name);
                return Seen::Spec;
            }
            Err(error) => {
                let (plural, why) = (scope.kind.api_resource().plural, root_cause(&error));
                let advice = if why.contains("404") {
                    "; install the definitions with `qu crds | kubectl apply -f -`"
                } else {
                    ""
                };
                scope
                    .complaints
                    .make(format!("cannot watch {plural}, so nothing is added or removed for now: {why}{advice}"));
            }
        }
        Seen::Nothing
    }

    fn put(&mut self, resource: Resource) -> Seen {
        let name = resource.name.clone();
        match self.all.get(&name) {
            Some(known) if known.has_same_spec(&resource) => {
                self.note_status(resource);
                Seen::Status(name)
            }
            _ => {
                self.all.insert(name, resource);
                Seen::Spec
            }
        }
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
