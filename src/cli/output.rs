//! Terminal input and output for all commands: text or JSON, tables, and confirmation prompts.

use std::io::{BufRead, BufWriter, ErrorKind, IsTerminal, Read, Write};

use anyhow::{Result, bail};
use clap::{Args, ValueEnum};
use ratatui::crossterm::style::Stylize;
use serde::Serialize;

/// The last line of a command that was run with `--dry-run`.
pub const DRY_RUN_NOTE: &str = "this was a dry run, so nothing was changed";
/// The spaces between a column's widest cell and the next column.
const COLUMN_GAP: usize = 2;
const MAX_LINE_BYTES: u64 = 4096;

/// Like `println!`, but it does not panic when the reader has gone away, as `head` does.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!($crate::os::console::stdout(), $($text)*);
    }};
}
pub(super) use say;

/// The error of a command that has printed its result, and has only its exit status left to set.
#[derive(Debug, thiserror::Error)]
#[error("exit status {0}")]
pub struct ExitStatus(pub u8);

/// The `--output` flag.
#[derive(Clone, Copy, Args)]
pub struct Format {
    /// Output format
    #[arg(short, long, value_enum, default_value = "text")]
    output: Style,
}

/// The values of `--output`.
#[derive(Clone, Copy, ValueEnum)]
enum Style {
    Text,
    Json,
}

impl Format {
    pub fn is_json(self) -> bool {
        matches!(self.output, Style::Json)
    }

    /// Prints `value` as JSON, or as the text that `as_text` makes of it.
    pub fn print<T: Serialize>(self, value: &T, as_text: impl FnOnce(&T) -> String) -> Result<()> {
        match self.output {
            Style::Text => say!("{}", as_text(value)),
            Style::Json => say!("{}", serde_json::to_string_pretty(value)?),
        }
        Ok(())
    }
}

/// Prints JSON while it is produced. It stops without an error when the reader has gone away.
pub fn stream_json(value: &impl Serialize) -> Result<()> {
    let mut stdout = BufWriter::new(std::io::stdout());
    match serde_json::to_writer_pretty(&mut stdout, value) {
        Ok(()) => _ = writeln!(stdout),
        Err(error) if error.io_error_kind() == Some(ErrorKind::BrokenPipe) => {}
        Err(error) => return Err(error.into()),
    }
    Ok(())
}

/// Prints the progress of long work, if standard error is a terminal.
pub fn show_progress(step: &str) {
    if std::io::stderr().is_terminal() {
        let _ = writeln!(std::io::stderr(), "{step}…");
    }
}

/// Lays out a table. Every column but the last is padded to its widest cell, plus two spaces, as in Go qu. On a
/// terminal, states are coloured.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> = std::iter::once(header.map(str::to_owned)).chain(rows).collect();
    let widest = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] =
        std::array::from_fn(|column| if column + 1 == N { 0 } else { widest(column) + COLUMN_GAP });
    let use_colour = use_colour();

    let cell = |(column, text): (usize, &String)| {
        let padded = format!("{text:0$}", widths[column]);
        if use_colour { colour_cell(header[column], text, padded) } else { padded }
    };
    let lines: Vec<String> = rows.iter().map(|row| row.iter().enumerate().map(cell).collect()).collect();
    lines.join("\n")
}

/// Colours a padded cell if its `text` is a state.
fn colour_cell(column: &str, text: &str, padded: String) -> String {
    match (column, text) {
        ("STATE" | "RESULT" | "LIVE", "up" | "true" | "sent" | "ok") => padded.dark_green().to_string(),
        ("STATE" | "RESULT", "degraded" | "pending" | "warn") => padded.dark_yellow().to_string(),
        ("STATE" | "RESULT" | "LIVE", "down" | "false" | "failed" | "fail") => padded.red().bold().to_string(),
        _ => padded,
    }
}

fn use_colour() -> bool {
    let env = |name| std::env::var(name).unwrap_or_default();
    std::io::stdout().is_terminal() && env("NO_COLOR").is_empty() && env("TERM") != "dumb"
}

/// `text`, or `-` if it is empty.
pub fn or_dash(text: String) -> String {
    if text.is_empty() { "-".into() } else { text }
}

/// A value as text, or `-` if there is none.
pub fn optional_cell(value: Option<impl ToString>) -> String {
    or_dash(value.map(|value| value.to_string()).unwrap_or_default())
}

/// The end of every line that reports a change of the configuration.
pub fn version_suffix(version: u64) -> String {
    format!("(cluster version now {version})")
}

/// The `--yes` flag.
#[derive(Clone, Copy, Args)]
pub struct Confirmation {
    /// Do not ask for confirmation
    #[arg(short, long)]
    pub yes: bool,
}

impl Confirmation {
    /// Asks a yes-or-no question, unless `--yes` was given. Any answer but yes is an error.
    pub fn confirm(self, question: &str) -> Result<()> {
        if self.yes {
            return Ok(());
        }
        write!(std::io::stderr(), "{question} [y/N] ")?;
        let answer = read_line()?.to_lowercase();
        if answer != "y" && answer != "yes" {
            bail!("not confirmed, so nothing was changed; answer y, or pass -y");
        }
        Ok(())
    }
}

/// Reads one line from standard input, and trims it.
pub fn read_line() -> Result<String> {
    let mut line = String::new();
    std::io::stdin().lock().take(MAX_LINE_BYTES).read_line(&mut line)?;
    Ok(line.trim().to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_are_padded_by_characters_except_the_last() {
        let rows = [["Büro", ""], ["a", "x"]].map(|row| row.map(String::from));
        assert_eq!(table(["ID", "DETAIL"], rows), "ID    DETAIL\nBüro  \na     x");
    }
}
