//! Resolves conflicts between an import and the existing items of a cluster, so that the import only adds.

use std::sync::Arc;

use super::Conversion;
use crate::{
    engine::{editing::Editable, state::Config},
    model::{Alert, Check, Item, Page},
};

impl Conversion {
    /// Drops the items whose names are taken, and returns each as in `check shop`.
    ///
    /// It reports a problem where the rest refers to such a name, which may stand for something else in the cluster.
    pub fn drop_existing(&mut self, config: &Config) -> Vec<String> {
        let items = &mut self.items;
        let dropped = [
            take_existing(&mut items.checks, config),
            take_existing(&mut items.alerts, config),
            take_existing(&mut items.silences, config),
            take_existing(&mut items.pages, config),
        ]
        .concat();

        let alerts = items.checks.iter().flat_map(|check| &check.alert_ids);
        let silenced = items.silences.iter().flat_map(|silence| &silence.checks);
        let shown = items.pages.iter().flat_map(|page| page.references());
        let mut report = |noun: &str, name: &String, effect: &str| {
            let text = format!("the imported {effect} the one that was here already; make sure that it is the same");
            self.report.problem(&format!("{noun} {name}"), &text);
        };
        let is_check = |name: &&String| config.checks.find(name).is_some();
        alerts
            .filter(|name| config.alerts.find(name).is_some())
            .for_each(|name| report(Alert::NOUN, name, "checks notify"));
        silenced.filter(is_check).for_each(|name| report(Check::NOUN, name, "maintenance silences"));
        shown.filter(is_check).for_each(|name| report(Check::NOUN, name, "status page shows"));
        dropped
    }

    /// Clears `default` and `host` on each imported page where they conflict with an existing page.
    pub fn drop_page_conflicts(&mut self, config: &Config, may_have_host: impl Fn(&Page) -> bool) {
        // The built-in default page is not stored. It is in use if it has anything to show.
        let has_default_page =
            config.pages.iter().any(|(_, page)| page.default) || config.checks.iter().any(|(_, check)| check.public);
        for page in self.items.pages.iter_mut().map(Arc::make_mut) {
            let subject = format!("status page {}", page.name);
            if page.default && has_default_page {
                page.default = false;
                self.report.problem(&subject, "it is not the default page, because another one is");
            }
            if config.pages.iter().any(|(_, other)| page.conflict_with(other).is_some()) || !may_have_host(page) {
                page.host.clear();
                self.report.problem(&subject, "it has no host, because its domain name is for another page");
            }
        }
    }
}

fn take_existing<T: Editable>(items: &mut Vec<Arc<T>>, config: &Config) -> Vec<String> {
    let existing = items.extract_if(.., |item| T::catalog(config).find(item.name()).is_some());
    existing.map(|item| format!("{} {}", T::NOUN, item.name())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        engine::state::State,
        fixtures::{alert, check, page},
    };

    #[test]
    fn an_import_only_adds_and_reports_conflicts_with_existing_items() {
        let mut config = State::empty().config;
        config.alerts.add_for_test(alert("ops"));
        config.pages.add_for_test(page("main").with("default", true).with("host", "status.test"));
        let mut conversion = Conversion::default();
        conversion.items.alerts.push(alert("ops").into());
        conversion.items.checks.push(check("shop").with("alert_ids", vec!["ops"]).into());
        conversion.items.pages.push(page("home").with("default", true).with("host", "status.test").into());

        assert_eq!(conversion.drop_existing(&config), ["alert ops"]);
        conversion.drop_page_conflicts(&config, |_| true);
        assert_eq!(conversion.counts(), "1 check, 0 alerts and 1 page");
        assert_eq!(*conversion.items.pages[0], page("home"));
        let problems = conversion.report.problems();
        assert_eq!(problems.len(), 3);
        assert!(problems[0].starts_with("alert ops: the imported checks notify the one that was here"));
    }

    #[test]
    fn the_built_in_default_page_stays_if_it_shows_a_check() {
        for is_public in [false, true] {
            let mut config = State::empty().config;
            config.checks.add_for_test(check("shop").with("public", is_public));
            let mut conversion = Conversion::default();
            conversion.items.pages.push(page("home").with("default", true).into());
            conversion.drop_page_conflicts(&config, |_| true);
            assert_eq!(conversion.items.pages[0].default, !is_public);
        }
    }
}
