//! What a person's change must do to the names by which items refer to each other.

use std::{collections::BTreeMap, sync::Arc};

use super::{Catalog, Entry, Refusal, diff::PreviousEntries, transaction::Transaction};
use crate::model::{Alert, Check, Item, ItemKey, text::comma_list};

/// For each id or name that has gone, the one that its item has now.
type Renames = BTreeMap<String, String>;

impl Transaction<'_> {
    /// Renaming or replacing an item must not quietly detach what names it.
    pub fn update_renamed_references(&mut self) {
        let (config, undo) = (&mut *self.config, &mut self.undo);
        let (alerts, checks) = (renames(&config.alerts, &undo.alerts), renames(&config.checks, &undo.checks));
        let revision = config.version + 1;
        rewrite(&mut config.checks, &mut undo.checks, revision, &alerts, |it| &it.alert_ids, |it| &mut it.alert_ids);
        rewrite(
            &mut config.checks,
            &mut undo.checks,
            revision,
            &alerts,
            |it| &it.suppress_alert_ids,
            |it| &mut it.suppress_alert_ids,
        );
        rewrite(&mut config.checks, &mut undo.checks, revision, &checks, |it| &it.depends_on, |it| &mut it.depends_on);
        rewrite(&mut config.silences, &mut undo.silences, revision, &checks, |it| &it.checks, |it| &mut it.checks);
    }

    /// A reference to something that was since removed may stay, but no new one may lead nowhere, or in a circle.
    pub fn validate_references(&self) -> Result<(), Refusal> {
        let (config, undo) = (&*self.config, &self.undo);
        require_new_references::<_, Alert>(&config.checks, &undo.checks, &config.alerts, |it| &it.alert_ids)?;
        require_new_references::<_, Alert>(&config.checks, &undo.checks, &config.alerts, |it| &it.suppress_alert_ids)?;
        require_new_references::<_, Check>(&config.checks, &undo.checks, &config.checks, |it| &it.depends_on)?;
        require_new_references::<_, Check>(&config.silences, &undo.silences, &config.checks, |it| &it.checks)?;
        let changed: Vec<ItemKey> = undo.checks.keys().copied().collect();
        if let Some((key, members)) = config.checks.first_cycle(&changed)
            && let Some(Entry { item: check, .. }) = config.checks.get(key)
        {
            let names =
                comma_list(members.iter().take(8).filter_map(|other| Some(&config.checks.get(*other)?.item.name)));
            let message =
                format!("check {} would depend on itself, in a cycle of {names}; take one link out", check.name);
            return Err(Refusal::invalid(message).with_subject(&**check));
        }
        Ok(())
    }
}

fn renames<T: Item>(catalog: &Catalog<T>, before: &PreviousEntries<T>) -> Renames {
    (before.iter().filter_map(|(key, before)| Some((&before.as_ref()?.item, &catalog.get(*key)?.item))))
        .flat_map(|(old, new)| [(old.id(), new.id()), (old.name(), new.name())])
        .filter(|(old, _)| catalog.find(old).is_none())
        .map(|(old, new)| (old.to_owned(), new.to_owned()))
        .collect()
}

fn rewrite<T: Item>(
    catalog: &mut Catalog<T>,
    before: &mut PreviousEntries<T>,
    revision: u64,
    renames: &Renames,
    references: fn(&T) -> &Vec<String>,
    references_mut: fn(&mut T) -> &mut Vec<String>,
) {
    let renamed = |reference: &String| renames.get(reference);
    let is_affected = |item: &T| item.manager().is_none() && references(item).iter().any(|it| renamed(it).is_some());
    let all = catalog.iter().take_while(|_| !renames.is_empty());
    for key in all.filter(|(_, item)| is_affected(item)).map(|(key, _)| key).collect::<Vec<ItemKey>>() {
        let Some(old) = catalog.remove(key) else { continue };
        let mut item = T::clone(&old.item);
        references_mut(&mut item)
            .iter_mut()
            .for_each(|reference| *reference = renamed(reference).unwrap_or(reference).clone());
        before.entry(key).or_insert(Some(old));
        catalog.insert(key, Entry::new(Arc::new(item), revision));
    }
}

fn require_new_references<T: Item, U: Item>(
    catalog: &Catalog<T>,
    before: &PreviousEntries<T>,
    named: &Catalog<U>,
    references: fn(&T) -> &Vec<String>,
) -> Result<(), Refusal> {
    for (item, before) in before.iter().filter_map(|(key, before)| Some((&catalog.get(*key)?.item, before))) {
        let is_old = |reference: &String| before.iter().any(|before| references(&before.item).contains(reference));
        for reference in references(item).iter().filter(|it| !is_old(it)) {
            named.require(reference).map_err(|refusal| refusal.with_subject(&**item))?;
        }
    }
    Ok(())
}
