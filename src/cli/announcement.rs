//! `qu announcement`: manages the notices on the public status page.

use anyhow::{Context, Result};
use clap::Subcommand;
use jiff::Timestamp;

use super::{
    item::mutate,
    output::{Format, optional_cell, say, table},
};
use crate::{
    client::Client,
    engine::state::Mutation,
    model::{Announcement, Period, text::format_timestamp},
    os::random,
    protocol::control::ListAnnouncements,
};

/// The subcommands of `qu announcement`.
#[derive(Subcommand)]
pub enum Command {
    /// Post an announcement on the public status page and in its feed
    Add {
        /// The headline
        title: String,
        /// Plain text to show below the title
        #[arg(long, default_value = "", hide_default_value = true)]
        text: String,
        /// How long it stays on the page [default: until it is removed]
        #[arg(long = "for", value_name = "DURATION")]
        duration: Option<Period>,
    },
    /// List the announcements
    List(Format),
    /// Remove an announcement from the page and the feed
    Remove { id: String },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Add { title, text, duration } => {
                let id = random::uuid()[..8].to_owned();
                let at = Timestamp::now();
                let ends = duration.map(|period| at.checked_add(period.0)).transpose().context("--for is too long")?;
                let text = text.replace("\r\n", "\n").replace('\t', " ");
                mutate(
                    daemon,
                    Mutation::AddAnnouncement(Announcement {
                        id: id.clone(),
                        title,
                        text,
                        at,
                        ends,
                        ..Announcement::default()
                    }),
                )
                .await?;
                say!("added announcement {id}");
            }
            Self::List(format) => {
                let announcements = daemon.call(ListAnnouncements {}).await?;
                format.print(&announcements, |announcements| announcements_table(announcements))?
            }
            Self::Remove { id } => {
                mutate(daemon, Mutation::RemoveAnnouncement(id.clone())).await?;
                say!("removed announcement {id}");
            }
        }
        Ok(())
    }
}

fn announcements_table(announcements: &[Announcement]) -> String {
    let row = |Announcement { id, title, at, ends, .. }: &Announcement| {
        [id.clone(), format_timestamp(*at), optional_cell(ends.map(format_timestamp)), title.clone()]
    };
    table(["ID", "POSTED", "ENDS", "TITLE"], announcements.iter().map(row))
}
