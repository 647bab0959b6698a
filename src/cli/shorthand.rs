//! The short form of `qu check add`, which takes only a target and derives the check's type and name from it.

use anyhow::{Result, bail};

use crate::model::{
    Address, CheckKind, redact,
    text::{or_list, shorten},
};

/// The length at which a name that is derived from a target is cut.
pub const MAX_DERIVED_NAME_LENGTH: usize = 80;
/// What errors suggest when the short form does not work.
pub const FULL_FORM: &str = "qu check add TYPE NAME TARGET";

/// The positional arguments of `qu check add`, in either form.
#[derive(Debug, PartialEq)]
pub struct NewCheck {
    pub kind: CheckKind,
    pub name: String,
    pub target: String,
    /// The user gave only the target.
    pub is_name_derived: bool,
}

impl NewCheck {
    /// Reads `TYPE NAME [TARGET]`, or `TARGET` alone.
    pub fn parse(first: String, name: Option<String>, target: Option<String>) -> Result<Self> {
        match (first.parse::<CheckKind>(), infer_kind(&first), name) {
            (Ok(kind), _, Some(name)) => {
                Ok(Self { kind, name, target: target.unwrap_or_default(), is_name_derived: false })
            }
            (Ok(kind), _, None) => bail!("the {kind} check needs a name; use `{FULL_FORM}`"),
            (Err(_), Some(kind), None) => {
                Ok(Self { kind, name: derive_name(&first), target: first, is_name_derived: true })
            }
            (Err(_), Some(kind), Some(_)) => bail!("to name the check, use `{FULL_FORM}`, with {kind} as TYPE"),
            (Err(_), None, None) => bail!(
                "cannot tell the type of check from {:?}; use `{FULL_FORM}`, where TYPE is {}",
                derive_name(&first),
                or_list(CheckKind::WORDS)
            ),
            (Err(unknown_kind), None, Some(_)) => Err(unknown_kind.into()),
        }
    }
}

/// The type that a target evidently asks for: that of a URL's scheme, and tcp for `host:port`. A host alone has none,
/// because it suits icmp, tls and dns equally well.
pub fn infer_kind(target: &str) -> Option<CheckKind> {
    let Some((scheme, _)) = target.split_once("://") else {
        return target.parse::<Address>().is_ok().then_some(CheckKind::Tcp);
    };
    match scheme.to_ascii_lowercase().as_str() {
        "http" | "https" => Some(CheckKind::Http),
        "ws" | "wss" => Some(CheckKind::Websocket),
        "postgres" | "postgresql" => Some(CheckKind::Postgres),
        "mysql" | "mariadb" => Some(CheckKind::Mysql),
        "redis" | "rediss" | "valkey" | "valkeys" => Some(CheckKind::Redis),
        _ => None,
    }
}

/// A name for a check of `target`: the target itself, with credentials hidden.
pub fn derive_name(target: &str) -> String {
    shorten(&redact(target.trim()), MAX_DERIVED_NAME_LENGTH)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_or_an_address_gives_the_type_and_the_name() {
        for (target, kind, name) in [
            ("https://example.com", CheckKind::Http, "https://example.com"),
            ("HTTP://ann:hunter2@a.test:8080/up", CheckKind::Http, "HTTP://***@a.test:8080/up"),
            ("db.test:5432", CheckKind::Tcp, "db.test:5432"),
            ("[::1]:22", CheckKind::Tcp, "[::1]:22"),
            ("postgresql://ann:hunter2@db.test/shop", CheckKind::Postgres, "postgresql://***@db.test/shop"),
            ("rediss://:hunter2@cache.test", CheckKind::Redis, "rediss://***@cache.test"),
            ("wss://a.test/feed", CheckKind::Websocket, "wss://a.test/feed"),
        ] {
            let expected = NewCheck { kind, name: name.into(), target: target.into(), is_name_derived: true };
            assert_eq!(NewCheck::parse(target.into(), None, None).unwrap(), expected);
        }
    }

    #[test]
    fn an_ambiguous_target_is_refused_with_the_full_form() {
        for target in ["example.com", "192.0.2.1", "::1", "amqp://ann:hunter2@mq.test:5672", ""] {
            let error = NewCheck::parse(target.into(), None, None).unwrap_err().to_string();
            assert!(error.contains("`qu check add TYPE NAME TARGET`, where TYPE is http, tcp"), "{error}");
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
