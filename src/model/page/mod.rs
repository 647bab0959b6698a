//! Status pages: which checks the public sees, under which names, and how the page looks.

mod branding;
mod hosts;
#[cfg(test)]
mod tests;

use std::collections::HashSet;

pub use self::{
    branding::{Colour, Logo, MAX_LOGO_LENGTH},
    hosts::{ReservedHosts, host_name},
};
use super::{
    FeatureLevel, Field, FieldPath, Invalid, Item, Manager, Record, Selector,
    Shape::{self, Document, References, Switch, Text, Words},
    access::is_namespace,
    check::Check,
    invalid, invalid_field, is_label_char, namespace_of, parse_url, record, validate_name,
};

/// The entry of `namespaces` that stands for every namespace.
const ALL_NAMESPACES: &str = "*";
const MAX_GROUPS: usize = 50;
/// The limit on the components of all groups together.
const MAX_COMPONENTS: usize = 200;
/// The bytes of a title or a component's name.
const MAX_TITLE_LENGTH: usize = 200;

record! {
    /// A status page on the public listener.
    pub struct Page {
        id: String => Field::INTERNAL.always_written();
        name: String => Field::INTERNAL.required().argument().since(FeatureLevel::V2);
        /// The heading of the page, which is required
        title: String => Text(MAX_TITLE_LENGTH).at("title", "title").required();
        /// Show the public checks with these labels, as in team=shop [default: all public checks, unless there are groups]
        selector: Selector => Text(1024).at("selector", "selector").common();
        /// Put those checks under headings, which are the values of this label
        group_by: String => Text(317).at("group-by", "groupBy").common();
        /// All groups, with headings of your own, in this order
        groups: Vec<Group> => Shape::records::<Group>(MAX_GROUPS).at("group", "groups").common();
        /// Also serve it at / for this host name, as in status.example.com
        host: String => Text(253).at("host", "host").common();
        /// The logo: an https URL, or an image of up to 70 kB as a data URL or as SVG text
        logo: String => Document(branding::MAX_LOGO_LENGTH).at("logo", "logo").common().image();
        /// The accent colour, as in #0b5fff
        accent: String => Text(16).at("accent", "accent").common();
        /// Where readers get help: an http, https or mailto URL
        support_url: String => Text(2048).at("support-url", "supportUrl").common();
        /// Other namespaces whose checks it may show, or * for all [default: its own, or all if it is in none]
        namespaces: Vec<String> => Words(256).at("namespaces", "namespaces");
        /// Make it the default page, which is served at / for every other host
        default: bool => Switch.at("default", "default");
        managed_by: Option<Manager> => Field::INTERNAL;
    }
}

record! {
    /// Some rows of a page, under one heading.
    pub struct Group {
        /// The heading [default: none]
        title: String => Text(MAX_TITLE_LENGTH).at("", "title");
        /// Rows with names of your own, in this order
        components: Vec<Component> => Shape::records::<Component>(MAX_COMPONENTS).at("", "components");
        /// After them, a row for each public check with these labels
        selector: Selector => Text(1024).at("", "selector");
    }
}

record! {
    /// A row that stands for one or more checks, which need not be public.
    pub struct Component {
        /// The name on the page
        name: String => Text(MAX_TITLE_LENGTH).at("", "name").required();
        /// A line below the name
        description: String => Text(500).at("", "description");
        /// The checks that it stands for
        checks: Vec<String> => References(50).at("", "checkRefs").refers_to(Check::NOUN);
        /// It also stands for the checks with these labels
        selector: Selector => Text(1024).at("", "selector");
    }
}

impl Page {
    /// Sets one option by its key in `cluster.yaml`.
    #[cfg(test)]
    pub fn with(mut self, key: &str, value: impl Into<serde_json::Value>) -> Self {
        super::options::FieldSet::read(&mut self, key, value.into()).unwrap();
        self
    }

    /// Whether it may show a check, given the namespaces of both.
    pub fn may_show(&self, check: &Check) -> bool {
        self.admits(namespace_of(&check.name))
    }

    /// Whether it may show what is in this namespace, or in none.
    pub fn admits(&self, namespace: Option<&str>) -> bool {
        let own = namespace_of(&self.name);
        let is_listed = |listed: &String| listed == ALL_NAMESPACES || Some(listed.as_str()) == namespace;
        own == namespace || (own.is_none() && self.namespaces.is_empty()) || self.namespaces.iter().any(is_listed)
    }

    pub fn components(&self) -> impl Iterator<Item = &Component> {
        self.groups.iter().flat_map(|group| &group.components)
    }

    /// The ids or names of the checks that its components name.
    pub fn references(&self) -> impl Iterator<Item = &String> {
        self.components().flat_map(|component| &component.checks)
    }

    pub fn references_mut(&mut self) -> impl Iterator<Item = &mut String> {
        self.groups.iter_mut().flat_map(|group| &mut group.components).flat_map(|component| &mut component.checks)
    }

    /// The path on the public listener of the page with this name.
    pub fn path_of(name: &str) -> String {
        format!("/pages/{name}/")
    }

    /// Its host as a browser sends it, if it has one.
    pub fn host_name(&self) -> Option<String> {
        host_name(&self.host)
    }

    /// The key of the option that it cannot have together with `other`, if there is one.
    pub fn conflict_with(&self, other: &Self) -> Option<&'static str> {
        if self.default && other.default {
            Some("default")
        } else {
            self.host_name().filter(|host| other.host_name().as_ref() == Some(host)).map(|_| "host")
        }
    }

    /// Checks its host and its namespaces.
    pub fn validate_host_and_namespaces(&self) -> Result<(), Invalid> {
        if !self.host.is_empty() && self.host_name().is_none() {
            return Err(invalid_field!("{host} must be a name like status.example.com, with no scheme or port", host));
        }
        if let Some(other) = self.namespaces.iter().find(|name| *name != ALL_NAMESPACES && !is_namespace(name)) {
            return Err(invalid_field!("{namespaces}: {other:.80?} is not a namespace", namespaces));
        }
        Ok(())
    }

    fn validate_groups(&self) -> Result<(), Invalid> {
        if self.components().count() > MAX_COMPONENTS {
            return Err(invalid_field!("{groups} may have {MAX_COMPONENTS} components in all", groups));
        }
        let (mut titles, mut names) = (HashSet::new(), HashSet::new());
        for (index, group) in self.groups.iter().enumerate() {
            let (path, title) = (FieldPath::from("groups").index(index), &group.title);
            if !titles.insert(&group.title) {
                return Err(invalid_field!(
                    "{group} has the same title as an earlier group, {title:.80?}",
                    group = &path
                ));
            }
            if !group.title.is_empty() {
                validate_name("title of a group", &group.title).map_err(|error| error.about("groups"))?;
            }
            if group.components.is_empty() && group.selector.is_empty() {
                return Err(invalid_field!(
                    "{group} needs components or a selector; its title is {title:.80?}",
                    group = &path
                ));
            }
            for (index, Component { name, checks, selector, .. }) in group.components.iter().enumerate() {
                let path = path.key("components").index(index);
                validate_name("name of a component", name).map_err(|error| error.about("groups"))?;
                if !names.insert(name) {
                    return Err(invalid_field!(
                        "{component} has the same name as an earlier one, {name:?}",
                        component = &path
                    ));
                }
                if checks.is_empty() && selector.is_empty() {
                    return Err(invalid_field!(
                        "{component} needs checks or a selector; its name is {name:?}",
                        component = &path
                    ));
                }
            }
        }
        Ok(())
    }

    fn validate_branding(&self) -> Result<(), Invalid> {
        if !self.logo.is_empty() {
            Logo::parse(&self.logo).map_err(|error| invalid_field!("{logo} {error}", logo))?;
        }
        if !self.accent.is_empty() {
            self.accent.parse::<Colour>().map_err(|error| invalid_field!("{accent} {error}", accent))?;
        }
        if !self.support_url.is_empty() {
            validate_link(&self.support_url).map_err(|error| invalid_field!("{support_url} {error}", support_url))?;
        }
        Ok(())
    }
}

impl Item for Page {
    const NOUN: &'static str = "page";
    const RESOURCE: &'static str = "uptimestatuspage";

    fn id(&self) -> &str {
        &self.id
    }

    fn name(&self) -> &str {
        &self.name
    }

    fn kind_name(&self) -> &'static str {
        Self::NOUN
    }

    fn manager(&self) -> Option<Manager> {
        self.managed_by
    }

    fn set_id(&mut self, id: String) {
        self.id = id;
    }

    fn validate(&self) -> Result<(), Invalid> {
        validate_name("page id", &self.id).map_err(|error| error.about("id"))?;
        validate_page_name(&self.name).map_err(|error| error.about("name"))?;
        if self.logo.len() > branding::MAX_LOGO_LENGTH {
            return Err(invalid!("the logo is too large; use an image of up to 70 kB").about("logo"));
        }
        if self.title.is_empty() {
            return Err(invalid_field!("a page needs {title}", title));
        }
        self.validate_fields(Self::NOUN)?;
        validate_name("title", &self.title).map_err(|error| error.about("title"))?;
        if !self.group_by.chars().all(is_label_char) {
            return Err(invalid_field!("{group_by} must be the name of a label, as in team", group_by));
        }
        self.validate_host_and_namespaces()?;
        self.validate_groups()?;
        self.validate_branding()
    }
}

/// The name is part of the page's URL.
fn validate_page_name(name: &str) -> Result<(), Invalid> {
    validate_name("page name", name)?;
    let own = &name[namespace_of(name).map_or(0, |namespace| namespace.len() + 1)..];
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if !own.starts_with(|first: char| first.is_ascii_alphanumeric()) || !own.bytes().all(is_allowed) {
        return Err(invalid!("the page name {name:?} is part of a URL; use letters, digits, - _ and ."));
    }
    Ok(())
}

/// Accepts only what is safe as the target of a link, and has no credentials.
fn validate_link(text: &str) -> Result<(), Invalid> {
    if text.strip_prefix("mailto:").is_some_and(|address| address.contains('@')) {
        return Ok(());
    }
    let url = parse_url(text).map_err(|_| invalid!("must be a URL that starts with https://, http:// or mailto:"))?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err(invalid!("has a user or a password, which everyone would see"));
    }
    Ok(())
}
