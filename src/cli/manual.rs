//! The examples in the help, the man pages and the shell completions, all generated from the command definitions.

use std::path::Path;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

use super::output::say;

/// Each example appears in the help of its command, and of that command's parents.
const EXAMPLES: &[&str] = &[
    "serve --check https://example.com",
    "serve --advertise a.example.com:9901 --join a.example.com:9901,b.example.com:9901,c.example.com:9901",
    "init --advertise a.example.com:9901",
    "status --watch",
    "status -o json",
    "check add https://example.com",
    "check add http shop https://shop.example.com --interval 10s --body-match Welcome",
    "check add tcp postgres db.example.com:5432 --alerts oncall",
    "check add postgres orders db.example.com --user monitor --database orders --tls",
    "check add redis cache cache.example.com --query INFO --expect-result role==master",
    "check add push backup --interval 24h",
    "check add push report --schedule '30 2 * * 1-5' --time-zone Europe/Berlin --grace 1h",
    "check edit shop --timeout 5s --public",
    "check explain shop",
    "check probe shop --wait 2m",
    "check history shop --from 7d",
    "probe tls example.com",
    "probe -f checks.yaml",
    "alert add slack chat --webhook-file hook.txt --default",
    "alert add smtp oncall --host mail.example.com --from qu@example.com --to ops@example.com",
    "alert test oncall",
    "silence add --check shop --for 30m --comment 'deploy 1.4'",
    "silence add patching --selector team=db --days sat --from 22:00 --to 02:00 --time-zone Europe/Berlin",
    "incident list --open",
    "incident show shop",
    "incident note shop 'the rollback is running'",
    "ack shop --for 4h --note 'rolling back'",
    "ack --selector team=db",
    "unack shop",
    "report --from 2026-11-01 --to 2026-12-01 -o csv",
    "page add shop --title 'Shop status' --selector team=shop --host status.shop.example.com",
    "announcement add 'New support hours' --text 'From Monday, 08:00 to 20:00 UTC.' --for 72h",
    "announcement add 'Payments are slow' --impact major --component Payments --text 'We are looking into it.'",
    "announcement update 3f9c01ab --status resolved --text 'Payments are fast again.'",
    "apply -f checks/ --prune --dry-run",
    "import gatus config.yaml",
    "token create ci --role editor --namespace shop --ttl 90d",
    "token revoke ci",
    "login-link --role responder",
    "audit shop",
    "node add c.example.com:9901",
    "node remove c",
    "enroll create --name c --auto-approve",
    "cluster stepdown --to b",
    "backup qu.backup",
    "restore qu.backup",
    "completions bash",
];
const TOP_LEVEL_EXAMPLES: &str =
    "Examples:\n  qu serve --check https://example.com\n  qu status\n  qu tui\n  qu check add http --help";

/// Adds examples to the help of the program and of every subcommand.
pub fn with_examples(program: Command) -> Command {
    program.after_help(TOP_LEVEL_EXAMPLES).mut_subcommands(|command| add_examples(command, ""))
}

/// `parents` is the path to `command`, such as `"cluster secret "`.
fn add_examples(command: Command, parents: &str) -> Command {
    let path = format!("{parents}{} ", command.get_name());
    set_examples(command.mut_subcommands(|command| add_examples(command, &path)), &path)
}

/// Ends the help of `command` with the examples that start with `prefix`, if there are any.
pub fn set_examples(command: Command, prefix: &str) -> Command {
    let examples = EXAMPLES.iter().filter(|example| example.starts_with(prefix));
    let lines: String = examples.map(|example| format!("\n  qu {example}")).collect();
    if lines.is_empty() { command.after_help(None) } else { command.after_help(format!("Examples:{lines}")) }
}

/// `qu completions`.
pub fn print_completions(mut program: Command, shell: Shell) {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut program, "qu", &mut script);
    say!("{}", String::from_utf8_lossy(&script).trim_end());
}

/// `qu man`: prints the main page, or writes every page to `dir`.
pub fn man(program: Command, dir: Option<&Path>) -> Result<()> {
    let program = program.version(env!("CARGO_PKG_VERSION"));
    let Some(dir) = dir else {
        let mut page = Vec::new();
        clap_mangen::Man::new(program).render(&mut page)?;
        say!("{}", String::from_utf8_lossy(&page).trim_end());
        return Ok(());
    };
    let written = std::fs::create_dir_all(dir).and_then(|()| clap_mangen::generate_to(program, dir));
    written.with_context(|| format!("cannot write the pages to {}", dir.display()))
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use crate::cli::Cli;

    #[test]
    fn every_example_parses() {
        for example in super::EXAMPLES {
            let line = format!("qu {}", example.replace("hook.txt", "/dev/null"));
            Cli::try_parse_from(shlex::split(&line).unwrap()).unwrap_or_else(|error| panic!("{line}: {error}"));
        }
    }
}
