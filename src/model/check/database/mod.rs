//! The options of PostgreSQL, MySQL and Redis checks, which are the same for all three.

mod redis_command;
mod result;
mod sql;
mod target;
#[cfg(test)]
mod tests;

pub use self::{
    redis_command::{RedisCommand, ReplyShape},
    result::{QueryResult, ResultAssertions},
    target::{DatabaseTarget, TlsMode},
};
use super::{Check, CheckKind, CheckType, TargetForm, TlsOptions};
use crate::model::{
    FeatureLevel, Invalid, LazyBox, Secret,
    Shape::{Document, Phrases, Switch, Text},
    invalid_field, record,
};

record! {
    /// A database check: a login, one query that only reads, and assertions about its result.
    pub struct DatabaseSpec {
        ..options: LazyBox<DatabaseOptions>;
        ..tls: LazyBox<TlsOptions>;
    }
}

record! {
    /// The login and the query of a database check. The target's URL may give the login instead.
    pub struct DatabaseOptions {
        /// The user to log in as
        user as "db_user": String => Text(256).at("user", "database.username").destination().common().since(FeatureLevel::V2);
        /// The user's password
        password as "db_password": Secret
            => Text(4096).at("password", "database.password").common().secret().since(FeatureLevel::V2);
        /// The database to use; for redis, its number
        name as "db_name": String => Text(256).at("database", "database.name").destination().common().since(FeatureLevel::V2);
        /// Whether TLS is required, with a verified certificate [default: unverified TLS if the server offers it; for
        /// redis, no TLS]
        uses_tls as "db_tls": Option<bool> => Switch.at("tls", "database.tls").destination().since(FeatureLevel::V2);
        /// One statement or command that only reads [default: SELECT 1; for redis, PING]
        query as "db_query": String => Document(8192).at("query", "database.query").destination().since(FeatureLevel::V2);
        /// Assertions about the result, such as `value < 30`, `rows == 0` or `role == master`
        expect as "db_expect": Vec<String>
            => Phrases(16).at("expect-result", "database.expectResult").since(FeatureLevel::V2);
    }
}

impl DatabaseSpec {
    /// The statement of a PostgreSQL or MySQL check.
    pub fn statement(&self) -> &str {
        self.query_or("SELECT 1")
    }

    /// The command of a Redis check.
    pub fn redis_command(&self) -> Result<RedisCommand, Invalid> {
        RedisCommand::parse(self.query_or("PING")).map_err(|error| invalid_field!("{db_query} {error}", db_query))
    }

    pub fn assertions(&self) -> Result<ResultAssertions, Invalid> {
        ResultAssertions::parse(&self.options.expect).map_err(|error| invalid_field!("{db_expect} {error}", db_expect))
    }

    fn query_or(&self, default: &'static str) -> &str {
        match self.options.query.trim() {
            "" => default,
            query => query,
        }
    }
}

impl CheckType for DatabaseSpec {
    fn target_form(&self) -> Option<TargetForm> {
        Some(TargetForm::Database)
    }

    fn validate(&self, check: &Check) -> Result<(), Invalid> {
        let target = self.target(check)?;
        if check.kind() == CheckKind::Redis {
            if !target.name.is_empty() && target.name.parse::<u32>().is_err() {
                return Err(invalid_field!("{db_name}, or the path of the URL, must be a number for redis", db_name));
            }
            self.redis_command()?;
        } else {
            if target.user.is_empty() {
                return Err(invalid_field!(
                    "a login needs {db_user}, or a user in the URL; to test only the port, use a tcp check",
                    db_user
                ));
            }
            sql::validate(self.statement()).map_err(|error| invalid_field!("{db_query} {error}", db_query))?;
        }
        self.assertions().map(drop)
    }

    fn tls(&self) -> Option<&TlsOptions> {
        Some(&self.tls)
    }

    fn verifies_by_default(&self, check: &Check) -> bool {
        !self.target(check).is_ok_and(|target| matches!(target.tls, TlsMode::Preferred | TlsMode::Required))
    }
}
