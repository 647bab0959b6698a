//! Converts `UptimeStatusPage` resources, and decides which of them gets a host or becomes the default page.

use std::{cell::RefCell, collections::HashMap, sync::Arc};

use super::{
    error::SyncError,
    key::{Kind, ResourceKey},
    resource::Resource,
    tenancy::{Tenancy, require_same_namespace},
};
use crate::{
    engine::state::Change,
    model::{Invalid, Item, Manager, Page},
    resources::spec::{self, with_spec_paths},
};

const HOST_TAKEN: &str = "HostTaken";

/// What only one page can have.
#[derive(PartialEq, Eq, Hash)]
enum Claim {
    Host(String),
    Default,
}

/// Converts the pages of one plan.
pub struct PageConverter<'a> {
    tenancy: &'a Tenancy,
    /// The name of the page that holds each claim. A claim that a page gives up becomes free only in the next plan.
    holders: RefCell<HashMap<Claim, String>>,
}

impl<'a> PageConverter<'a> {
    pub fn new(tenancy: &'a Tenancy, current: &[Arc<Page>]) -> Self {
        let holders = current.iter().flat_map(|page| claims_of(page).map(|claim| (claim, page.name.clone())));
        Self { tenancy, holders: RefCell::new(holders.collect()) }
    }

    pub fn convert(&self, resource: &Resource) -> Result<Page, SyncError> {
        let namespace = &resource.key.namespace;
        let mut page = Page {
            id: resource.uid.clone(),
            name: resource.key.item_name(),
            managed_by: Some(Manager::Kubernetes),
            ..Page::default()
        };
        // No field of a page comes from a Secret.
        spec::fill(&mut page, resource.custom_spec(), namespace, &[], |_| Ok::<_, Invalid>(String::new()))?;
        page.validate().map_err(with_spec_paths::<Page>)?;
        if page.default {
            self.tenancy.require_operator_namespace(namespace, "default")?;
        }
        if page.namespaces.is_empty() {
            require_same_namespace(namespace, "checkRefs", &Vec::from_iter(page.references().cloned()))?;
        } else {
            self.tenancy.require_operator_namespace(namespace, "namespaces")?;
        }
        self.claim(&page)?;
        Ok(page)
    }

    /// The errors do not name the other page, which may be another tenant's.
    fn claim(&self, page: &Page) -> Result<(), SyncError> {
        let mut holders = self.holders.borrow_mut();
        for claim in claims_of(page) {
            let is_held = holders.get(&claim).is_some_and(|holder| *holder != page.name);
            match claim {
                Claim::Default if is_held => {
                    return Err(SyncError::waiting("DefaultTaken", "another page is the default page"));
                }
                Claim::Host(host) if is_held || !self.tenancy.page_hosts.allow(page) => {
                    return Err(SyncError::waiting(HOST_TAKEN, format!("the host {host} belongs to another page")));
                }
                _ => {}
            }
        }
        holders.extend(claims_of(page).map(|claim| (claim, page.name.clone())));
        Ok(())
    }
}

/// Takes the host from a page that runs in its last good version because the host in its spec is not free.
///
/// That host may have been reserved for another namespace since, or two pages may be swapping their hosts.
pub fn release_host(page: &Page, errors: &HashMap<ResourceKey, SyncError>) -> Option<Change<Page>> {
    let error = errors.get(&ResourceKey::of_item(Kind::Page, &page.name)?)?;
    let is_waiting = matches!(error, SyncError::Waiting { reason: HOST_TAKEN, .. });
    (is_waiting && !page.host.is_empty())
        .then(|| Change::Update { id: page.id.clone(), item: Page { host: String::new(), ..page.clone() }.into() })
}

fn claims_of(page: &Page) -> impl Iterator<Item = Claim> {
    page.host_name().map(Claim::Host).into_iter().chain(page.default.then_some(Claim::Default))
}
