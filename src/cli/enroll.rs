//! `qu enroll`.

use std::{io::Write, time::Duration};

use anyhow::{Result, bail};
use clap::Subcommand;
use jiff::Timestamp;

use super::{
    item::mutate,
    output::{Confirmation, Format, or_dash, say, table, version_suffix},
    serve::Listen,
};
use crate::{
    client::Client,
    engine::state::Mutation,
    model::{
        EnrollmentToken, Location, Period, Secret,
        text::{comma_list, format_timestamp},
    },
    protocol::control::{CreateProbeCredential, CreateToken, ListTokens, TokenStatus},
    server::{
        data_dir::{Setup, enroll},
        settings::{DataDir, NodeRole},
    },
};

#[derive(Subcommand)]
pub enum Command {
    /// Make a token for one new node
    Create {
        /// A name to approve or revoke it by
        #[arg(long, default_value = "", hide_default_value = true)]
        name: String,
        /// How long it can be used, 168h at most
        #[arg(long, value_name = "DURATION", default_value = "1h")]
        ttl: Period,
        /// Admit the node without `qu enroll approve`
        #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        auto_approve: Option<bool>,
        /// With probe, make a lasting credential for any number of probe nodes instead
        #[arg(long, default_value = "voter", value_name = "voter|probe")]
        role: NodeRole,
        /// The location that the probe credential is for
        #[arg(long, conflicts_with_all = ["ttl", "auto_approve"])]
        location: Option<Location>,
    },
    /// Show the tokens, and the nodes that await approval
    List(Format),
    /// Admit the node that has used a token
    Approve {
        #[arg(value_name = "ID_OR_NAME")]
        token: String,
    },
    /// Withdraw a token
    Revoke {
        #[arg(value_name = "ID_OR_NAME")]
        token: String,
    },
    /// Set this node up as a member; needs no daemon
    Join {
        token: String,
        #[command(flatten)]
        listen: Listen,
        #[command(flatten)]
        consent: Confirmation,
    },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Create { role: NodeRole::Probe, location: None, .. } => bail!("a probe credential needs --location"),
            Self::Create { role: NodeRole::Voter | NodeRole::Witness, location: Some(_), .. } => {
                bail!("--location needs --role probe; a voter sets QUPTIME_LOCATION itself")
            }
            Self::Create { name, location: Some(location), .. } => {
                let credential = daemon.call(CreateProbeCredential { name, location: location.clone() }).await?;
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
                print_token(
                    &daemon.call(CreateToken { name: name.clone(), ttl, auto_approve }).await?,
                    &name,
                    auto_approve,
                );
            }
            Self::List(format) => format.print(&daemon.call(ListTokens {}).await?, |tokens| tokens_table(tokens))?,
            Self::Approve { token } => {
                let version = mutate(daemon, Mutation::ApproveEnrollment(token.clone())).await?;
                say!("approved {token} {}", version_suffix(version));
            }
            Self::Revoke { token } => {
                let tokens = daemon.call(ListTokens {}).await?;
                let revocation = match tokens
                    .into_iter()
                    .find(|listed| listed.id == token || !token.is_empty() && listed.name == token)
                {
                    Some(TokenStatus { id, location: Some(_), .. }) => Mutation::RevokeGrant(id),
                    _ => Mutation::RevokeEnrollment(token.clone()),
                };
                let version = mutate(daemon, revocation).await?;
                say!("revoked {token} {}", version_suffix(version));
            }
            Self::Join { token, listen, consent } => join(&token.parse()?, listen, consent).await?,
        }
        Ok(())
    }
}

fn print_token(token: &EnrollmentToken, name: &str, auto_approve: bool) {
    let EnrollmentToken { id, expires_at, .. } = token;
    say!("enrollment token created.\n  id          : {id}");
    if !name.is_empty() {
        say!("  name        : {name}");
    }
    say!(
        "  expires at  : {}  ({} from now)",
        format_timestamp(*expires_at),
        time_left(*expires_at).unwrap_or(Period::seconds(0))
    );
    match auto_approve {
        true => say!("  approval    : auto (whoever holds the token becomes a member)"),
        false => say!("  approval    : manual (run `qu enroll approve {id}` once it has been used)"),
    }
    say!("\nrun on the new host:\n  qu enroll join {}\n\nto withdraw it: qu enroll revoke {id}", token.encode());
}

fn time_left(until: Timestamp) -> Option<Period> {
    let left = Duration::try_from(until.duration_since(Timestamp::now())).ok()?;
    Some(Period::seconds(left.as_secs_f64().round() as u64))
}

fn tokens_table(tokens: &[TokenStatus]) -> String {
    if tokens.is_empty() {
        return "no outstanding enrollment tokens.".into();
    }
    let row = |TokenStatus { id, name, auto_approve, expires_at, location, pending_join }: &TokenStatus| {
        let approval = if *auto_approve { "auto" } else { "manual" };
        let approval = location.as_ref().map_or(approval.into(), |location| format!("probe:{location}"));
        let expires =
            expires_at.map_or("never".into(), |end| time_left(end).map_or("EXPIRED".into(), |left| left.to_string()));
        let joiner = pending_join.as_ref().map(|joiner| format!("{:.12} @ {}", joiner.node_id, joiner.advertise));
        [id.clone(), or_dash(name.clone()), approval, expires, or_dash(joiner.unwrap_or_default())]
    };
    table(["ID", "NAME", "APPROVAL", "EXPIRES", "PENDING JOINER"], tokens.iter().map(row))
}

async fn join(token: &EnrollmentToken, listen: Listen, consent: Confirmation) -> Result<()> {
    let dir = DataDir::from_environment();
    let setup = Setup::read_new(&dir, listen.into_layer())?;
    say!(
        "generated local identity: {}\nadvertise:                {}",
        setup.settings.node_id,
        setup.settings.advertise
    );
    consent.confirm(&format!(
        "join the cluster at {}?",
        comma_list(token.endpoints.iter().map(|endpoint| &endpoint.advertise))
    ))?;

    let enroll::Enrolled { endpoint: through, roster, is_approved } = enroll::join(&dir, &setup, token).await?;
    let member = roster.all().find(|peer| peer.has_key(&through.fingerprint)).map(|peer| peer.node_id.to_string());
    say!("cluster endpoint:         {}", through.advertise);
    say!("cluster node id:          {}", or_dash(member.unwrap_or_default()));
    say!("cluster fingerprint:      {}  (as in the token)\n", through.fingerprint);
    match is_approved {
        true => say!("enrollment accepted; now run `qu serve`"),
        false => say!(
            "enrollment submitted; run `qu enroll approve {}` on a member, and `qu serve` here, in either order",
            token.id
        ),
    }
    Ok(())
}
