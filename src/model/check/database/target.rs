//! The target of a database check: an address or a connection URL, together with the options of the login.
//!
//! No error here quotes the target. It may be a connection string of any syntax, with a password anywhere in it.

use percent_encoding::percent_decode_str;
use url::Url;

use super::DatabaseSpec;
use crate::model::{Address, Check, CheckKind, Invalid, Secret, TlsOptions, invalid, invalid_field, text::shorten};

/// Parameters of a URL that only configure an application's driver, in the spelling of [`normalize`].
const IGNORED_PARAMETERS: [&str; 10] = [
    "applicationname",
    "charset",
    "clientencoding",
    "connectionlimit",
    "connecttimeout",
    "parsetime",
    "pgbouncer",
    "poolmaxconns",
    "servertimezone",
    "timeout",
];

/// Whether a database check uses TLS.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TlsMode {
    /// No TLS. A server that asks for the password itself gets it.
    Off,
    /// TLS if the server offers it. Without TLS, the password is never sent in the clear.
    Preferred,
    /// TLS, with a certificate that is verified only if the check's TLS options ask for that.
    Required,
    /// TLS, with a certificate that is verified unless the check's TLS options turn that off.
    Verified,
}

impl TlsMode {
    pub fn is_required(self) -> bool {
        matches!(self, Self::Required | Self::Verified)
    }
}

/// Where a database check connects, and how it logs in. Text that is not given is empty.
#[derive(Debug, PartialEq)]
pub struct DatabaseTarget {
    pub address: Address,
    pub user: String,
    pub password: Secret,
    /// The name of the database.
    pub name: String,
    pub tls: TlsMode,
}

impl DatabaseSpec {
    /// Combines the target of `check` with these options. What both can give may be in only one of them.
    pub fn target(&self, check: &Check) -> Result<DatabaseTarget, Invalid> {
        let in_url = check.target_database()?;
        let options = &*self.options;
        Ok(DatabaseTarget {
            user: only_one("db_user", &options.user, &in_url.user)?,
            password: only_one("db_password", options.password.expose(), in_url.password.expose())?.into(),
            name: only_one("db_name", &options.name, &in_url.name)?,
            tls: self.tls_mode(check.kind(), in_url.tls)?,
            address: in_url.address,
        })
    }

    fn tls_mode(&self, kind: CheckKind, in_url: TlsMode) -> Result<TlsMode, Invalid> {
        let has_tls_options = *self.tls != TlsOptions::default();
        let mode = match (self.options.uses_tls, in_url) {
            (Some(true), TlsMode::Off) | (Some(false), TlsMode::Required | TlsMode::Verified) => {
                return Err(invalid_field!("{db_tls} contradicts the URL; remove one of them", db_tls));
            }
            (Some(true), _) => TlsMode::Verified,
            (Some(false), _) => TlsMode::Off,
            (None, TlsMode::Preferred) if has_tls_options => TlsMode::Verified,
            // A Redis server cannot be asked whether it offers TLS.
            (None, TlsMode::Preferred) if kind == CheckKind::Redis => TlsMode::Off,
            (None, mode) => mode,
        };
        if mode == TlsMode::Off && has_tls_options {
            return Err(invalid_field!("TLS options have no effect when {db_tls} or the URL turns TLS off", db_tls));
        }
        Ok(mode)
    }
}

fn only_one(key: &'static str, option: &str, in_url: &str) -> Result<String, Invalid> {
    if !option.is_empty() && !in_url.is_empty() {
        return Err(invalid_field!("{field} is also in the URL; remove one of them", field = key));
    }
    let text = [option, in_url].concat();
    // The protocols end a string with a zero byte.
    if text.contains('\0') {
        return Err(invalid_field!("{field} has a NUL character; remove it", field = key));
    }
    Ok(text)
}

impl DatabaseTarget {
    /// Parses `host`, `host:port` or a URL. The error lacks a subject, which the caller adds.
    pub(in crate::model::check) fn parse(kind: CheckKind, text: &str) -> Result<Self, Invalid> {
        let (default_port, schemes): (u16, &[&str]) = match kind {
            CheckKind::Postgres => (5432, &["postgres", "postgresql"]),
            CheckKind::Mysql => (3306, &["mysql", "mariadb"]),
            _ => (6379, &["redis", "rediss", "valkey", "valkeys"]),
        };
        let malformed = || {
            invalid!(
                "must be one host, host:port, or a URL such as {kind}://user:password@db.example.com:{default_port}; \
                 percent-encode any / ? # or @ in a password"
            )
        };
        if !text.contains("://") {
            return Address::parse_with_port(text, default_port).map(Self::at).map_err(|_| malformed());
        }
        let url = Url::parse(text.strip_prefix("jdbc:").unwrap_or(text)).map_err(|_| malformed())?;
        // SQLAlchemy adds the name of a driver, as in `postgresql+psycopg`.
        let scheme = url.scheme().split('+').next().unwrap_or_default();
        // An `@` or a `#` after the port suggests that part of a password was parsed as the host, the path or the
        // fragment.
        let is_ambiguous = url[url::Position::AfterPort..].contains(['@', '#']);
        if !schemes.contains(&scheme) || is_ambiguous || url.port() == Some(0) || text.contains(char::is_control) {
            return Err(malformed());
        }
        let host = decode(url.host_str().unwrap_or_default())?.parse().map_err(|_| malformed())?;
        let mut target = Self {
            user: decode(url.username())?,
            password: decode(url.password().unwrap_or_default())?.into(),
            name: decode(url.path().trim_matches('/'))?,
            ..Self::at(Address { host, port: url.port().unwrap_or(default_port) })
        };
        for parameter in url.query().unwrap_or_default().split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=').ok_or_else(malformed)?;
            target.apply_parameter(name, decode(value)?)?;
        }
        if ["rediss", "valkeys"].contains(&scheme) {
            target.tls = TlsMode::Verified;
        }
        Ok(target)
    }

    fn at(address: Address) -> Self {
        Self { address, user: String::new(), password: Secret::default(), name: String::new(), tls: TlsMode::Preferred }
    }

    /// An unknown parameter is refused, because ignoring it could weaken the connection or change what is checked.
    fn apply_parameter(&mut self, name: &str, value: String) -> Result<(), Invalid> {
        match normalize(name).as_str() {
            "user" | "username" => self.user = value,
            "password" => self.password = value.into(),
            "dbname" | "db" => self.name = value,
            "sslmode" | "ssl" | "tls" | "usessl" => {
                self.tls = match normalize(&value).as_str() {
                    "disable" | "disabled" | "false" => TlsMode::Off,
                    "allow" | "prefer" | "preferred" => TlsMode::Preferred,
                    "require" | "required" | "skipverify" => TlsMode::Required,
                    "verifyca" | "verifyfull" | "verifyidentity" | "true" => TlsMode::Verified,
                    _ => return Err(invalid!("has an unknown {name}; use disable, prefer, require or verify-full")),
                }
            }
            ignored if IGNORED_PARAMETERS.contains(&ignored) => {}
            _ => {
                return Err(invalid!(
                    "has the parameter {:?}, which qu does not support; remove it, and give any certificates as options",
                    shorten(name, 40)
                ));
            }
        }
        Ok(())
    }
}

/// Makes the spellings of different drivers equal, such as `ssl-mode` and `sslMode`.
fn normalize(word: &str) -> String {
    word.to_ascii_lowercase().replace(['-', '_'], "")
}

fn decode(text: &str) -> Result<String, Invalid> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(String::from).map_err(|_| invalid!("has a percent-encoding that is not UTF-8; write a % as %25"))
}
