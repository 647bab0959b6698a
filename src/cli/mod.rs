//! The command line: one file for each noun, which parses, calls and prints.

mod alert;
mod announcement;
mod apply;
mod backup;
mod check;
mod cluster;
mod doctor;
mod enroll;
mod explain;
mod flags;
mod item;
mod logging;
mod manual;
mod node;
mod operator;
mod output;
mod report;
mod serve;
mod silence;
mod status;
mod tui;
mod upgrade;

use std::{io::Write, process::ExitCode};

use anyhow::Result;
use clap::{ArgAction, CommandFactory, FromArgMatches, Parser, Subcommand, error::ErrorKind};

use self::output::say;
use crate::{client::Client, os::console, server::settings::socket_path};

/// An uptime monitor in which every node probes, the nodes vote, and one elected master alerts once
#[derive(Parser)]
#[command(name = "qu", version = concat!("version ", env!("CARGO_PKG_VERSION")), disable_version_flag = true)]
struct Cli {
    /// Print the version
    #[arg(short, long, action = ArgAction::Version)]
    version: (),
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Set up this node's identity and data directory
    Init(serve::Init),
    /// Run the daemon, setting the node up first if need be
    Serve(serve::Serve),
    /// Show the cluster and the state of every check
    Status(status::Command),
    /// Watch and manage everything in the terminal
    Tui,
    /// Manage checks
    #[command(subcommand)]
    Check(check::Command),
    /// Run one probe from here, without a daemon; the exit status is its result
    Probe(explain::Probe),
    /// Manage the channels that are told of outages
    #[command(subcommand)]
    Alert(alert::Command),
    /// Keep quiet about checks during a deploy or a maintenance window
    #[command(subcommand)]
    Silence(silence::Command),
    /// Show every check's uptime over a period
    Report(report::Command),
    /// Manage the notices on the public page
    #[command(subcommand)]
    Announcement(announcement::Command),
    /// Make the checks, alerts and silences match the manifests that kubectl takes
    Apply(apply::Apply),
    /// Print the checks, alerts and silences as manifests
    Export(apply::Export),
    /// Print another monitor's configuration as manifests
    #[command(subcommand)]
    Import(apply::Import),
    /// Manage the members of the cluster
    #[command(subcommand)]
    Node(node::Command),
    /// Bring in a node with a one-use token
    #[command(subcommand)]
    Enroll(enroll::Command),
    /// Show the keys that this node trusts
    #[command(subcommand)]
    Trust(node::Trust),
    /// Manage this node's key
    #[command(subcommand)]
    Key(node::Key),
    /// Change the master or the secret, or recover a lost majority
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Examine this node's files, disk, clock and network, and say how to fix what is wrong
    Doctor(output::Format),
    /// Save the checks and alerts to a file
    Backup(backup::Save),
    /// Replace the checks and alerts with those of a backup
    Restore(backup::Restore),
    /// Sync UptimeCheck, UptimeAlert and UptimeSilence resources through the daemon beside it
    Operator(operator::OperatorCommand),
    #[command(hide = true)]
    Builder(RemovedCommand),
    #[command(hide = true)]
    Update(RemovedCommand),
    /// Print the script that completes qu's commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man {
        /// Write one page for each command there instead
        #[arg(long)]
        dir: Option<std::path::PathBuf>,
    },
    /// Print the CustomResourceDefinitions
    Crds {
        /// Only this one
        #[arg(value_parser = ["uptimechecks", "uptimealerts", "uptimesilences"])]
        plural: Option<String>,
    },
}

/// A command of Go qu that has no counterpart, with whatever flags a script gives it.
#[derive(clap::Args)]
struct RemovedCommand {
    #[arg(allow_hyphen_values = true, hide = true)]
    _ignored: Vec<String>,
}

/// Runs the `qu` program with this process's arguments.
pub fn run() -> ExitCode {
    let command = match program().try_get_matches().and_then(|matches| Cli::from_arg_matches(&matches)) {
        Ok(cli) => cli.command,
        Err(help) if !help.use_stderr() || help.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            say!("{}", help.to_string().trim_end());
            return ExitCode::SUCCESS;
        }
        Err(usage) => {
            let _ = usage.print();
            return ExitCode::FAILURE;
        }
    };
    let _flush = console::FlushOnDrop;
    match start(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(console::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn program() -> clap::Command {
    manual::with_examples(Cli::command())
}

fn start(command: Command) -> Result<()> {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(dispatch(command, Client::new(socket_path())));
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
    result
}

async fn dispatch(command: Command, daemon: Client) -> Result<()> {
    match command {
        Command::Init(init) => init.run(),
        Command::Serve(serve) => serve.run(daemon).await,
        Command::Status(command) => command.run(&daemon).await,
        Command::Doctor(format) => doctor::run(&daemon, format).await,
        Command::Tui => tui::run(daemon).await,
        Command::Report(command) => command.run(&daemon.with_long_timeout()).await,
        Command::Announcement(command) => command.run(&daemon).await,
        Command::Man { dir } => manual::man(program(), dir.as_deref()),
        Command::Completions { shell } => {
            manual::print_completions(program(), shell);
            Ok(())
        }
        Command::Check(command) => command.run(&daemon).await,
        Command::Probe(probe) => probe.run().await,
        Command::Alert(command) => command.run(&daemon).await,
        Command::Silence(command) => command.run(&daemon).await,
        Command::Apply(apply) => apply.run(&daemon.with_long_timeout()).await,
        Command::Export(export) => export.run(&daemon.with_long_timeout()).await,
        Command::Import(import) => import.run(),
        Command::Node(command) => command.run(&daemon).await,
        Command::Enroll(command) => command.run(&daemon).await,
        Command::Trust(command) => command.run(),
        Command::Key(command) => command.run(&daemon).await,
        Command::Cluster(command) => command.run(&daemon).await,
        Command::Backup(save) => save.run(&daemon.with_long_timeout()).await,
        Command::Restore(restore) => restore.run(&daemon.with_long_timeout()).await,
        Command::Operator(operate) => operate.run(daemon).await,
        Command::Builder(_) => anyhow::bail!("there is no builder; try a template with `qu alert preview --body …`"),
        Command::Update(_) => anyhow::bail!("qu does not update itself; use your package manager, or a new image"),
        Command::Crds { plural } => {
            say!("{}", crate::operator::definitions(plural.as_deref()).trim_end());
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_flags_are_consistent() {
        super::Cli::command().debug_assert();
    }
}
