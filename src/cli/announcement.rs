//! `qu announcement`: posts notices and incident updates on the status pages.

use anyhow::Result;
use clap::{Args, Subcommand};
use jiff::Timestamp;

use super::{
    item::mutate,
    output::{Format, optional_cell, say, table},
};
use crate::{
    client::Client,
    engine::state::{Mutation, Refusal},
    model::{
        Announcement, AnnouncementChanges, Impact, NewAnnouncement, Period, UpdateStatus, UpdateTarget,
        text::{comma_list, format_timestamp, one_line},
    },
    os::random,
    protocol::control::ListAnnouncements,
};

/// The subcommands of `qu announcement`.
#[derive(Subcommand)]
pub enum Command {
    /// Post a notice on a status page and in its feed. --impact, --status or --component makes it an incident
    Add {
        /// The headline
        title: String,
        /// The page [default: the default page]
        #[arg(long)]
        page: Option<String>,
        /// How long it stays on the page [default: until it is resolved or removed]
        #[arg(long = "for", value_name = "DURATION")]
        duration: Option<Period>,
        #[command(flatten)]
        content: Content,
    },
    /// Post an update of an incident. It keeps the status, the impact and the components unless they are given
    Update {
        id: String,
        #[command(flatten)]
        content: Content,
    },
    /// Correct an announcement, or one of its updates
    Edit {
        id: String,
        /// A new headline
        #[arg(long)]
        title: Option<String>,
        /// The update, as `qu announcement show` numbers it [default: the last]
        #[arg(long, value_name = "NUMBER")]
        update: Option<usize>,
        #[command(flatten)]
        content: Content,
    },
    /// List the announcements
    List(Format),
    /// Show an announcement with its updates
    Show {
        id: String,
        #[command(flatten)]
        format: Format,
    },
    /// Remove an announcement from the page, the archive and the feed
    Remove { id: String },
}

/// What an announcement or an update says.
#[derive(Args)]
pub struct Content {
    /// Plain text to show below the title, in which URLs become links
    #[arg(long)]
    text: Option<String>,
    /// investigating, identified, monitoring or resolved [default for a new incident: investigating]
    #[arg(long)]
    status: Option<UpdateStatus>,
    /// none, minor, major or critical. Any but none sets the page's headline [default for a new incident: minor]
    #[arg(long)]
    impact: Option<Impact>,
    /// An affected component, by its name on the page. Repeat it for several, or give '' for none
    #[arg(long = "component", value_name = "NAME")]
    components: Option<Vec<String>>,
}

impl Content {
    fn into_changes(self) -> AnnouncementChanges {
        let Self { text, status, impact, components } = self;
        let components = components.map(|names| names.into_iter().filter(|name| !name.is_empty()).collect());
        AnnouncementChanges { title: None, impact, status, text, components }.normalized()
    }
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Add { title, page, duration, content } => {
                let AnnouncementChanges { text, status, impact, components, .. } = content.into_changes();
                let (page, text) = (page.unwrap_or_default(), text.unwrap_or_default());
                let components = components.unwrap_or_default();
                let new = NewAnnouncement { title, page, duration, text, status, impact, components };
                let id = random::short_id();
                mutate(daemon, Mutation::AddAnnouncement(new.build(id.clone(), Timestamp::now())?)).await?;
                say!("added announcement {id}");
            }
            Self::Update { id, content } => {
                change(daemon, &id, UpdateTarget::New, content.into_changes()).await?;
                say!("added an update to announcement {id}");
            }
            Self::Edit { id, title, update, content } => {
                let target = update.map_or(UpdateTarget::Last, UpdateTarget::Number);
                change(daemon, &id, target, AnnouncementChanges { title, ..content.into_changes() }).await?;
                say!("edited announcement {id}");
            }
            Self::List(format) => {
                let announcements = daemon.call(ListAnnouncements {}).await?;
                format.print(&announcements, |announcements| announcements_table(announcements))?
            }
            Self::Show { id, format } => {
                let found = daemon.call(ListAnnouncements {}).await?.into_iter().find(|it| it.id == id);
                format.print(&found.ok_or_else(|| Refusal::no_announcement(&id))?, describe)?
            }
            Self::Remove { id } => {
                mutate(daemon, Mutation::RemoveAnnouncement(id.clone())).await?;
                say!("removed announcement {id}");
            }
        }
        Ok(())
    }
}

async fn change(daemon: &Client, id: &str, target: UpdateTarget, changes: AnnouncementChanges) -> Result<()> {
    mutate(daemon, Mutation::ChangeAnnouncement { id: id.into(), target, changes }).await?;
    Ok(())
}

fn announcements_table(announcements: &[Announcement]) -> String {
    let row = |announcement: &Announcement| {
        let ends = announcement.resolved_at().or(announcement.ends).map(format_timestamp);
        [announcement.id.clone(), format_timestamp(announcement.at), optional_cell(ends), heading(announcement)]
    };
    table(["ID", "POSTED", "ENDS", "TITLE"], announcements.iter().map(row))
}

/// As in `Payments are slow (identified, major, on shop)`.
fn heading(announcement: &Announcement) -> String {
    let Announcement { title, page, impact, updates, .. } = announcement;
    let is_over = !announcement.is_shown(Timestamp::now());
    let status = updates.last().map(|last| if is_over { UpdateStatus::Resolved } else { last.status });
    let incident = status.map(|status| format!("{status}, {impact}"));
    let details = comma_list(incident.into_iter().chain((!page.is_empty()).then(|| format!("on {page}"))));
    if details.is_empty() { title.clone() } else { format!("{title} ({details})") }
}

fn describe(announcement: &Announcement) -> String {
    let rows = announcement.updates.iter().zip(1..).map(|(update, number): (_, usize)| {
        let (at, components) = (format_timestamp(update.at), comma_list(&update.components));
        [number.to_string(), at, update.status.to_string(), components, one_line(&update.text)]
    });
    let body = if announcement.updates.is_empty() {
        announcement.text.clone()
    } else {
        table(["UPDATE", "POSTED", "STATUS", "COMPONENTS", "TEXT"], rows)
    };
    format!("{}\n\n{body}", heading(announcement)).trim_end().to_owned()
}
