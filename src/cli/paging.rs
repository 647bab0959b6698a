//! Reads all checks a page at a time, so that neither the daemon nor a listing holds a copy of a million.
//!
//! Each page is read at its own time, so a check that changes meanwhile may be in its old or its new form. A
//! listing can show both, if the check was removed and added again.

use std::{cell::RefCell, collections::HashMap, sync::Arc};

use anyhow::Result;
use serde::{
    Serialize, Serializer,
    ser::{Error, SerializeSeq},
};
use tokio::runtime::Handle;

use super::output::show_progress;
use crate::{
    client::{Client, ControlError},
    model::{Check, FeatureLevel, ItemKey},
    protocol::{
        control::{CheckPage, GetChecksAfter, GetCluster, GetItems, GetItemsNamed, Items, ListChecksAfter, Versioned},
        status::{CheckStatus, ClusterStatus},
    },
};

/// Whether the daemon supports pagination. Only the control socket does, and release 0.4.0 does not.
pub fn supports_pagination(daemon: &Client, cluster: &ClusterStatus) -> bool {
    !daemon.is_remote() && cluster.feature_level >= FeatureLevel::V2
}

/// Every check, alert, silence and page, with the version at which the reading began.
pub async fn all_items(daemon: &Client) -> Result<Versioned<Items>, ControlError> {
    if !supports_pagination(daemon, &daemon.call(GetCluster {}).await?) {
        return daemon.call(GetItems {}).await;
    }
    let mut items = daemon.call(GetItemsNamed { checks: Vec::new() }).await?;
    let mut after = ItemKey::default();
    for page_number in 1.. {
        let CheckPage { checks, next } = daemon.call(GetChecksAfter { after }).await?;
        items.value.checks.extend(checks);
        let Some(next) = next else { break };
        after = next;
        if page_number % 10 == 0 {
            show_progress(&format!("read {} checks", items.value.checks.len()));
        }
    }
    drop_replaced(&mut items.value.checks);
    Ok(items)
}

/// Keeps the last check of each name. One that was removed and added again can be on two pages.
fn drop_replaced(checks: &mut Vec<Arc<Check>>) {
    let last: HashMap<&str, usize> = checks.iter().enumerate().map(|(at, check)| (check.name.as_str(), at)).collect();
    let kept = checks.iter().enumerate().filter(|(at, check)| last[check.name.as_str()] == *at);
    *checks = kept.map(|(_, check)| check.clone()).collect();
}

/// The statuses of all checks. It blocks while it fetches each page.
pub struct StatusPages {
    runtime: Handle,
    daemon: Client,
    /// `None` after the last page, and after an error.
    after: Option<ItemKey>,
}

impl StatusPages {
    /// Passes the pages to `print`, on a thread that may block.
    pub async fn read(daemon: &Client, print: impl FnOnce(Self) -> Result<()> + Send + 'static) -> Result<()> {
        let pages = Self { runtime: Handle::current(), daemon: daemon.clone(), after: Some(ItemKey::default()) };
        tokio::task::spawn_blocking(move || print(pages)).await?
    }

    /// All pages as one list, which is fetched while it is serialized.
    pub fn into_list(self) -> impl Serialize {
        StatusList(RefCell::new(self))
    }
}

impl Iterator for StatusPages {
    type Item = Result<Vec<CheckStatus>, ControlError>;

    fn next(&mut self) -> Option<Self::Item> {
        let page = self.runtime.block_on(self.daemon.call(ListChecksAfter { after: self.after.take()? }));
        Some(page.map(|CheckPage { checks, next }| {
            self.after = next;
            checks
        }))
    }
}

struct StatusList(RefCell<StatusPages>);

impl Serialize for StatusList {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut list = serializer.serialize_seq(None)?;
        for page in &mut *self.0.borrow_mut() {
            page.map_err(S::Error::custom)?.iter().try_for_each(|status| list.serialize_element(status))?;
        }
        list.end()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::check;

    #[test]
    fn a_check_that_was_added_again_between_two_pages_is_kept_in_its_new_form() {
        let again = Check { id: "new".into(), ..check("a") };
        let mut checks = Vec::from([check("a"), check("b"), again.clone()].map(Arc::new));
        drop_replaced(&mut checks);
        assert_eq!(checks, [check("b"), again].map(Arc::new));
    }
}
