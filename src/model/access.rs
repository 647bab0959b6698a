//! Roles and namespaces: what someone who uses the web pages or the API may see and do.

use std::{collections::BTreeSet, fmt, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Invalid, choice, invalid, text::shorten};

/// The limit of Kubernetes.
const MAX_NAMESPACE_LENGTH: usize = 63;

choice! {
    /// What someone may do. Each role includes those before it.
    pub enum Role as "role" {
        /// Reads.
        Viewer = "viewer",
        /// Acknowledges, silences, probes and tests.
        Responder = "responder",
        /// Changes checks and alerts.
        Editor = "editor",
        /// Manages tokens.
        Admin = "admin",
    }
}

/// A role in one namespace, or everywhere. It is written as `editor:shop` or `editor`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RoleBinding {
    pub role: Role,
    /// Without one, the role applies to everything.
    pub namespace: Option<String>,
}

/// All the roles that someone has.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Permissions(pub Vec<RoleBinding>);

/// The checks, alerts and silences that a role applies to.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope {
    #[default]
    All,
    Namespaces(BTreeSet<String>),
}

/// A person whom an identity provider, a proxy or Kubernetes has authenticated.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct User {
    pub name: String,
    pub groups: Vec<String>,
}

/// The roles of users and groups, written as `sre=admin, shop-team=editor:shop, user:ann@example.com=viewer`.
#[derive(Debug, Clone, Default)]
pub struct RoleMapping(Vec<(Subject, RoleBinding)>);

#[derive(Debug, Clone)]
enum Subject {
    /// Anyone who has signed in, written as `*`.
    Anyone,
    User(String),
    Group(String),
}

/// The namespace of a check, an alert or a silence: the part of its name before the slash, if that can be one.
pub fn namespace_of(name: &str) -> Option<&str> {
    name.split_once('/').map(|(namespace, _)| namespace).filter(|namespace| is_namespace(namespace))
}

pub(super) fn is_namespace(text: &str) -> bool {
    (1..=MAX_NAMESPACE_LENGTH).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-')
}

impl RoleBinding {
    pub fn everywhere(role: Role) -> Self {
        Self { role, namespace: None }
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        match &self.namespace {
            Some(namespace) if !is_namespace(namespace) => Err(invalid!(
                "{:?} is not a namespace; use up to {MAX_NAMESPACE_LENGTH} lower-case letters, digits and -",
                shorten(namespace, 80)
            )),
            _ => Ok(()),
        }
    }
}

impl fmt::Display for RoleBinding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.namespace {
            Some(namespace) => write!(f, "{}:{namespace}", self.role),
            None => self.role.fmt(f),
        }
    }
}

impl FromStr for RoleBinding {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let binding = match text.split_once(':') {
            Some((role, namespace)) => Self { role: role.parse()?, namespace: Some(namespace.trim().to_owned()) },
            None => Self::everywhere(text.parse()?),
        };
        binding.validate().map(|()| binding)
    }
}

impl Permissions {
    /// Where the holder has `role`, or a higher one.
    pub fn scope(&self, role: Role) -> Scope {
        let bindings = self.0.iter().filter(|binding| binding.role >= role);
        let namespaces: Option<BTreeSet<String>> = bindings.map(|binding| binding.namespace.clone()).collect();
        namespaces.map_or(Scope::All, Scope::Namespaces)
    }

    /// Whether the holder has `role` in any namespace at all.
    pub fn has_anywhere(&self, role: Role) -> bool {
        self.0.iter().any(|binding| binding.role >= role)
    }
}

impl From<RoleBinding> for Permissions {
    fn from(binding: RoleBinding) -> Self {
        Self(vec![binding])
    }
}

impl Scope {
    pub fn is_all(&self) -> bool {
        *self == Self::All
    }

    /// Whether it has the check, the alert or the silence of this name.
    pub fn contains(&self, name: &str) -> bool {
        self.has_namespace(namespace_of(name))
    }

    /// What is in no namespace is only in [`Self::All`].
    pub fn has_namespace(&self, namespace: Option<&str>) -> bool {
        match self {
            Self::All => true,
            Self::Namespaces(namespaces) => namespace.is_some_and(|namespace| namespaces.contains(namespace)),
        }
    }

    /// What a new name should start with, such as `shop/`. Empty if any name will do.
    pub fn name_prefix(&self) -> String {
        match self {
            Self::All => String::new(),
            Self::Namespaces(namespaces) => namespaces.first().map(|first| format!("{first}/")).unwrap_or_default(),
        }
    }
}

impl RoleMapping {
    pub fn permissions_of(&self, user: &User) -> Permissions {
        let applies = |subject: &Subject| match subject {
            Subject::Anyone => true,
            Subject::User(name) => *name == user.name,
            Subject::Group(name) => user.groups.contains(name),
        };
        Permissions(self.0.iter().filter(|(subject, _)| applies(subject)).map(|(_, binding)| binding.clone()).collect())
    }

    pub fn names_group(&self, group: &str) -> bool {
        self.0.iter().any(|(subject, _)| matches!(subject, Subject::Group(name) if name == group))
    }
}

/// Entries are separated by line breaks if there are any, since the name of a group may have commas in it.
impl FromStr for RoleMapping {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let separator = if text.contains('\n') { '\n' } else { ',' };
        let entries = text.split(separator).map(|entry| entry.trim().trim_end_matches(','));
        entries.filter(|entry| !entry.is_empty()).map(parse_entry).collect::<Result<_, _>>().map(Self)
    }
}

fn parse_entry(entry: &str) -> Result<(Subject, RoleBinding), Invalid> {
    let shown = shorten(entry, 80);
    let parts = entry.rsplit_once('=').map(|(subject, binding)| (subject.trim(), binding));
    let Some((subject, binding)) = parts.filter(|(subject, _)| !subject.is_empty()) else {
        return Err(invalid!("write {shown:?} as GROUP=ROLE, GROUP=ROLE:NAMESPACE or user:NAME=ROLE"));
    };
    let subject = match subject.strip_prefix("user:") {
        Some(name) => Subject::User(name.trim().to_owned()),
        None if subject == "*" => Subject::Anyone,
        None => Subject::Group(subject.to_owned()),
    };
    Ok((subject, binding.parse().map_err(|error: Invalid| error.context(format_args!("{shown:?}")))?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn permissions(mapping: &str, name: &str, groups: &[&str]) -> Permissions {
        let user = User { name: name.into(), groups: groups.iter().map(|group| group.to_string()).collect() };
        mapping.parse::<RoleMapping>().unwrap().permissions_of(&user)
    }

    #[test]
    fn a_role_includes_the_lower_ones_and_stays_in_its_namespace() {
        let held = permissions("shop=editor:shop, staff = Viewer", "ann", &["shop", "staff"]);
        assert!(held.scope(Role::Viewer).is_all());
        let responds_to = |name| held.scope(Role::Responder).contains(name);
        assert_eq!(["shop/web", "shop", "shop2/web", "web/shop/x"].map(responds_to), [true, false, false, false]);
        assert!(!held.has_anywhere(Role::Admin) && !held.scope(Role::Admin).contains("shop/web"));
    }

    #[test]
    fn nobody_has_a_role_by_default_and_a_group_cannot_pose_as_a_user() {
        assert_eq!(permissions("", "ann", &["admin"]), Permissions::default());
        assert_eq!(permissions("user:ann=admin", "bob", &["user:ann", "ann"]), Permissions::default());
        assert!(permissions("user:ann=admin", "ann", &[]).has_anywhere(Role::Admin));
        assert!(permissions("*=viewer", "bob", &[]).has_anywhere(Role::Viewer));
    }

    #[test]
    fn a_list_of_lines_may_have_commas_in_its_groups() {
        let held = permissions("cn=sre,dc=example=admin,\r\n\r\nother=viewer\r\n", "ann", &["cn=sre,dc=example"]);
        assert_eq!(held, RoleBinding::everywhere(Role::Admin).into());
        for (text, cause) in [("sre", "GROUP=ROLE"), ("sre=root", "unknown role"), ("a=editor:", "not a namespace")] {
            assert!(text.parse::<RoleMapping>().unwrap_err().to_string().contains(cause), "{text}");
        }
    }

    #[test]
    fn a_name_that_is_a_url_has_no_namespace() {
        assert_eq!(["https://shop.test/", "/x", "shop/a/b"].map(namespace_of), [None, None, Some("shop")]);
    }
}
