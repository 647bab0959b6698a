//! The `qu` command line. Each command, or group of commands, has a file that declares its arguments, calls the
//! daemon and prints the response. The doc comments on clap's fields and variants are the help text.

mod access;
mod ack;
mod alert;
mod announcement;
mod apply;
mod backup;
mod check;
mod check_probe;
mod cluster;
mod doctor;
mod enroll;
mod explain;
mod flags;
mod import;
mod incident;
mod item;
mod kubectl;
mod lint;
mod logging;
mod manual;
mod node;
mod operator;
mod output;
mod page;
mod paging;
mod probe;
mod probe_results;
mod report;
mod serve;
mod shorthand;
mod silence;
mod status;
mod tui;
mod type_help;
mod upgrade;

use std::{io::Write, path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::{ArgAction, CommandFactory, FromArgMatches, Parser, Subcommand, error::ErrorKind};

use self::output::{ExitStatus, say};
use crate::{
    client::Client,
    os::console,
    server::settings::{env_var, socket_path},
};

/// A distributed uptime monitor: every node probes, the nodes vote, and an elected master sends each notification once
#[derive(Parser)]
#[command(name = "qu", version = concat!("version ", env!("CARGO_PKG_VERSION")), disable_version_flag = true)]
struct Cli {
    /// Print the version
    #[arg(short, long, action = ArgAction::Version)]
    version: (),
    #[command(subcommand)]
    command: Command,
}

/// The top-level commands.
#[derive(Subcommand)]
enum Command {
    /// Create this node's identity and data directory
    Init(serve::Init),
    /// Run the daemon, initialising the node first if necessary
    Serve(serve::Serve),
    /// Show the cluster and the state of every check
    Status(status::Command),
    /// Open the interactive terminal UI
    Tui,
    /// Manage checks
    #[command(subcommand)]
    Check(check::Command),
    /// Probe a target, or the checks in manifests, once from this host, without a daemon; exits with 1 if the probe fails
    Probe(probe::Command),
    /// Manage alerts, the channels that notifications are sent to
    #[command(subcommand)]
    Alert(alert::Command),
    /// Suppress notifications during a deploy or a maintenance window
    #[command(subcommand)]
    Silence(silence::Command),
    /// List incidents, show the timeline of one, and add notes
    #[command(subcommand)]
    Incident(incident::Command),
    /// Acknowledge an incident, which stops its reminders and delayed alerts, but not its recovery
    Ack(ack::Ack),
    /// Withdraw an acknowledgement, so that reminders and delayed alerts go on
    Unack(ack::Unack),
    /// Show every check's uptime over a period
    Report(report::Command),
    /// Manage the public status pages
    #[command(subcommand)]
    Page(page::Command),
    /// Post notices and incident updates on a status page
    #[command(subcommand)]
    Announcement(announcement::Command),
    /// Create and update checks, alerts, silences and pages from Kubernetes-style manifests
    Apply(apply::Apply),
    /// Validate manifests, and the annotations in them, without a daemon; exits with 1 if there is an error
    Lint(lint::Lint),
    /// Print the checks, alerts, silences and pages as manifests
    Export(apply::Export),
    /// Convert another monitor's configuration to manifests
    #[command(subcommand)]
    Import(import::Import),
    /// Manage the tokens of the HTTP API
    #[command(subcommand)]
    Token(access::Token),
    /// Print a link that signs one browser in to the web pages
    LoginLink(access::LoginLink),
    /// Show who changed what, newest first
    Audit(access::Audit),
    /// Manage the members of the cluster
    #[command(subcommand)]
    Node(node::Command),
    /// Add a node with a single-use token
    #[command(subcommand)]
    Enroll(enroll::Command),
    /// Show the keys that this node trusts
    #[command(subcommand)]
    Trust(node::Trust),
    /// Manage this node's key
    #[command(subcommand)]
    Key(node::Key),
    /// Manage the cluster: its master, secret, resolvers, probers, upgrades and recovery
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Diagnose this node's files, disk, clock and network, and suggest fixes
    Doctor(output::Format),
    /// Save the configuration and the history to a file
    Backup(backup::Save),
    /// Replace the configuration with that in a backup, and merge its history
    Restore(backup::Restore),
    /// Run the Kubernetes operator, which syncs UptimeChecks and the other resources to the local daemon
    Operator(operator::OperatorCommand),
    #[command(hide = true)]
    Builder(RemovedCommand),
    #[command(hide = true)]
    Update(RemovedCommand),
    /// Print a shell completion script
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man {
        /// Write one page for each command to this directory instead
        #[arg(long)]
        dir: Option<PathBuf>,
    },
    /// Print the CustomResourceDefinitions
    Crds {
        /// Print only this definition
        #[arg(value_parser = ["uptimechecks", "uptimealerts", "uptimesilences", "uptimestatuspages"])]
        plural: Option<String>,
    },
}

/// A command of Go qu that no longer exists. It accepts any arguments, so that it can say what to use instead.
#[derive(clap::Args)]
struct RemovedCommand {
    #[arg(allow_hyphen_values = true, hide = true)]
    _ignored: Vec<String>,
}

/// Runs the `qu` program with this process's arguments, or the plugin if it was started as `kubectl-qu`.
pub fn run() -> ExitCode {
    let started_as = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    if started_as.file_stem().is_some_and(|name| name == kubectl::PROGRAM) {
        return kubectl::Plugin::try_parse().map_or_else(print_usage, |plugin| execute(plugin.run()));
    }
    match program().try_get_matches().and_then(|matches| Cli::from_arg_matches(&matches)) {
        Ok(cli) => execute(dispatch(cli.command)),
        Err(help) if help.kind() == ErrorKind::DisplayHelp => {
            let args: Vec<_> = std::env::args_os().collect();
            say!("{}", type_help::render(program(), &args).unwrap_or_else(|| help.to_string()).trim_end());
            ExitCode::SUCCESS
        }
        Err(usage) => print_usage(usage),
    }
}

/// Prints help, the version or a usage error. As in Go qu, a group without a subcommand prints its help and succeeds.
fn print_usage(usage: clap::Error) -> ExitCode {
    if !usage.use_stderr() || usage.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        say!("{}", usage.to_string().trim_end());
        return ExitCode::SUCCESS;
    }
    let _ = usage.print();
    ExitCode::FAILURE
}

/// Runs a command, and prints its error.
fn execute(command: impl Future<Output = Result<()>>) -> ExitCode {
    let _flush = console::FlushOnDrop;
    let Err(error) = block_on(command) else { return ExitCode::SUCCESS };
    if let Some(ExitStatus(status)) = error.downcast_ref() {
        return ExitCode::from(*status);
    }
    let _ = writeln!(console::stderr(), "error: {error:#}");
    ExitCode::FAILURE
}

/// The definition of the whole command line.
fn program() -> clap::Command {
    manual::with_examples(Cli::command())
}

/// Runs a command on a single-threaded runtime.
fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(command);
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
    result
}

/// The client for `QUPTIME_SERVER` or, without that and for the commands that are part of a node, for the socket.
fn client_for(command: &Command) -> Result<Client> {
    let is_local = matches!(command, Command::Init(_) | Command::Serve(_) | Command::Operator(_) | Command::Doctor(_));
    match env_var::<String>("QUPTIME_SERVER")? {
        Some(server) if !is_local => Ok(Client::remote(&server, env_var("QUPTIME_TOKEN")?)?),
        _ => Ok(Client::new(socket_path())),
    }
}

async fn dispatch(command: Command) -> Result<()> {
    let daemon = client_for(&command)?;
    match command {
        Command::Init(init) => init.run(),
        Command::Serve(serve) => serve.run(daemon).await,
        Command::Status(command) => command.run(&daemon).await,
        Command::Doctor(format) => doctor::run(&daemon, format).await,
        Command::Tui => tui::run(daemon).await,
        Command::Report(command) => command.run(&daemon.with_long_timeout()).await,
        Command::Page(command) => command.run(&daemon).await,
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
        Command::Incident(command) => command.run(&daemon).await,
        Command::Ack(ack) => ack.run(&daemon.with_long_timeout()).await,
        Command::Unack(unack) => unack.run(&daemon.with_long_timeout()).await,
        Command::Apply(apply) => apply.run(&daemon.with_long_timeout()).await,
        Command::Lint(lint) => lint.run(),
        Command::Export(export) => export.run(&daemon.with_long_timeout()).await,
        Command::Import(import) => import.run(),
        Command::Token(command) => command.run(&daemon).await,
        Command::LoginLink(link) => link.run(&daemon).await,
        Command::Audit(audit) => audit.run(&daemon).await,
        Command::Node(command) => command.run(&daemon).await,
        Command::Enroll(command) => command.run(&daemon).await,
        Command::Trust(command) => command.run(),
        Command::Key(command) => command.run(&daemon).await,
        Command::Cluster(command) => command.run(&daemon).await,
        Command::Backup(save) => save.run(&daemon.with_long_timeout()).await,
        Command::Restore(restore) => restore.run(&daemon.with_long_timeout()).await,
        Command::Operator(operate) => operate.run(daemon).await,
        Command::Builder(_) => {
            anyhow::bail!("`qu builder` was removed; try a template with `qu alert preview --body …`")
        }
        Command::Update(_) => anyhow::bail!("qu does not update itself; use your package manager, or a new image"),
        Command::Crds { plural } => {
            say!("{}", crate::resources::definitions(plural.as_deref()).trim_end());
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_command_definition_is_valid() {
        super::Cli::command().debug_assert();
    }
}
