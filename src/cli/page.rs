//! `qu page`: manages the status pages.

use std::io::Write;

use anyhow::Result;
use clap::Subcommand;

use super::{
    flags::Flags,
    item::{Edited, add, edit, mutate, set_if_given, show},
    output::{Format, or_dash, say, table, version_suffix},
};
use crate::{
    client::Client,
    engine::state::Mutation,
    model::{Page, text::abbreviated_list},
    os::random,
    protocol::{control::ListPages, status::PageStatus},
};

/// The subcommands of `qu page`.
#[derive(Subcommand)]
pub enum Command {
    /// Add a status page, or replace the page with the same name
    Add {
        /// The page's name, under which the public listener serves it as /pages/NAME/
        name: String,
        #[command(flatten)]
        options: Flags<Page>,
    },
    /// Change some options of a page. An empty value restores the default
    Edit {
        #[arg(value_name = "ID_OR_NAME")]
        page: String,
        /// Rename the page, which changes its URL
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        options: Flags<Page>,
    },
    /// List the pages, and their components
    List(Format),
    /// Show a page's options
    Show {
        #[arg(value_name = "ID_OR_NAME")]
        page: String,
        #[command(flatten)]
        format: Format,
    },
    /// Remove a page
    Remove {
        #[arg(value_name = "ID_OR_NAME")]
        page: String,
    },
}

impl Command {
    pub async fn run(self, daemon: &Client) -> Result<()> {
        match self {
            Self::Add { name, options } => {
                let mut page = Page { id: random::uuid(), name: name.clone(), ..Page::default() };
                options.apply(&mut page)?;
                let (id, path) = (page.id.clone(), Page::path_of(&name));
                let version = add(daemon, page, Mutation::AddPage).await?;
                say!("added page {name} at {path} id={id} — cluster version {version}");
                warn_if_empty(daemon, &name).await?;
            }
            Self::Edit { page, name, options } => {
                let change = |page: &mut Page| {
                    set_if_given(&mut page.name, &name);
                    options.apply(page)
                };
                let Edited { name, version, .. } = edit(daemon, &page, change).await?;
                say!("updated page {name} {}", version_suffix(version));
                warn_if_empty(daemon, &name).await?;
            }
            Self::List(format) => {
                let header = ["NAME", "PATH", "HOST", "TITLE", "COMPONENTS"];
                format.print(&daemon.call(ListPages {}).await?, |pages| table(header, pages.iter().map(row)))?
            }
            Self::Show { page, format } => show::<Page>(daemon, page, format).await?,
            Self::Remove { page } => {
                let version = mutate(daemon, Mutation::RemovePage(page.clone())).await?;
                say!("removed page {page} {}", version_suffix(version));
            }
        }
        Ok(())
    }
}

async fn warn_if_empty(daemon: &Client, name: &str) -> Result<()> {
    if daemon.call(ListPages {}).await?.iter().any(|page| page.name == name && page.components.is_empty()) {
        writeln!(std::io::stderr(), "warning: it shows nothing yet; a selector takes only checks with --public")?;
    }
    Ok(())
}

fn row(PageStatus { name, title, path, host, default, components, .. }: &PageStatus) -> [String; 5] {
    let path = if *default { format!("/, {path}") } else { path.clone() };
    [name.clone(), path, or_dash(host.clone()), title.clone(), or_dash(abbreviated_list(components))]
}
