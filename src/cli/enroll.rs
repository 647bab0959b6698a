//! `qu enroll`: adds nodes with single-use tokens, and creates credentials for probe nodes.

use std::{io::Write, time::Duration};

use anyhow::{Result, bail};
use clap::Subcommand;
use jiff::Timestamp;

use super::{
    item::mutate,
    output::{Confirmation, Format, optional_cell, or_dash, say, table, version_suffix},
    serve::Listen,
};
use crate::{
    client::Client,
    engine::state::Mutation,
    model::{
        EnrollmentToken, Location, Period, Secret,
        text::{comma_list, format_timestamp},
    },
    os::user,
    protocol::control::{CreateProbeCredential, CreateToken, ListTokens, TokenStatus},
    server::{
        data_dir::{Setup, enroll},
        settings::{DataDir, NodeRole},
    },
};

/// The subcommands of `qu enroll`.
#[derive(Subcommand)]
pub enum Command {
    /// Create a token that lets one new node join
    Create {
        /// A name to use instead of the id in `approve` and `revoke`
        #[arg(long, default_value = "", hide_default_value = true)]
        name: String,
        /// How long the token is valid, 168h at most
        #[arg(long, value_name = "DURATION", default_value = "1h")]
        ttl: Period,
        /// Admit the node without `qu enroll approve`
        #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        auto_approve: Option<bool>,
        /// With probe, create a credential instead, which does not expire and works for any number of probe nodes
        #[arg(long, default_value = "voter", value_name = "voter|probe")]
        role: NodeRole,
        /// The location of the probe nodes that will use the credential
        #[arg(long, conflicts_with_all = ["ttl", "auto_approve"])]
        location: Option<Location>,
    },
    /// List the tokens, and the nodes that are waiting for approval
    List(Format),
    /// Admit the node that has used a token
    Approve {
        #[arg(value_name = "ID_OR_NAME")]
        token: String,
    },
    /// Revoke a token or a probe credential
    Revoke {
        #[arg(value_name = "ID_OR_NAME")]
        token: String,
    },
    /// Join this node to a cluster with a token; needs no daemon
    Join {
        /// The token from `qu enroll create`
        token: String,
        #[command(flatten)]
        listen: Listen,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Create { role: NodeRole::Probe, location: None, .. } => bail!("a probe credential needs --location"),
            Self::Create { role: NodeRole::Voter | NodeRole::Witness, location: Some(_), .. } => {
                bail!("--location needs --role probe; for a voter, set QUPTIME_LOCATION on the node")
            }
            Self::Create { name, location: Some(location), .. } => {
                let credential = daemon
                    .call(CreateProbeCredential { name, location: location.clone(), user: Some(user::name()) })
                    .await?;
                // Only the credential goes to standard output, so that it can be piped into a Secret.
                writeln!(
                    std::io::stderr(),
                    "probe credential {} for {location}; give it to nodes as QUPTIME_PROBE_CREDENTIAL",
                    credential.id
                )?;
                say!("{}", Secret::from(credential).expose());
            }
            Self::Create { name, ttl, auto_approve, .. } => {
                let auto_approve = auto_approve.unwrap_or(false);
                let token = daemon
                    .call(CreateToken { name: name.clone(), ttl, auto_approve, user: Some(user::name()) })
                    .await?;
                print_token(&token, &name, auto_approve);
            }
            Self::List(format) => format.print(&daemon.call(ListTokens {}).await?, |tokens| tokens_table(tokens))?,
            Self::Approve { token } => {
                let version = mutate(daemon, Mutation::ApproveEnrollment(token.clone())).await?;
                say!("approved {token} {}", version_suffix(version));
            }
            Self::Revoke { token } => {
                let version = revoke(daemon, &token).await?;
                say!("revoked {token} {}", version_suffix(version));
            }
            Self::Join { token, listen, confirmation } => join(&token.parse()?, listen, confirmation).await?,
        }
        Ok(())
    }
}

/// Revokes a token or a probe credential by id or name, and returns the new configuration version.
async fn revoke(daemon: &Client, reference: &str) -> Result<u64> {
    let is_match = |token: &TokenStatus| token.id == reference || (!reference.is_empty() && token.name == reference);
    let mutation = match daemon.call(ListTokens {}).await?.into_iter().find(is_match) {
        // Only a probe credential has a location.
        Some(TokenStatus { id, location: Some(_), .. }) => Mutation::RevokeGrant(id),
        _ => Mutation::RevokeEnrollment(reference.to_owned()),
    };
    Ok(mutate(daemon, mutation).await?)
}

/// Prints a new token. Scripts take it from the only line that contains `enroll join`.
fn print_token(token: &EnrollmentToken, name: &str, auto_approve: bool) {
    let EnrollmentToken { id, expires_at, .. } = token;
    say!("enrollment token created.\n  id          : {id}");
    if !name.is_empty() {
        say!("  name        : {name}");
    }
    let remaining = time_left(*expires_at).unwrap_or(Period::seconds(0));
    say!("  expires at  : {}  ({remaining} from now)", format_timestamp(*expires_at));
    if auto_approve {
        say!("  approval    : auto (any node that has the token becomes a member)");
    } else {
        say!("  approval    : manual (run `qu enroll approve {id}` once it has been used)");
    }
    say!("\nrun on the new host:\n  qu enroll join {}\n\nto revoke it: qu enroll revoke {id}", token.encode());
}

/// The time from now to `until`, rounded to seconds. `None` if it has passed.
fn time_left(until: Timestamp) -> Option<Period> {
    let left = Duration::try_from(until.duration_since(Timestamp::now())).ok()?;
    Some(Period::seconds(left.as_secs_f64().round() as u64))
}

fn tokens_table(tokens: &[TokenStatus]) -> String {
    if tokens.is_empty() {
        return "no outstanding enrollment tokens.".into();
    }
    let row = |TokenStatus { id, name, auto_approve, expires_at, location, pending_join }: &TokenStatus| {
        let approval = match location {
            Some(location) => format!("probe:{location}"),
            None if *auto_approve => "auto".into(),
            None => "manual".into(),
        };
        let expires = match expires_at {
            Some(end) => time_left(*end).map_or("EXPIRED".into(), |left| left.to_string()),
            None => "never".into(),
        };
        let joiner = pending_join.as_ref().map(|joiner| format!("{:.12} @ {}", joiner.node_id, joiner.advertise));
        [id.clone(), or_dash(name.clone()), approval, expires, optional_cell(joiner)]
    };
    table(["ID", "NAME", "APPROVAL", "EXPIRES", "PENDING JOINER"], tokens.iter().map(row))
}

/// `qu enroll join`: sets up a new data directory, and presents the token to the cluster.
async fn join(token: &EnrollmentToken, listen: Listen, confirmation: Confirmation) -> Result<()> {
    let dir = DataDir::from_environment();
    let setup = Setup::read_new(&dir, listen.into_layer())?;
    say!("generated local identity: {}", setup.settings.node_id);
    say!("advertise:                {}", setup.settings.advertise);
    let addresses = comma_list(token.endpoints.iter().map(|endpoint| &endpoint.advertise));
    confirmation.confirm(&format!("join the cluster at {addresses}?"))?;

    let enrolled = enroll::join(&dir, &setup, token).await?;
    let endpoint = &enrolled.endpoint;
    let member = enrolled.members.all().find(|peer| peer.has_key(&endpoint.fingerprint));
    say!("cluster endpoint:         {}", endpoint.advertise);
    say!("cluster node id:          {}", optional_cell(member.map(|peer| &peer.node_id)));
    say!("cluster fingerprint:      {}  (matches the token)\n", endpoint.fingerprint);
    if enrolled.is_approved {
        say!("enrollment accepted; now run `qu serve`");
    } else {
        let id = &token.id;
        say!("enrollment submitted; run `qu enroll approve {id}` on a member, and `qu serve` here, in either order");
    }
    Ok(())
}
