//! `qu announcement`.

use anyhow::{Context, Result};
use clap::Subcommand;
use jiff::Timestamp;

use super::{
    item::mutate,
    output::{Format, or_dash, say, table},
};
use crate::{
    client::Client,
    engine::state::Mutation,
    model::{Announcement, Period, text::format_timestamp},
    os::random,
    protocol::control::ListAnnouncements,
};

#[derive(Subcommand)]
pub enum Command {
    /// Show a notice on the public page and in its feed
    Add {
        title: String,
        /// What stands below the title, as plain text
        #[arg(long, default_value = "", hide_default_value = true)]
        text: String,
        /// How long it stays on the page [default: until it is removed]
        #[arg(long = "for", value_name = "DURATION")]
        length: Option<Period>,
    },
    /// Show every announcement
    List(Format),
    /// Take one off the page and out of the feed
    Remove { id: String },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Add { title, text, length } => {
                let (id, at) = (random::uuid()[..8].to_owned(), Timestamp::now());
                let ends = length.map(|length| at.checked_add(length.0)).transpose().context("--for is too long")?;
                let text = text.replace("\r\n", "\n").replace('\t', " ");
                mutate(daemon, Mutation::AddAnnouncement(Announcement { id: id.clone(), title, text, at, ends }))
                    .await?;
                say!("added announcement {id}");
            }
            Self::List(format) => {
                let row = |Announcement { id, title, at, ends, .. }: &Announcement| {
                    [
                        id.clone(),
                        format_timestamp(*at),
                        or_dash(ends.map(format_timestamp).unwrap_or_default()),
                        title.clone(),
                    ]
                };
                let all = daemon.call(ListAnnouncements {}).await?;
                format.print(&all, |all| table(["ID", "POSTED", "ENDS", "TITLE"], all.iter().map(row)))?
            }
            Self::Remove { id } => {
                mutate(daemon, Mutation::RemoveAnnouncement(id.clone())).await?;
                say!("removed announcement {id}");
            }
        }
        Ok(())
    }
}
