//! Imports the database of Uptime Kuma 1.23 or 2.
//!
//! A row is a JSON object by column. A column that a version lacks reads as null, and so has its default.

mod conditions;
mod http;
mod jsonata;
mod maintenance;
mod monitors;
mod notifications;
mod pages;
mod probes;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};

use jiff::Timestamp;
use serde_json::Value;

use super::conversion::{Conversion, limit_checks};
use crate::model::Invalid;

/// The tables that an import reads.
pub const TABLES: [&str; 14] = [
    "monitor",
    "notification",
    "monitor_notification",
    "tag",
    "monitor_tag",
    "proxy",
    "maintenance",
    "monitor_maintenance",
    "maintenance_status_page",
    "status_page",
    "status_page_cname",
    "group",
    "monitor_group",
    "setting",
];

/// The rows of each table in [`TABLES`], in the order of their ids.
#[derive(Default)]
pub struct Database(pub HashMap<&'static str, Vec<Value>>);

/// Reads a file in the data directory's folder `upload`, by its name.
pub type Uploads<'a> = &'a dyn Fn(&str) -> Option<Vec<u8>>;

/// Rows by the number in one of their columns.
type Index<'a> = BTreeMap<i64, Vec<&'a Value>>;

/// Converts a database. Maintenance that has ended before `now` is left out.
pub fn from_kuma(database: &Database, uploads: Uploads<'_>, now: Timestamp) -> Result<Conversion, Invalid> {
    limit_checks(database.rows("monitor").len())?;
    let mut conversion = Conversion::default();
    let checks = monitors::convert_all(database, &mut conversion);
    maintenance::convert_all(database, &checks, now, &mut conversion);
    pages::convert_all(database, &checks, uploads, &mut conversion);
    Ok(conversion)
}

impl Database {
    fn rows(&self, table: &str) -> &[Value] {
        self.0.get(table).map_or(&[], Vec::as_slice)
    }

    fn index(&self, table: &str, column: &str) -> Index<'_> {
        let mut index = Index::new();
        for (key, row) in self.rows(table).iter().filter_map(|row| Some((row[column].as_i64()?, row))) {
            index.entry(key).or_default().push(row);
        }
        index
    }

    /// One of the server's settings, or null.
    fn setting(&self, key: &str) -> Value {
        self.rows("setting")
            .iter()
            .find(|row| row["key"] == key)
            .map(|row| parse_json(&row["value"]))
            .unwrap_or_default()
    }
}

/// The rows of `index` that have this id.
fn related<'i, 'a>(index: &'i Index<'a>, id: &Value) -> &'i [&'a Value] {
    id.as_i64().and_then(|id| index.get(&id)).map_or(&[], Vec::as_slice)
}

/// The JSON in a column of text, or null.
fn parse_json(column: &Value) -> Value {
    serde_json::from_str(column.as_str().unwrap_or_default()).unwrap_or_default()
}

/// A column as text, which is empty for null.
fn text(column: &Value) -> String {
    super::source::scalar_text(column).unwrap_or_default()
}

/// SQLite has 0 and 1 for booleans.
fn is_on(column: &Value) -> bool {
    *column == 1 || *column == true
}

/// Puts a login into a URL that has a host. `Url` would leave a `%` in it unescaped.
fn set_login(url: &mut url::Url, user: &str, password: &str) {
    let _ = url.set_username(&user.replace('%', "%25"));
    let _ = url.set_password(Some(&password.replace('%', "%25")));
}
