//! `qu token`, `qu login-link` and `qu audit`: who may use the web pages and the API, and who has changed what.

use std::sync::Arc;

use anyhow::Result;
use clap::{Args, Subcommand};
use jiff::Timestamp;

use super::output::{Format, optional_cell, or_dash, say, table};
use crate::{
    client::Client,
    engine::{
        access::ApiToken,
        audit::{AuditEntry, AuditFilter},
    },
    model::{Period, Role, RoleBinding, Secret, text::format_timestamp},
    os::user,
    protocol::{
        access::NewApiToken,
        control::{CreateApiToken, CreateLoginLink, ListApiTokens, ListAudit, RevokeApiToken},
    },
};

const DEFAULT_LINK_TTL: Period = Period::seconds(600);

/// The subcommands of `qu token`.
#[derive(Subcommand)]
pub enum Token {
    /// Create a token, and print it. It cannot be shown again
    Create {
        /// The token's name, as the audit log shows it
        name: String,
        /// viewer, responder, editor or admin
        #[arg(long)]
        role: Role,
        /// Limit it to the checks, alerts and silences whose names start with NAMESPACE/
        #[arg(long)]
        namespace: Option<String>,
        /// How long it is valid [default: until it is revoked]
        #[arg(long, value_name = "DURATION")]
        ttl: Option<Period>,
    },
    /// List the tokens
    List(Format),
    /// Revoke a token, and end the sessions that were started with it
    Revoke {
        /// Its name, or NAMESPACE/NAME
        name: String,
    },
}

/// The arguments of `qu login-link`.
#[derive(Args)]
pub struct LoginLink {
    /// viewer, responder, editor or admin
    #[arg(long, default_value = "admin")]
    role: Role,
    /// Limit the session to this namespace
    #[arg(long)]
    namespace: Option<String>,
    /// How long the link can be used [default: 10m]
    #[arg(long, value_name = "DURATION")]
    ttl: Option<Period>,
}

/// The arguments of `qu audit`.
#[derive(Args)]
pub struct Audit {
    /// List only the changes to the check, alert or silence with this name
    name: Option<String>,
    /// Maximum number of rows
    #[arg(long, default_value = "50")]
    limit: usize,
    #[command(flatten)]
    format: Format,
}

impl Token {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Create { name, role, namespace, ttl } => {
                let token = NewApiToken { name, role, namespace, ttl };
                say!("{}", daemon.call(CreateApiToken { token, user: user::name() }).await?.expose());
            }
            Self::List(format) => format.print(&daemon.call(ListApiTokens {}).await?, |tokens| tokens_table(tokens))?,
            Self::Revoke { name } => {
                daemon.call(RevokeApiToken { reference: name.clone(), user: user::name() }).await?;
                say!("revoked token {name}");
            }
        }
        Ok(())
    }
}

impl LoginLink {
    /// A link for an admin, with the default lifetime.
    pub const FOR_ADMIN: Self = Self { role: Role::Admin, namespace: None, ttl: None };

    pub async fn run(self, daemon: &Client) -> Result<()> {
        say!("{}", self.create(daemon).await?.expose());
        Ok(())
    }

    pub async fn create(self, daemon: &Client) -> Result<Secret> {
        let binding = RoleBinding { role: self.role, namespace: self.namespace };
        let ttl = self.ttl.unwrap_or(DEFAULT_LINK_TTL);
        Ok(daemon.call(CreateLoginLink { binding, ttl, user: user::name() }).await?)
    }
}

impl Audit {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        let filter = AuditFilter { name: self.name, before: None, limit: self.limit };
        self.format.print(&daemon.call(ListAudit { filter }).await?, |entries| audit_table(entries))
    }
}

fn tokens_table(tokens: &[Arc<ApiToken>]) -> String {
    let now = Timestamp::now();
    let row = |token: &Arc<ApiToken>| {
        let state = if token.has_expired(now) { " (expired)" } else { "" };
        [
            token.name.clone(),
            token.binding.role.to_string(),
            optional_cell(token.binding.namespace.clone()),
            optional_cell(token.expires_at.map(|expiry| format_timestamp(expiry) + state)),
            token.created_by.to_string(),
        ]
    };
    table(["NAME", "ROLE", "NAMESPACE", "EXPIRES", "CREATED_BY"], tokens.iter().map(row))
}

fn audit_table(entries: &[Arc<AuditEntry>]) -> String {
    let row = |entry: &Arc<AuditEntry>| {
        let change = &entry.change;
        [format_timestamp(entry.at), entry.by.to_string(), change.to_string(), or_dash(change.fields.join(","))]
    };
    table(["TIME", "WHO", "WHAT", "FIELDS"], entries.iter().map(row))
}
