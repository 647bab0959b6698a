//! Printing, and asking.

use std::io::{BufRead, IsTerminal, Read, Write};

use anyhow::{Result, bail};
use clap::{Args, ValueEnum};
use ratatui::crossterm::style::Stylize;
use serde::Serialize;

/// Like `println!`, but a reader that has gone away, such as `head`, is no reason to panic.
macro_rules! say {
    ($($text:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!($crate::os::console::stdout(), $($text)*);
    }};
}
pub(super) use say;

#[derive(Clone, Copy, Args)]
pub struct Format {
    /// How to print it
    #[arg(short, long, value_enum, default_value = "text")]
    output: Style,
}

#[derive(Clone, Copy, ValueEnum)]
enum Style {
    Text,
    Json,
}

impl Format {
    pub fn is_json(self) -> bool {
        matches!(self.output, Style::Json)
    }

    pub fn print<T: Serialize>(self, value: &T, as_text: impl FnOnce(&T) -> String) -> Result<()> {
        match self.output {
            Style::Text => say!("{}", as_text(value)),
            Style::Json => say!("{}", serde_json::to_string_pretty(value)?),
        }
        Ok(())
    }
}

/// Every column but the last is padded to its widest cell, plus two.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> = std::iter::once(header.map(str::to_owned)).chain(rows).collect();
    let widest = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(|column| if column + 1 == N { 0 } else { widest(column) + 2 });
    let is_coloured = wants_colour();
    let cell = |column: usize, text: &str| {
        let padded = format!("{text:0$}", widths[column]);
        match (header[column], text) {
            _ if !is_coloured => padded,
            ("STATE" | "RESULT" | "LIVE", "up" | "true" | "sent" | "ok") => padded.dark_green().to_string(),
            ("STATE" | "RESULT", "degraded" | "pending" | "warn") => padded.dark_yellow().to_string(),
            ("STATE" | "RESULT" | "LIVE", "down" | "false" | "failed" | "fail") => padded.red().bold().to_string(),
            _ => padded,
        }
    };
    let line = |row: &[String; N]| row.iter().enumerate().map(|(column, text)| cell(column, text)).collect::<String>();
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

fn wants_colour() -> bool {
    let variable = |name| std::env::var(name).unwrap_or_default();
    std::io::stdout().is_terminal() && variable("NO_COLOR").is_empty() && variable("TERM") != "dumb"
}

pub fn or_dash(text: String) -> String {
    if text.is_empty() { "-".into() } else { text }
}

/// The end of every line that reports a change.
pub fn version_suffix(version: u64) -> String {
    format!("(cluster version now {version})")
}

#[derive(Clone, Copy, Args)]
pub struct Confirmation {
    /// Do not ask
    #[arg(short, long)]
    pub yes: bool,
}

impl Confirmation {
    pub fn confirm(self, question: &str) -> Result<()> {
        if self.yes {
            return Ok(());
        }
        write!(std::io::stderr(), "{question} [y/N] ")?;
        if !["y", "yes"].contains(&read_line()?.to_lowercase().as_str()) {
            bail!("not confirmed, so nothing was changed; answer y, or pass -y");
        }
        Ok(())
    }
}

pub fn read_line() -> Result<String> {
    let mut line = String::new();
    std::io::stdin().lock().take(4096).read_line(&mut line)?;
    Ok(line.trim().to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_are_padded_by_characters_and_the_last_is_not() {
        let rows = [["Büro", ""], ["a", "x"]].map(|row| row.map(String::from));
        assert_eq!(table(["ID", "DETAIL"], rows), "ID    DETAIL\nBüro  \na     x");
    }
}
